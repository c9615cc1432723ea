//! RADIUS over TLS (RFC 6614): one connection for each socket of the pool, with certificates verified both ways.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{self, AlertDescription, CertificateError, ClientConfig, RootCertStore};
use tracing::warn;

use super::Heard;
use crate::radius::HEADER;

const CONNECTING: Duration = Duration::from_secs(10);
/// A connection that takes no bytes, or answers nothing at all, for this long is given up.
const SILENCE: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_millis(500);
const MAX_FILE: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub struct Tls {
    client: Arc<ClientConfig>,
    name: ServerName<'static>,
    /// Of the certificates and the name, to see whether a reload has changed them.
    checksum: u32,
}

impl PartialEq for Tls {
    fn eq(&self, other: &Self) -> bool {
        self.checksum == other.checksum
    }
}

impl Tls {
    /// `name` is what the server's certificate must be made out to. The error has the setting's key, and the cause.
    pub fn load(ca: &Path, certificate: &Path, key: &Path, name: &str) -> Result<Self, (&'static str, String)> {
        let (authorities, chain) = (certificates(ca, "ca_file")?, certificates(certificate, "certificate_file")?);
        let no_key =
            |_| ("key_file", format!("{} holds no private key in PEM form without a passphrase", key.display()));
        let key = PrivateKeyDer::from_pem_slice(&read(key, "key_file")?).map_err(no_key)?;
        let mut checksum = crc32fast::Hasher::new();
        authorities
            .iter()
            .chain(&chain)
            .map(AsRef::as_ref)
            .chain([name.as_bytes()])
            .for_each(|bytes| checksum.update(bytes));
        let mut roots = RootCertStore::empty();
        for authority in authorities {
            roots
                .add(authority)
                .map_err(|error| ("ca_file", format!("a certificate in {} is unusable: {error}", ca.display())))?;
        }
        #[allow(deprecated, reason = "ring builds without CMake; it only lacks post-quantum key exchange")]
        let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let client = builder
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_root_certificates(roots).with_client_auth_cert(chain, key));
        let client = client.map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                ("key_file", format!("it is not the key of {}", certificate.display()))
            }
            error => ("certificate_file", format!("the certificate or its key is unusable: {error}")),
        })?;
        let name = ServerName::try_from(name.to_string())
            .map_err(|_| ("server_name", format!("{name:?} is not a host name or an address")))?;
        Ok(Self { client: Arc::new(client), name, checksum: checksum.finalize() })
    }

    pub async fn connect(&self, server: SocketAddr, source: Option<IpAddr>) -> io::Result<TlsStream<TcpStream>> {
        let socket = if server.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        source
            .filter(|source| source.is_ipv4() == server.is_ipv4())
            .into_iter()
            .try_for_each(|source| socket.bind((source, 0).into()))?;
        let connect = async {
            let stream = socket.connect(server).await?;
            stream.set_nodelay(true)?;
            SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(SILENCE))?;
            TlsConnector::from(self.client.clone()).connect(self.name.clone(), stream).await
        };
        tokio::time::timeout(CONNECTING, connect).await?
    }

    /// Carries the requests of one socket of the pool, and connects whenever there is one to send.
    pub(super) async fn carry(
        self,
        to: (SocketAddr, u8),
        source: Option<IpAddr>,
        mut requests: mpsc::Receiver<Bytes>,
        heard: mpsc::Sender<Heard>,
    ) {
        while let Some(first) = requests.recv().await {
            let converse =
                async { converse(self.connect(to.0, source).await?, to, first, &mut requests, &heard).await };
            if let Err(error) = converse.await {
                warn!("RadSec to {} fails: {}", to.0, explain(&error));
                let _ = heard.send(Heard::Refusal { from: to.0 }).await;
                tokio::time::sleep(PAUSE).await;
            }
            // What waited meanwhile is stale, and the outbox sends it again.
            while requests.try_recv().is_ok() {}
        }
    }
}

