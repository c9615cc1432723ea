//! A NAS's sessions, which format 1 kept by source and within their bindings.

use format::state::{self, Change, CounterSet, NasClocks, NasCounters, NasId, NasProgress, NasSessionRole, id_hash};
use format::{Address, Addresses, Name};

use super::layout;

/// It stands for whichever NAS sent a source's sessions. Each moves to its own with its next record.
pub fn unknown_nas(source: u16) -> NasId {
    NasId { source, number: 0 }
}

pub fn open_session(slot: u32, binding: &layout::Binding, nas: &layout::NasSession) -> state::NasSession {
    let grant = binding.details.as_ref().and_then(|details| details.grant.as_ref());
    let own = list(&binding.addresses).iter().take(grant.map_or(usize::MAX, |grant| grant.own_addresses as usize));
    // An Interim had to repeat its IPv6 prefixes, and of IPv4 only the first address.
    let first_ipv4 = own.clone().find(|address| address.prefix.addr().is_ipv4());
    let (addresses, routes) = own.partition(|address| address.prefix.addr().is_ipv6() || Some(*address) == first_ipv4);
    let user = grant.map_or(&binding.user, |grant| &grant.asks_as).clone();
    state::NasSession {
        progress: progress(user, binding.since, nas.own_start, nas.reading),
        role: NasSessionRole::Subscriber,
        addresses: Addresses::Other(addresses),
        routes: Addresses::Other(routes),
        unique_key: nas.unique_key.clone(),
        restrictions: Vec::new(),
        binding: Some(slot),
    }
}

/// One that could return is not over as its NAS sees it. It is revived by its next record, as any that is alive is.
pub fn ended_session(source: u16, id: &Name, at: u64, old: layout::EndedNasSession) -> Change {
    let began = old.reading.and_then(|reading| reading.at.checked_sub(u64::from(reading.session_time?) * 1000));
    let mut progress = progress(old.user, began.unwrap_or(old.at), old.own_start, old.reading);
    progress.last.at = old.at;
    progress.has_start = old.session.is_some();
    // A session that ended more than once is stored under one key, so that the last replaces the others.
    let key = state::EndedKey { id_hash: id_hash(&id.0), began: 0, nas: unknown_nas(source) };
    let session = state::EndedNasSession {
        progress,
        address: None,
        at: old.at,
        has_stop: !old.may_return,
        is_service: false,
        restrictions: Vec::new(),
    };
    Change::EndedNasSession { key, at, session: Some(Box::new(session)) }
}

fn progress(user: Name, began: u64, own_start: Option<u32>, reading: Option<layout::NasReading>) -> NasProgress {
    let last = match reading {
        Some(reading) => NasClocks { at: reading.at.max(began), age: reading.session_time, stamp: reading.stamp },
        None => NasClocks { at: began, age: None, stamp: None },
    };
    let counters = |reading: layout::NasReading| {
        let baselines = vec![(CounterSet::Standard, reading.usage)];
        Box::new(NasCounters { baselines, age: reading.session_time, ..NasCounters::default() })
    };
    NasProgress { user, began, own_start, has_start: true, last, counters: reading.map(counters) }
}

fn list(addresses: &Addresses) -> &[Address] {
    match addresses {
        Addresses::One(only) => std::slice::from_ref(only),
        Addresses::Other(all) | Addresses::InSpace(_, all) => all,
    }
}
