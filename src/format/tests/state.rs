//! The bytes of the state. If a line of `state.txt` must change after a release, that is a new format.

use flowtally_format::state::*;
use flowtally_format::{Address, Addresses, GroupUsage, Groups, Name, Now, SessionId, Traffic, Usage, decode, encode};

const USAGE: Usage = Usage { upload: Traffic { octets: 1, packets: 2 }, download: Traffic { octets: 3, packets: 4 } };
const READING: NasReading =
    NasReading { usage: USAGE, has_gigawords: true, stamp: Some(5), session_time: Some(6), at: 7 };
const ID: SessionId = SessionId([9; 12]);

fn name(text: &str) -> Name {
    text.as_bytes().into()
}

fn prefix() -> ipnet::IpNet {
    std::net::IpAddr::from([100, 64, 0, 1]).into()
}

fn addresses() -> Addresses {
    Addresses::One(Address { prefix: prefix(), delegated: false })
}

fn groups() -> Groups {
    Groups(vec![GroupUsage { group: 8, usage: USAGE }])
}

fn identity() -> NasIdentity {
    NasIdentity { ip: [192, 0, 2, 1].into(), id: name("n"), swap_dir: false, billed: true, edition: 2 }
}

fn sessions() -> [Session; 7] {
    let counters = || Counters { started: 5, usage: USAGE, groups: groups(), confirmed: 6 };
    let stop = Stop { reason: 1, cause: 2, at: 3 };
    [
        Session::Idle,
        Session::Off,
        Session::Rejected,
        Session::Authorizing(counters()),
        Session::Due(counters()),
        Session::Active { counters: counters(), start_stamp: 7 },
        Session::Closing { counters: counters(), start_stamp: 7, stop, stop_stamp: 8, release_at: 9 },
    ]
}

fn binding() -> Binding {
    let details = Details {
        package: Some(name("p")),
        nas: Some(NasDetails { session_id: name("s"), passed_on: vec![25, 3, 1], counts_usage: true }),
        grant: Some(Grant { asks_as: name("a"), own_addresses: 1, passed_on: vec![25, 3, 2], accepted: true }),
        ask_again: Some(5),
        interim_interval: Some(6),
        idle_timeout: Some(7),
        groups_by_billing: true,
    };
    Binding {
        user: name("u"),
        addresses: addresses(),
        origin: Origin::List,
        source: Some(1),
        since: 2,
        last_active: 3,
        via: Some(4),
        wants_groups: Some(false),
        has_groups: true,
        details: Some(details),
        session_id: ID,
        identity: identity(),
        waiting: Some(8),
        session: Session::Off,
    }
}

/// Templates, routers and dialects are as in format 1, whose fixtures hold them.
fn changes() -> Vec<Change> {
    let past = PastAssignment { user: name("u"), from: 2, until: 3, session: ID, stop: Some(4), service_off: true };
    let (own_start, reading) = (Some(4), Some(READING));
    let unique_key = Some(name("k"));
    let live =
        NasSession { slot: 2, user: name("u"), addresses: addresses(), since: 3, own_start, unique_key, reading };
    let session = Some(ID);
    let ended = EndedNasSession {
        at: 3,
        user: name("u"),
        addresses: addresses(),
        session,
        may_return: true,
        own_start,
        reading,
    };
    let address = AddressBaseline { usage: USAGE, groups: groups(), own_time: Some(0.5), at: 3 };
    vec![
        Change::Counters(SlotCounters { slot: 5, usage: USAGE, confirmed: 6, waiting: Some(7), idle: 8, via: Some(9) }),
        Change::Group { slot: 5, group: 6, usage: USAGE },
        Change::Bound { slot: 5, binding: Box::new(binding()) },
        Change::Unbound { slot: 5 },
        Change::Clock(300),
        Change::Sources(vec!["dpi".into()]),
        Change::SourceAddresses(vec![Some(prefix()), None]),
        Change::Dialects(Editions { first: 1, kept: Vec::new() }),
        Change::PastAssignments { prefix: prefix(), at: 1, past: vec![past] },
        Change::NasSession { source: 1, id: name("s"), session: Some(Box::new(live)) },
        Change::EndedNasSession { source: 1, id: name("s"), at: 2, session: Box::new(ended) },
        Change::FlowBaseline {
            flow: 1,
            at: 2,
            baseline: FlowBaseline { usage: USAGE, parts: Usage::default(), end: 3 },
        },
        Change::AddressBaseline { source: 1, prefix: prefix(), at: 2, baseline: address },
        Change::Batch { source: 1, id: name("b"), at: 2, checksum: 3 },
        Change::Templates { exporter: prefix().addr(), at: 1, bytes: vec![2] },
        Change::Router {
            exporter: prefix().addr(),
            at: 1,
            router: flowtally_format::Router { name: "r".into(), interfaces: Vec::new() },
        },
    ]
}

fn records() -> [Record; 2] {
    let report = Report {
        kind: Kind::Stop { reason: 1, cause: 2, held: false },
        id: ID,
        user: name("u"),
        addresses: addresses(),
        passed_on: vec![25, 3, 1],
        authorized: true,
        package: Some(name("p")),
        session_time: 5,
        usage: USAGE,
        groups: groups(),
        confirmed: 6,
        is_last: true,
    };
    let bodies = [Body::Barrier { on: true, bars_all: false }, Body::Session(Box::new(report))];
    bodies.map(|body| Record { at: 1, stamp: 2, identity: identity(), body, parked: true })
}

fn manifest() -> Manifest {
    Manifest {
        now: Now { time: 1, unix_millis: 2 },
        created: 3,
        baselines_since: 4,
        nas_sessions_since: 5,
        books: Books { seen: 6, acknowledged: 7, pending: 8, unbilled: vec![(9, 10)] },
        stops: vec![(11, 12)],
        barrier_stamp: 13,
        start_stamp: 14,
        next_seq: 15,
        backlog: 16,
        journal: JournalExtent { first_row: 17, next_row: 18, checkpoint_bytes: 19 },
        events: EventLogExtent { first: 20, next: 21, dropped: 22, last_cut: Some(23) },
        is_shadow: true,
        server: Some(([192, 0, 2, 9], 24).into()),
        is_shutting_down: false,
    }
}

#[test]
fn every_stored_type_keeps_its_bytes() {
    let mut values = vec![manifest().encode()];
    values.extend(changes().iter().map(encode));
    values.extend(sessions().iter().map(encode));
    values.extend(records().iter().map(encode));
    let hex = |bytes: &Vec<u8>| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>() + "\n";
    assert_eq!(values.iter().map(hex).collect::<String>(), include_str!("state.txt"));
}

#[test]
fn a_manifest_cannot_be_read_as_one_of_format_1_nor_the_other_way_round() {
    assert_eq!(Manifest::decode(&manifest().encode()), Ok(manifest()));
    assert!(flowtally_format::take::<Now>(&manifest().encode()).is_err());
    assert_eq!(decode(&encode(&manifest())), Ok(manifest()));
    assert!(Manifest::decode(&encode(&manifest())).is_err());
}
