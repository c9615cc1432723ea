//! The accounting port: who may send to it, which requests are repeats, and the answers.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use radius::{Attributes, Code, Packet, Secret, rfc2865, rfc2866};
use serde::{Deserialize, Serialize};
use tracing::warn;
use types::{Now, SourceId, Time, escaped};
use utoipa::ToSchema;

use super::Unusable;
use crate::answers::{Received, ReplyCache, parse_request, reply};
use crate::sources::Sources;

/// RFC 5080 2.2.2.
const REPEAT_WINDOW: Duration = Duration::from_secs(30);

pub struct NasServer {
    cache: ReplyCache,
    counts: BTreeMap<SourceId, RadiusCounts>,
    last_request: BTreeMap<SourceId, Time>,
    /// The last of each cause.
    unusable: BTreeMap<(SourceId, Unusable), UnusableRecord>,
    unknown_senders: u64,
}

/// The last record that was not used for one cause, and how many there have been since this start.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct UnusableRecord {
    pub cause: String,
    pub count: u64,
    pub time: Timestamp,
    pub user: Option<String>,
    pub session_id: Option<String>,
}

/// An authentic Accounting-Request.
pub struct NasRequest {
    pub source: SourceId,
    pub packet: Packet,
    from: SocketAddr,
    secret: Secret,
}

/// What became of a request. It is answered whatever that is, or the NAS would send it for ever.
#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    Used,
    Stale,
    Unusable(Unusable),
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct RadiusCounts {
    pub requests: u64,
    pub duplicates: u64,
    pub malformed: u64,
    pub wrong_secret: u64,
    /// Answered, but without a session id, a status or a metered address, or at a limit.
    pub unusable: u64,
    /// Answered, but about a session that had ended or been replaced.
    pub stale: u64,
}

impl Default for NasServer {
    fn default() -> Self {
        let cache = ReplyCache::new(REPEAT_WINDOW);
        Self {
            cache,
            counts: BTreeMap::new(),
            last_request: BTreeMap::new(),
            unusable: BTreeMap::new(),
            unknown_senders: 0,
        }
    }
}

impl NasServer {
    pub fn receive(&mut self, from: SocketAddr, datagram: &[u8], sources: &Sources, now: Time) -> Received<NasRequest> {
        let known = sources.at(from.ip()).and_then(|id| Some((id, sources.settings(id)?.secret.clone()?)));
        let Some((source, secret)) = known else {
            self.unknown_senders += 1;
            warn!("ignored RADIUS accounting from {}: no [[source]] with a secret has that address", from.ip());
            return Received::Dropped;
        };
        let name = sources.name(source);
        let counts = self.counts.entry(source).or_default();
        let packet = match parse_request(datagram, [Code::AccountingRequest, Code::StatusServer]) {
            Ok(packet) => packet,
            Err(cause) => {
                warn!("dropped a packet from {from} (source {name}) on the NAS port: {cause}");
                counts.malformed += 1;
                return Received::Dropped;
            }
        };
        if let Err(cause) = packet.verify_request(&secret) {
            warn!("dropped RADIUS accounting from {from} (source {name}): {cause}");
            counts.wrong_secret += 1;
            return Received::Dropped;
        }
        if let Some(answer) = self.cache.get(from, &packet) {
            counts.duplicates += 1;
            return Received::Answered(answer);
        }
        self.last_request.insert(source, now);
        let request = NasRequest { source, packet, from, secret };
        if request.packet.code == Code::StatusServer {
            return Received::Answered(self.respond(&request, now));
        }
        counts.requests += 1;
        Received::New(request)
    }

    pub fn answer(&mut self, request: &NasRequest, outcome: Outcome, sources: &Sources, now: Now) -> Bytes {
        let counts = self.counts.entry(request.source).or_default();
        match outcome {
            Outcome::Used => {}
            Outcome::Stale => counts.stale += 1,
            Outcome::Unusable(cause) => {
                let shown = |attribute| escaped(request.packet.attributes.octets(attribute).unwrap_or(b"none"));
                warn!(
                    "a record from the source {} is answered and not used: {cause} (user {}, session {})",
                    sources.name(request.source),
                    shown(rfc2865::USER_NAME),
                    shown(rfc2866::ACCT_SESSION_ID)
                );
                counts.unusable += 1;
                let text = |attribute| request.packet.attributes.name(attribute).map(|name| name.text());
                let record = UnusableRecord {
                    cause: cause.to_string(),
                    count: self.unusable.get(&(request.source, cause)).map_or(0, |last| last.count) + 1,
                    time: now.timestamp(now.time),
                    user: text(rfc2865::USER_NAME),
                    session_id: text(rfc2866::ACCT_SESSION_ID),
                };
                self.unusable.insert((request.source, cause), record);
            }
        }
        self.respond(request, now.time)
    }

    pub fn unusable(&self, source: SourceId) -> Vec<UnusableRecord> {
        self.unusable.iter().filter(|((own, _), _)| *own == source).map(|(_, record)| record.clone()).collect()
    }

    pub fn expire(&mut self, now: Time) {
        self.cache.expire(now);
    }

    pub fn counts(&self, source: SourceId) -> RadiusCounts {
        self.counts.get(&source).copied().unwrap_or_default()
    }

    pub fn last_request(&self, source: SourceId) -> Option<Time> {
        self.last_request.get(&source).copied()
    }

    pub fn unknown_senders(&self) -> u64 {
        self.unknown_senders
    }

    fn respond(&mut self, request: &NasRequest, now: Time) -> Bytes {
        let answer = reply(&request.packet, Code::AccountingResponse, &Attributes::default(), &request.secret);
        self.cache.put(request.from, &request.packet, answer.clone(), now);
        answer
    }
}

impl std::ops::AddAssign for RadiusCounts {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.duplicates += other.duplicates;
        self.malformed += other.malformed;
        self.wrong_secret += other.wrong_secret;
        self.unusable += other.unusable;
        self.stale += other.stale;
    }
}
