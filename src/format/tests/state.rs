//! The bytes of the state. If a line of `state.txt` must change after a release, that is a new format.

use std::time::Duration;

use flowtally_format::RatedUsage;
use flowtally_format::periods::*;
use flowtally_format::state::*;
use flowtally_format::{
    Address, Addresses, GroupUsage, Groups, Growth, GrowthWriter, Name, Now, PackedGrowth, Prefix, SessionId, Traffic,
    Uptime, Usage, decode, encode,
};

const USAGE: Usage = Usage { upload: Traffic { octets: 1, packets: 2 }, download: Traffic { octets: 3, packets: 4 } };
const NAS: NasId = NasId { source: 1, number: 2 };
const ID: SessionId = SessionId([9; 12]);

fn name(text: &str) -> Name {
    text.as_bytes().into()
}

fn prefix() -> ipnet::IpNet {
    std::net::IpAddr::from([100, 64, 0, 1]).into()
}

fn in_space() -> Prefix {
    Prefix { net: prefix(), space: Some("n".into()) }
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

fn sessions() -> [Session; 8] {
    let later = || vec![(4, RatedUsage { usage: USAGE, groups: groups(), free: Groups(Vec::new()) })];
    let counters =
        || Counters { started: 5, usage: USAGE, groups: groups(), confirmed: 6, free: groups(), later: later() };
    let stop = Stop { reason: 1, cause: 2, at: 3 };
    [
        Session::Idle,
        Session::Off,
        Session::Rejected,
        Session::Authorizing(counters()),
        Session::Due(counters()),
        Session::Active { counters: counters(), start_stamp: 7 },
        Session::Closing { counters: counters(), start_stamp: 7, stop, stop_stamp: 8, release_at: 9 },
        Session::Gathering(counters()),
    ]
}

fn details() -> Details {
    let nas = NasDetails {
        nas: NAS,
        exporter: ExporterId { source: 3, host: 4 },
        session_id: name("s"),
        multi_session_id: Some(name("m")),
        passed_on: vec![25, 3, 1],
        counts_usage: true,
    };
    Details {
        package: Some(name("p")),
        nas: Some(nas),
        grant: Some(Grant {
            asks_as: name("a"),
            own_addresses: 1,
            passed_on: vec![25, 3, 2],
            accepted: true,
            is_admitted: false,
        }),
        ask_again: Some(5),
        interim_interval: Some(Duration::from_secs(6)),
        idle_timeout: Some(Duration::from_secs(7)),
        groups_by_billing: true,
        held: vec![HeldAddress { prefix: in_space(), since: 8, is_shared: true }],
        restrictions: vec![Restriction {
            quota: "q".into(),
            source: Some(2),
            action: NasAction::Coa(vec![11, 3, 1]),
            undo: Some(NasAction::Disconnect),
            is_confirmed: true,
        }],
    }
}

fn progress() -> NasProgress {
    let baselines = [CounterSet::Standard, CounterSet::Ipv6, CounterSet::Queue(7)].map(|set| (set, USAGE)).into();
    let counters =
        NasCounters { baselines, age: Some(7), billed_ahead: Usage::default(), replay_of: Some((USAGE, Some(8))) };
    let last = NasClocks { at: 4, age: Some(5), stamp: Some(6) };
    NasProgress {
        user: name("u"),
        began: 2,
        own_start: Some(3),
        has_start: true,
        last,
        counters: Some(Box::new(counters)),
    }
}

fn binding() -> Binding {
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
        details: Some(Box::new(details())),
        session_id: ID,
        identity: identity(),
        waiting: Some(8),
        session: Session::Off,
    }
}