/// Returns without an error if the server closes a connection that owes nothing.
async fn converse(
    stream: TlsStream<TcpStream>,
    (from, socket): (SocketAddr, u8),
    first: Bytes,
    requests: &mut mpsc::Receiver<Bytes>,
    heard: &mpsc::Sender<Heard>,
) -> io::Result<()> {
    let ((mut reader, mut writer), owed) = (tokio::io::split(stream), std::sync::Mutex::new(None));
    let set_owed = |since: Option<tokio::time::Instant>| {
        owed.lock().map(|mut owed| std::mem::replace(&mut *owed, since)).unwrap_or_default()
    };
    let write = async {
        let (mut sent, mut next) = (vec![Bytes::new(); 256], Some(first));
        while let Some(request) = next {
            // RFC 6613 2.6.1: the same packet never goes twice over one connection.
            if std::mem::replace(&mut sent[usize::from(request[1])], request.slice(..HEADER)) != request[..HEADER] {
                tokio::time::timeout(SILENCE, writer.write_all(&request)).await??;
                writer.flush().await?;
            }
            let since = set_owed(None).unwrap_or_else(tokio::time::Instant::now);
            set_owed(Some(since));
            if since.elapsed() > SILENCE {
                return Err(io::Error::other("the connection answers nothing, and is made anew"));
            }
            next = requests.recv().await;
        }
        Ok(())
    };
    let read = async {
        loop {
            match read_packet(&mut reader).await {
                Ok(datagram) => _ = (set_owed(None), heard.send(Heard::Reply { from, socket, datagram }).await),
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof && set_owed(None).is_none() => return Ok(()),
                Err(error) => return Err(error),
            }
        }
    };
    tokio::select! { biased; ended = read => ended, ended = write => ended }
}

pub async fn read_packet(reader: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut packet = vec![0; 4];
    reader.read_exact(&mut packet).await?;
    let length = usize::from(u16::from_be_bytes([packet[2], packet[3]]));
    if !(HEADER..=4096).contains(&length) {
        return Err(io::Error::other("the server sends something that is not RADIUS"));
    }
    packet.resize(length, 0);
    reader.read_exact(&mut packet[4..]).await.map(|_| packet)
}

/// The cause in plain words, with its mend.
pub fn explain(error: &io::Error) -> String {
    use {AlertDescription as Alert, CertificateError as Bad, rustls::Error};
    let Some(cause) = error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) else {
        return match error.kind() {
            io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe => {
                "the server has closed the connection; does it know this gateway as a client, and trust its certificate?".into()
            }
            _ => error.to_string(),
        };
    };
    match cause {
        Error::InvalidCertificate(Bad::Expired | Bad::ExpiredContext { .. }) => {
            "the server's certificate has expired; renew it, or check this machine's clock".into()
        }
        Error::InvalidCertificate(Bad::NotValidYet | Bad::NotValidYetContext { .. }) => {
            "the server's certificate is not valid yet; check this machine's clock".into()
        }
        Error::InvalidCertificate(Bad::UnknownIssuer | Bad::BadSignature) => {
            "the server's certificate is not signed by an authority in tls.ca_file".into()
        }
        Error::InvalidCertificate(bad @ (Bad::NotValidForName | Bad::NotValidForNameContext { .. })) => {
            format!(
                "the server's certificate is for another name ({bad}); set tls.server_name to one in its subjectAltName"
            )
        }
        Error::InvalidCertificate(bad) => format!("the server's certificate is refused: {bad}"),
        Error::AlertReceived(Alert::CertificateExpired) => {
            "the server says that our certificate has expired; renew tls.certificate_file".into()
        }
        Error::AlertReceived(
            alert @ (Alert::UnknownCA
            | Alert::BadCertificate
            | Alert::CertificateUnknown
            | Alert::CertificateRequired
            | Alert::CertificateRevoked
            | Alert::DecryptError),
        ) => {
            format!(
                "the server refuses our certificate ({alert:?}); make it trust the authority that signed tls.certificate_file"
            )
        }
        other => other.to_string(),
    }
}

fn certificates(path: &Path, key: &'static str) -> Result<Vec<CertificateDer<'static>>, (&'static str, String)> {
    let found: Option<Vec<_>> = CertificateDer::pem_slice_iter(&read(path, key)?).map(Result::ok).collect();
    found
        .filter(|found| !found.is_empty())
        .ok_or_else(|| (key, format!("{} holds no certificate in PEM form", path.display())))
}

fn read(path: &Path, key: &'static str) -> Result<Vec<u8>, (&'static str, String)> {
    let read = std::fs::metadata(path).and_then(|found| match found.is_file() && found.len() <= MAX_FILE {
        true => std::fs::read(path),
        false => Err(io::Error::other("it is not a regular file of up to 1 MiB")),
    });
    read.map_err(|error| (key, format!("{} cannot be read: {error}", path.display())))
}
