//! What an operator sees of the outbox and the servers, and may do to a record.

use std::net::SocketAddr;

use jiff::Timestamp;
use radius::{Attributes, Described};
use serde::{Deserialize, Serialize};
use tracing::warn;
use types::{Name, Now, Octets, SessionId, StopReason, Time, Traffic, Unbilled};
use utoipa::ToSchema;

use super::entry::{Entry, Flight, Stage};
use super::packet::{self, Part};
use super::{Kind, Outbox, Record, Seq, StoredRecord};

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct OutboxCounts {
    /// Records that billing has not acknowledged, but for the parked ones.
    pub waiting: u64,
    pub parked: u64,
    pub oldest: Option<Timestamp>,
    /// How long the first of the records that are not held has waited for billing.
    #[serde(default)]
    pub longest_wait_ms: u64,
    pub rating_group_packets_lost: u64,
    pub barriers_dropped: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct RecordView {
    #[schema(value_type = u64)]
    pub id: Seq,
    pub kind: String,
    pub state: RecordState,
    pub time: Timestamp,
    pub nas_id: String,
    pub session_id: Option<String>,
    pub user: Option<String>,
    pub addresses: Vec<String>,
    pub upload: Traffic,
    pub download: Traffic,
    /// The octets that billing lacks until it takes this record.
    pub unacknowledged: Octets,
    pub reason: Option<StopReason>,
    pub tries: u32,
    pub next_try: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(value_type = Vec<Object>)]
    pub attributes: Vec<Described>,
    /// Why billing may refuse it. Like the attributes, these are left out of lists.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RecordState {
    Waiting,
    Sent,
    /// A Stop that collects late flows.
    Held,
    /// An earlier record must go first.
    Blocked,
    Parked,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ServerView {
    #[schema(value_type = String)]
    pub address: SocketAddr,
    #[schema(value_type = Option<String>)]
    pub auth_address: Option<SocketAddr>,
    pub state: ServerState,
    pub in_use: bool,
    pub down_since: Option<Timestamp>,
    pub last_answer: Option<Timestamp>,
    pub in_flight: usize,
    pub sent: u64,
    pub answered: u64,
    pub timeouts: u64,
    pub bad_replies: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ServerState {
    Alive,
    /// It owes an answer, and is not yet taken for dead.
    Silent,
    Dead,
    /// It has not been needed.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refused {
    #[error("the outbox has no record {0}; `outbox list` shows what it has")]
    NoRecord(Seq),
    #[error("record {0} is not parked, and billing may yet take it; only a parked record can be dropped")]
    NotParked(Seq),
}

impl Outbox {
    pub fn counts(&self, now: Now) -> OutboxCounts {
        let waiting = || self.queue.entries.values().filter(|entry| entry.stage == Stage::Open && !entry.parked);
        let first_due = waiting().find(|entry| !entry.waits_for_late_flows());
        OutboxCounts {
            waiting: self.len() - self.queue.parked(),
            parked: self.queue.parked(),
            oldest: waiting().next().map(|entry| now.timestamp(entry.record.at)),
            longest_wait_ms: first_due.map_or(0, |entry| now.time.since(entry.waiting_since).as_millis() as u64),
            rating_group_packets_lost: self.groups_lost,
            barriers_dropped: self.barriers_dropped,
        }
    }

    /// Up to `count` of the records in memory, from `from` on.
    pub fn records(&self, from: Seq, count: usize, now: Now) -> Vec<RecordView> {
        let open = self.queue.entries.range(from..).filter(|(_, entry)| entry.stage == Stage::Open);
        open.take(count).map(|(seq, entry)| RecordView::of_entry(*seq, entry, now)).collect()
    }

    /// The first record that is only on disk.
    pub fn tail(&self) -> Option<Seq> {
        self.queue.tail
    }

    /// If some records are only on disk: a time before which none of them was made.
    pub fn on_disk_since(&self) -> Option<Time> {
        self.queue.tail?;
        let waiting = self.queue.entries.values().filter(|entry| !entry.parked);
        Some(waiting.map(|entry| entry.record.at).min().unwrap_or(Time::ZERO))
    }

    /// A record, with what its own packet holds. `on_disk` stands in for one that is not in memory.
    pub fn show(&self, seq: Seq, on_disk: Option<StoredRecord>, now: Now) -> Option<(RecordView, Attributes)> {
        let (view, record) = match self.open_entry(seq) {
            Ok(entry) => (RecordView::of_entry(seq, entry, now), &entry.record),
            Err(_) => on_disk
                .as_ref()
                .filter(|_| self.is_in_tail(seq))
                .map(|stored| (RecordView::of_stored(seq, stored), &stored.record))?,
        };
        let plain = super::Dialect::default();
        let dialect = self
            .servers
            .get(self.current)
            .map_or(&plain, |server| self.editions.dialect(&record.identity, &server.settings));
        Some((
            view,
            packet::build(record, Part::Main, record.delay(now.time), usize::MAX, &self.settings.vocabulary, dialect)
                .attributes,
        ))
    }

    /// Up to `count` of the sessions' records in memory that are `wanted`.
    pub fn find(&self, wanted: impl Fn(&super::Report) -> bool, count: usize, now: Now) -> Vec<RecordView> {
        let found = self
            .queue
            .entries
            .iter()
            .filter(|(_, entry)| entry.stage == Stage::Open && entry.record.report().is_some_and(&wanted));
        found.take(count).map(|(seq, entry)| RecordView::of_entry(*seq, entry, now)).collect()
    }

    /// Ends the back-off of one record, or of every parked one. Returns how many.
    pub fn retry(&mut self, seq: Option<Seq>, now: Time) -> Result<usize, Refused> {
        let chosen = match seq {
            Some(seq) if self.is_in_tail(seq) => vec![seq],
            Some(seq) => self.open_entry(seq).map(|_| vec![seq])?,
            None => self.queue.entries.iter().filter(|(_, entry)| entry.parked).map(|(seq, _)| *seq).collect(),
        };
        for seq in &chosen {
            self.stop_waiting(*seq);
        }
        self.health.probe_now(now);
        Ok(chosen.len())
    }

    /// Gives up on a parked record, and on the parked ones before it in its session. A Stop's session and user come with it.
    pub fn drop_parked(&mut self, seq: Seq, now: Now) -> Result<(RecordView, Option<(SessionId, Name)>), Refused> {
        let entry = if self.is_in_tail(seq) { None } else { Some(self.open_entry(seq)?) };
        let entry = entry.filter(|entry| entry.parked).ok_or(Refused::NotParked(seq))?;
        let view = RecordView::of_entry(seq, entry, now);
        let stop =
            entry.record.report().filter(|report| report.kind.is_stop()).map(|stop| (stop.id, stop.user.clone()));
        warn!("an operator dropped {}", entry.record);
        self.finish_parked_before(seq);
        self.leave_log(seq, Stage::Done, Unbilled::Dropped);
        Ok((view, stop))
    }

    pub fn servers(&self, now: Now) -> Vec<ServerView> {
        let views = self.servers.iter().enumerate().map(|(index, server)| ServerView {
            address: server.settings.address,
            auth_address: server.settings.auth_address,
            state: match (server.down_since, server.counts.last_answer) {
                (Some(_), _) => ServerState::Dead,
                _ if index == self.current && !self.health.is_trusted() => ServerState::Silent,
                _ if index < self.current && server.counts.timeouts > 0 => ServerState::Dead,
                (None, Some(_)) => ServerState::Alive,
                (None, None) => ServerState::Unknown,
            },
            in_use: index == self.current,
            down_since: server.down_since.map(|time| now.timestamp(time)),
            last_answer: server.counts.last_answer.map(|time| now.timestamp(time)),
            in_flight: server.client.in_flight(),
            sent: server.counts.sent,
            answered: server.counts.answered,
            timeouts: server.counts.timeouts,
            bad_replies: server.counts.bad_replies,
        });
        views.collect()
    }

    fn is_in_tail(&self, seq: Seq) -> bool {
        self.tail().is_some_and(|tail| (tail..self.queue.next).contains(&seq))
    }

    fn open_entry(&self, seq: Seq) -> Result<&Entry, Refused> {
        self.queue.entries.get(&seq).filter(|entry| entry.stage == Stage::Open).ok_or(Refused::NoRecord(seq))
    }
}

impl ServerView {
    pub fn is_dead(&self) -> bool {
        self.state == ServerState::Dead
    }
}

impl RecordView {
    pub fn of_stored(id: Seq, stored: &StoredRecord) -> Self {
        let view = Self::of(id, &stored.record);
        Self { state: if stored.parked { RecordState::Parked } else { view.state }, ..view }
    }

    fn of(id: Seq, record: &Record) -> Self {
        let report = record.report();
        let usage = report.map(|report| report.usage).unwrap_or_default();
        let stop = report.and_then(|report| match report.kind {
            Kind::Stop { reason, held, .. } => Some((reason, held)),
            Kind::Start | Kind::Interim | Kind::BoundaryInterim => None,
        });
        Self {
            id,
            kind: record.name().into(),
            state: if stop.is_some_and(|(_, held)| held) { RecordState::Held } else { RecordState::Waiting },
            time: record.stamp.into(),
            nas_id: record.identity.id.text(),
            session_id: report.map(|report| report.id.to_string()),
            user: report.map(|report| report.user.text()),
            addresses: report.map(|report| report.addresses.shown()).unwrap_or_default(),
            upload: usage.upload,
            download: usage.download,
            unacknowledged: report.map(|report| report.unconfirmed()).unwrap_or_default(),
            reason: stop.map(|(reason, _)| reason),
            tries: 0,
            next_try: None,
            attributes: Vec::new(),
            warnings: Vec::new(),
        }
    }

    fn of_entry(id: Seq, entry: &Entry, now: Now) -> Self {
        let view = Self::of(id, &entry.record);
        let (state, next_try) = match entry.flight {
            Flight::Out { retry_at, .. } => (RecordState::Sent, Some(retry_at)),
            Flight::BackingOff { until } => (view.state, Some(until)),
            Flight::Idle if entry.waits_for > 0 && !entry.is_held() => (RecordState::Blocked, None),
            Flight::Idle => (view.state, None),
        };
        let state = if entry.parked { RecordState::Parked } else { state };
        Self { state, tries: entry.tries, next_try: next_try.map(|time| now.timestamp(time)), ..view }
    }
}