/// Templates, routers and dialects are as in format 1, whose fixtures hold them.
fn changes() -> Vec<Change> {
    let payer = Payer { user: name("v"), source: Some(7), has_groups: true, details: Some(details()) };
    let past = [LateUsage::Billed(Box::new(payer)), LateUsage::Unbilled(1)].map(|late_usage| PastAssignment {
        user: name("u"),
        from: 2,
        until: 3,
        last_record: Some(4),
        session: ID,
        stop: Some(5),
        exporter: Some(ExporterId { source: 6, host: 7 }),
        is_shared: true,
        late_usage,
    });
    let open = NasSession {
        progress: progress(),
        role: NasSessionRole::Service(name("r")),
        addresses: addresses(),
        routes: Addresses::InSpace("n".into(), Vec::new()),
        unique_key: Some(name("k")),
        restrictions: Vec::new(),
        binding: Some(9),
    };
    let ended = EndedNasSession {
        progress: progress(),
        address: None,
        at: 3,
        has_stop: true,
        is_service: false,
        restrictions: Vec::new(),
    };
    let ended_key = EndedKey { id_hash: id_hash(b"s"), began: 1, nas: NAS };
    let nas_name = NasName { address: Some(prefix().addr()), identifier: Some(name("i")), sender: None };
    let nas = Nas { name: nas_name, last_restart: Some(NasRestart { on: true, at: 2 }), forgotten_start: Some(3) };
    let unheld =
        UnheldUsage { exporter: ExporterId { source: 2, host: 1 }, start: 3, end: 4, usage: USAGE, groups: groups() };
    let gap = Gap {
        from: 2,
        to: 3,
        cause: GapCause::UnusableRecord,
        source: Some(4),
        count: 5,
        lost_records: 6,
        lost_datagrams: 7,
    };
    let address = AddressBaseline { usage: USAGE, groups: groups(), own_time: Some(0.5), at: 3 };
    vec![
        Change::Counters(SlotCounters { slot: 5, usage: USAGE, confirmed: 6, waiting: Some(7), idle: 8, via: Some(9) }),
        Change::Group { slot: 5, group: 6, usage: USAGE },
        Change::Growth(growth()),
        Change::Bound { slot: 5, binding: Box::new(binding()) },
        Change::Unbound { slot: 5 },
        Change::Clock(300),
        Change::Sources(vec!["dpi".into()]),
        Change::SourceAddresses(vec![Some(prefix()), None]),
        Change::Dialects(Editions { first: 1, kept: Vec::new() }),
        Change::PastAssignments { prefix: in_space(), at: 1, past: past.into() },
        Change::Unheld { meter: in_space(), at: 1, is_added: true, sealed_until: 2, usage: vec![unheld] },
        Change::Gap { number: 1, gap: Some(gap) },
        Change::Nas { id: NAS, nas },
        Change::NasSession { nas: NAS, id: name("s"), session: Some(Box::new(open)) },
        Change::EndedNasSession { key: ended_key, at: 2, session: Some(Box::new(ended)) },
        Change::FlowBaseline {
            flow: 1,
            at: 2,
            baseline: FlowBaseline { usage: USAGE, parts: Usage::default(), end: 3 },
        },
        Change::AddressBaseline { source: 1, prefix: in_space(), at: 2, baseline: address },
        Change::Batch { source: 1, id: name("b"), at: 2, checksum: 3 },
        Change::Templates { exporter: prefix().addr(), at: 1, bytes: vec![2] },
        Change::Sequences { exporter: prefix().addr(), at: 1, bytes: vec![2] },
        Change::Router {
            exporter: prefix().addr(),
            at: 1,
            router: flowtally_format::Router { name: "r".into(), interfaces: Vec::new() },
        },
    ]
}

fn changes_of_periods() -> Vec<Change> {
    let total = QuotaTotal { period: QuotaPeriod::Week, start: 1, end: 2, upload: 3, download: 4 };
    let standing = Standing { quota: "q".into(), period_start: 5, added: 6, notified: 7, is_exceeded: true };
    let account = Account { user: name("u"), totals: vec![total], standings: vec![standing] };
    let bill = BackBill {
        made: 3,
        address: in_space(),
        user: name("u"),
        from: 4,
        to: 5,
        usage: USAGE,
        free: 6,
        note: "n".into(),
    };
    vec![
        Change::LaterGrowth { since: 1, growth: growth() },
        Change::FreeGrowth { since: Some(1), growth: growth() },
        Change::Plan { user: name("u"), plan: Some(Plan { package: Some(name("p")), billing_day: Some(31) }) },
        Change::Account { number: 9, account: Some(account) },
        Change::AccountGrowth(growth()),
        Change::Unbilled { address: in_space(), reason: 1, at: 2, usage: UnbilledUsage { octets: 3, from: 4, to: 5 } },
        Change::BackBill { number: 1, at: 2, bill },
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
        nas_session_id: Some(name("s")),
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
        books: Books { seen: 6, acknowledged: 7, pending: 8, unbilled: vec![(9, 10)], claimed: 25 },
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
        uptime: Uptime { boot: 26, millis: 27 },
        believed_unix_millis: 29,
        metered_until: 28,
        has_exited: true,
        periods: Some(Periods {
            open: vec![Boundary { at: 30, ends: 31, begins: 32, records: BoundaryRecords::Split }],
            closed_slots: 33,
            last_closed: 34,
            since: 35,
            present: 36,
            stepped_over: Some((37, 38)),
        }),
    }
}

#[test]
fn every_stored_type_keeps_its_bytes() {
    let mut values = vec![manifest().encode()];
    values.extend(changes().iter().map(encode));
    values.extend(changes_of_periods().iter().map(encode));
    values.extend(sessions().iter().map(encode));
    values.extend(records().iter().map(encode));
    let client =
        DhcpClient { user: name("u"), package: Some(name("p")), rating_groups: Some(true), source: Some("s".into()) };
    values.push(encode(&(Origin::Dhcp, Change::DhcpClient { key: name("k"), client: Some(client) })));
    values.push(encode(&Change::DroppedStop { session: SessionId([7; 12]), user: name("u"), at: 9 }));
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

fn growth() -> PackedGrowth {
    let mut writer = GrowthWriter::default();
    for (slot, group, via, octets) in
        [(300, None, None, 1500), (7, Some(200), Some(2), 70_000), (7, Some(3), None, 1 << 40)]
    {
        let usage = Usage { upload: Traffic { octets, packets: octets / 200 }, ..Usage::default() };
        writer.push(Growth { slot, group, via, usage });
    }
    writer.finish()
}
