//! A billing server for trials: it answers every request, and keeps each session's last counters.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use radius::{Attribute, Attributes, Code, Packet, Secret, rfc2865, rfc2866, rfc2869};
use types::Name;

pub struct TestBilling {
    socket: UdpSocket,
    secret: Secret,
    pub rows: HashMap<Name, BillingRow>,
    pub requests: u64,
}

/// What a billing database would hold for a session.
#[derive(Clone, Copy, Debug, Default)]
pub struct BillingRow {
    pub address: Option<Ipv4Addr>,
    pub input: u64,
    pub output: u64,
    pub closed: bool,
}

impl TestBilling {
    pub fn bind(address: SocketAddr, secret: Secret) -> io::Result<Self> {
        let socket = UdpSocket::bind(address)?;
        socket.set_read_timeout(Some(Duration::from_millis(50)))?;
        socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20)?;
        Ok(Self { socket, secret, rows: HashMap::new(), requests: 0 })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Serves until `stop` is set, and shows `each` every Accounting-Request with its session's row, and every CoA.
    pub fn serve(&mut self, stop: &AtomicBool, mut each: impl FnMut(&Attributes, BillingRow)) {
        let mut buffer = [0; 4096];
        while !stop.load(Ordering::Relaxed) {
            let Ok((length, from)) = self.socket.recv_from(&mut buffer) else { continue };
            let Some(request) =
                Packet::parse(&buffer[..length]).ok().filter(|request| request.verify_request(&self.secret).is_ok())
            else {
                continue;
            };
            let mut attributes = Attributes::default();
            let code = match request.code {
                Code::AccountingRequest => {
                    each(&request.attributes, self.store(&request.attributes));
                    Code::AccountingResponse
                }
                Code::AccessRequest => {
                    attributes.add_message_authenticator();
                    Code::AccessAccept
                }
                Code::CoaRequest => {
                    each(&request.attributes, BillingRow::default());
                    Code::CoaAck
                }
                Code::StatusServer => Code::AccountingResponse,
                _ => continue,
            };
            let _ = self.socket.send_to(
                &Packet::new(code, request.identifier, attributes).encode_reply(request.authenticator, &self.secret),
                from,
            );
        }
    }

    fn store(&mut self, attributes: &Attributes) -> BillingRow {
        self.requests += 1;
        let number = |attribute: Attribute<u32>| u64::from(attributes.get(attribute).unwrap_or(0));
        let row = BillingRow {
            address: attributes.get(rfc2865::FRAMED_IP_ADDRESS),
            input: number(rfc2869::ACCT_INPUT_GIGAWORDS) << 32 | number(rfc2866::ACCT_INPUT_OCTETS),
            output: number(rfc2869::ACCT_OUTPUT_GIGAWORDS) << 32 | number(rfc2866::ACCT_OUTPUT_OCTETS),
            closed: attributes.get(rfc2866::ACCT_STATUS_TYPE) == Some(rfc2866::STOP),
        };
        if let Some(id) = attributes.name(rfc2866::ACCT_SESSION_ID).filter(|_| attributes.contains(rfc2865::USER_NAME))
        {
            self.rows.insert(id, row);
        }
        row
    }
}
