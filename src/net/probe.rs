//! Asking a server whether it is there, by Status-Server (RFC 5997), which it stores nothing for.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use radius::{Attributes, Authenticator, Code, MAX_PACKET, Packet, Secret};
use tokio::io::AsyncWriteExt;

use super::billing::connected;
use super::radsec::{Tls, diagnose, read_packet};

const TRIES: u8 = 2;

#[derive(Debug, PartialEq, Eq)]
pub enum Probe {
    Answered,
    WrongSecret,
    Silent,
    Failed(String),
}

pub async fn probe(
    server: SocketAddr,
    secret: &Secret,
    tls: Option<&Tls>,
    source: Option<IpAddr>,
    timeout: Duration,
) -> Probe {
    for identifier in 0..TRIES {
        let mut attributes = Attributes::default();
        let mut authenticator = Authenticator([0; 16]);
        attributes.add_message_authenticator();
        let _ = getrandom::fill(&mut authenticator.0);
        let request = Packet { code: Code::StatusServer, identifier, authenticator, attributes }.encode_request(secret);
        match tokio::time::timeout(timeout, exchange(server, &request, tls, source)).await {
            Ok(Ok(reply))
                if Packet::parse(&reply).is_ok_and(|reply| reply.verify_reply(authenticator, secret).is_ok()) =>
            {
                return Probe::Answered;
            }
            Ok(Ok(_)) => return Probe::WrongSecret,
            Ok(Err(error)) => return Probe::Failed(tls.map_or_else(|| error.to_string(), |tls| diagnose(&error, tls))),
            Err(_) => {}
        }
    }
    Probe::Silent
}

async fn exchange(
    server: SocketAddr,
    request: &[u8],
    tls: Option<&Tls>,
    source: Option<IpAddr>,
) -> io::Result<Vec<u8>> {
    if let Some(tls) = tls {
        let mut stream = tls.connect(server, source).await?;
        // A server that refuses our certificate says so after the handshake, and reading finds its reason.
        let _ = (stream.write_all(request).await, stream.flush().await);
        return read_packet(&mut stream).await;
    }
    let socket = connected(server, source)?;
    let mut reply = vec![0; MAX_PACKET];
    socket.send(request).await?;
    let length = socket.recv(&mut reply).await?;
    reply.truncate(length);
    Ok(reply)
}
