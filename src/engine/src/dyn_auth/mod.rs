//! The port for CoA and Disconnect (RFC 5176): who may send to it, which requests are repeats, and the answers.

mod identify;
mod order;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
pub use identify::{Known, identify};
pub use order::{Nak, Order};
use radius::{Attributes, Code, Packet, Secret, rfc2865, rfc2866, rfc2869, rfc5176};
use serde::{Deserialize, Serialize};
use tracing::warn;
use types::{Now, SessionId, Time};
use utoipa::ToSchema;

use crate::answers::{Received, ReplyCache, parse_request, reply};
use crate::settings::Settings;

/// RFC 5176 6.3, in seconds. Repeats are recognised on both sides of it.
const TIMESTAMP_WINDOW: u32 = 300;

pub struct DynAuthServer {
    cache: ReplyCache,
    counts: CoaCounts,
}

/// An authentic CoA-Request or Disconnect-Request.
pub struct DynAuthRequest {
    pub packet: Packet,
    sender: SocketAddr,
    secret: Secret,
}

/// That a request is carried out, and for a check, the session that it found.
pub struct Ack(pub Option<SessionId>);

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct CoaCounts {
    pub acks: u64,
    pub naks: u64,
    pub duplicates: u64,
    pub malformed: u64,
    pub wrong_secret: u64,
    /// Outside the Event-Timestamp window.
    pub stale: u64,
    pub unknown_senders: u64,
}

impl Default for DynAuthServer {
    fn default() -> Self {
        let cache = ReplyCache::new(Duration::from_secs(2 * u64::from(TIMESTAMP_WINDOW)));
        Self { cache, counts: CoaCounts::default() }
    }
}

impl DynAuthServer {
    pub fn receive(
        &mut self,
        from: SocketAddr,
        datagram: &[u8],
        settings: &Settings,
        now: Now,
    ) -> Received<DynAuthRequest> {
        let (packet, secret) = match self.verify(from.ip().to_canonical(), datagram, settings) {
            Ok(verified) => verified,
            Err(cause) => {
                warn!("dropped a packet from {from} on the CoA port: {cause}");
                return Received::Dropped;
            }
        };
        let stamp = packet.attributes.get(rfc2869::EVENT_TIMESTAMP);
        let is_off = |stamp: u32| stamp.abs_diff(now.stamp(now.time).0) > TIMESTAMP_WINDOW;
        if stamp.map_or(settings.coa.require_event_timestamp, is_off) {
            warn!(
                "dropped a {} from {from}: its Event-Timestamp is missing or more than {TIMESTAMP_WINDOW} s off; \
                 it is a replay, or a clock is wrong",
                packet.code
            );
            self.counts.stale += 1;
            return Received::Dropped;
        }
        // With a timestamp, the same bytes from another port can only be a replay. Without, they may be a new request.
        let sender = SocketAddr::new(from.ip(), if stamp.is_some() { 0 } else { from.port() });
        if let Some(answer) = self.cache.get(sender, &packet) {
            self.counts.duplicates += 1;
            return Received::Answered(answer);
        }
        Received::New(DynAuthRequest { packet, sender, secret })
    }

    pub fn answer(&mut self, request: &DynAuthRequest, outcome: Result<Ack, Nak>, now: Time) -> Bytes {
        let is_coa = request.packet.code == Code::CoaRequest;
        let mut attributes = request.state();
        let code = match outcome {
            Ok(Ack(session)) => {
                self.counts.acks += 1;
                if let Some(id) = session {
                    attributes.add_octets(rfc2866::ACCT_SESSION_ID, &id.digits()).expect("a session id is short");
                }
                if is_coa { Code::CoaAck } else { Code::DisconnectAck }
            }
            Err(nak) => {
                self.counts.naks += 1;
                if nak == Nak::RequestInitiated {
                    attributes.add(rfc2865::SERVICE_TYPE, rfc5176::SERVICE_TYPE_AUTHORIZE_ONLY);
                }
                attributes.add(rfc5176::ERROR_CAUSE, nak as u32);
                if is_coa { Code::CoaNak } else { Code::DisconnectNak }
            }
        };
        let answer = reply(&request.packet, code, &attributes, &request.secret);
        self.cache.put(request.sender, &request.packet, answer.clone(), now);
        answer
    }

    pub fn expire(&mut self, now: Time) {
        self.cache.expire(now);
    }

    pub fn counts(&self) -> CoaCounts {
        self.counts
    }

    fn verify(&mut self, from: IpAddr, datagram: &[u8], settings: &Settings) -> Result<(Packet, Secret), String> {
        let secrets = secrets_of(from, settings);
        if secrets.is_empty() {
            self.counts.unknown_senders += 1;
            return Err("it is neither a billing server nor a [[coa.client]]".into());
        }
        let packet = parse_request(datagram, [Code::CoaRequest, Code::DisconnectRequest])
            .inspect_err(|_| self.counts.malformed += 1)?;
        let Some(secret) = secrets.into_iter().find(|secret| packet.verify_request(secret).is_ok()) else {
            self.counts.wrong_secret += 1;
            return Err("its authenticator is wrong; the two sides probably have different secrets".into());
        };
        Ok((packet, secret.clone()))
    }
}

impl DynAuthRequest {
    /// Its State attributes, which go back in the answer.
    pub fn state(&self) -> Attributes {
        self.packet.attributes.filtered(|number| number == rfc2865::STATE.number)
    }
}

fn secrets_of(sender: IpAddr, settings: &Settings) -> Vec<&Secret> {
    let clients = settings.coa.clients.iter().filter(|(prefix, _)| prefix.contains(&sender)).map(|(_, secret)| secret);
    let servers = settings.outbox.servers.iter().filter(|server| {
        server.address.ip() == sender || server.auth_address.is_some_and(|address| address.ip() == sender)
    });
    clients.chain(servers.flat_map(|server| [&server.secret, &server.auth_secret])).collect()
}
