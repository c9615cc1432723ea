//! The gateway's sessions for the oracle, from the packets that it has sent and the rows that billing has.

use std::collections::BTreeMap;

use super::Billing;
use crate::SECOND;
use crate::oracle::{GatewayTime, SessionLog, event_time};
use crate::usage::Usage;
use crate::wire::{Request, START, STOP};

pub struct SessionLogs {
    swap_dir: bool,
    /// By Acct-Session-Id, each with the earliest time of the last event at which it had each total.
    sessions: BTreeMap<String, (SessionLog, BTreeMap<u64, GatewayTime>)>,
}

impl SessionLogs {
    pub fn new(swap_dir: bool) -> Self {
        Self { swap_dir, sessions: BTreeMap::new() }
    }

    pub fn note_sent(&mut self, request: &Request, now: GatewayTime) {
        if request.code != 4 || request.is_barrier() {
            return;
        }
        let latest = event_time(request, now);
        let earliest = latest - SECOND.cast_signed();
        let session_time = (request.fields.number(46).unwrap_or(0) * SECOND).cast_signed();
        let new = || SessionLog {
            user: request.user(),
            address: Some(request.address(8)).filter(|address| !address.is_unspecified()),
            began: latest - session_time,
            last_sent: earliest,
            last_stored: None,
            has_stop: false,
            billed: Usage::default(),
            groups: BTreeMap::new(),
        };
        let (session, totals) = self.sessions.entry(request.session()).or_insert_with(|| (new(), BTreeMap::new()));
        session.last_sent = session.last_sent.max(earliest);
        session.has_stop |= request.status() == STOP;
        if request.status() != START {
            totals.insert(request.usage().total_octets(), earliest);
        }
        for (group, usage) in request.groups() {
            let usage = upload_first(usage, self.swap_dir);
            let before = session.groups.insert(group, usage).unwrap_or_default();
            assert!(before.is_within(usage), "rule 1: rating group {group} has fallen in {request}");
        }
    }

    pub fn with_bills(&self, billing: &Billing) -> Vec<SessionLog> {
        let rows: BTreeMap<&String, Usage> = billing.rows.iter().map(|((id, ..), row)| (id, row.usage)).collect();
        assert_eq!(rows.len(), billing.rows.len(), "rule 3: a session has two rows");
        let with_bill = |(id, (session, totals)): (&String, &(SessionLog, BTreeMap<u64, GatewayTime>))| {
            let billed = upload_first(rows.get(id).copied().unwrap_or_default(), self.swap_dir);
            SessionLog { billed, last_stored: totals.get(&billed.total_octets()).copied(), ..session.clone() }
        };
        self.sessions.iter().map(with_bill).collect()
    }
}

fn upload_first(input_first: Usage, swap_dir: bool) -> Usage {
    if swap_dir { input_first } else { input_first.reversed() }
}
