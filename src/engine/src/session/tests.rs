use std::time::Duration;

use format::state::Change;
use types::{RatingGroup, Traffic};

use super::*;
use crate::journal::Row;
use crate::outbox::StoredRecord;
use crate::testing::{BRAS, World, at, identity, name, now, outbox, settings, usage};

const HELD: StopMode = StopMode::Held(Duration::from_secs(90));

/// Sessions with an outbox, and ann's binding, whose session is due.
struct Rig {
    world: World,
    outbox: Outbox,
    ann: Slot,
}

impl Rig {
    fn due() -> Self {
        let mut world = World::default();
        let ann = world.bind("ann", "100.64.0.1", 0);
        world.sessions.prepare(ann, identity(), at(0));
        Self { world, outbox: outbox(settings().outbox), ann }
    }

    fn active() -> Self {
        let mut rig = Self::due();
        rig.world.sessions.announce(rig.ann, &mut rig.outbox, now(0));
        rig.written();
        rig
    }

    fn credit(&mut self, download: u64) -> Result<(), Unbilled> {
        self.world.sessions.credit(self.ann, &RatedUsage { usage: usage(0, download), ..RatedUsage::default() }, None)
    }

    fn stop(&mut self, mode: StopMode, second: u64) -> Stopped {
        let stop = Stop::new(StopReason::UserRequest, at(second));
        self.world.sessions.stop(self.ann, stop, mode, &mut self.outbox, now(second))
    }

    /// The records that the next commit would hold: number, kind, session time and octets.
    fn written(&mut self) -> Vec<String> {
        let records = self.outbox.poll_writes().records.into_iter().map(|(seq, bytes)| {
            let record = StoredRecord::decode(&bytes.unwrap()).unwrap().record;
            let report = record.report().unwrap();
            format!("{seq} {} {}s {}", record.name(), report.session_time, report.usage.octets().0)
        });
        records.collect()
    }

    /// In the sessions, and in the outbox.
    fn pending(&self) -> [u128; 2] {
        [self.world.sessions.bindings().census().pending.0, self.outbox.pending().0]
    }
}

#[test]
fn a_stop_takes_the_place_of_the_waiting_interim_and_what_is_pending_goes_with_it() {
    let mut rig = Rig::active();
    rig.credit(100).unwrap();
    rig.world.sessions.send_interim(rig.ann, &mut rig.outbox, now(10));
    assert_eq!((rig.written(), rig.pending()), (vec!["2 Interim-Update 10s 100".into()], [100, 0]));

    rig.credit(20).unwrap();
    let stopped = rig.stop(StopMode::AtOnce, 30);
    assert_eq!((stopped.record, stopped.finished.unwrap().counters.usage), (Some(Seq(2)), usage(0, 120)));
    assert_eq!((rig.written(), rig.pending()), (vec!["2 Stop 30s 120".into()], [0, 120]));
    assert_eq!(rig.world.sessions[rig.ann].phase(), Phase::Idle);
}

#[test]
fn a_held_stop_collects_late_usage_and_keeps_its_own_time() {
    let mut rig = Rig::active();
    assert_eq!(rig.stop(HELD, 30).finished, None);
    rig.credit(7).unwrap();
    rig.world.sessions.backdate_stop(rig.world.sessions[rig.ann].session_id(), at(25), now(40));
    assert_eq!((rig.world.directory().find(&crate::Key::User(name("ann"))), rig.pending()), (vec![], [7, 0]));

    rig.world.sessions.release_stop(rig.ann, &mut rig.outbox, now(120)).unwrap();
    assert_eq!((rig.written(), rig.pending()), (vec!["2 Stop 25s 7".into()], [0, 7]));
}

#[test]
fn a_session_that_billing_never_heard_of_makes_records_only_if_it_has_usage() {
    let mut rig = Rig::due();
    assert_eq!((rig.stop(StopMode::AtOnce, 5).record, rig.written()), (None, vec![]));
    rig.credit(9).unwrap();
    rig.stop(StopMode::AtOnce, 6);
    assert_eq!(rig.written(), ["1 Start 0s 0", "2 Stop 6s 9"]);
}

#[test]
fn a_silent_stop_loses_only_what_billing_has_not_confirmed() {
    let mut rig = Rig::active();
    rig.credit(100).unwrap();
    rig.world.sessions.confirm(rig.world.sessions[rig.ann].session_id(), 70);
    assert_eq!(rig.stop(StopMode::Silent, 5).unbilled, Some((Unbilled::Unreported, Octets(30))));
    assert_eq!((rig.written(), rig.pending()), (vec![], [0, 0]));
}

#[test]
fn each_state_without_a_session_names_its_reason_for_refusing_usage() {
    let mut rig = Rig::due();
    for (session, reason) in [
        (Session::Off, Unbilled::ServiceOff),
        (Session::Rejected, Unbilled::Rejected),
        (Session::Idle, Unbilled::Limit),
    ] {
        rig.world.sessions.suspend(rig.ann, session);
        assert_eq!((rig.credit(5), rig.pending()), (Err(reason), [0, 0]));
    }
}

#[test]
fn no_start_has_the_stamp_of_the_barrier_before_it() {
    let mut rig = Rig::due();
    rig.world.sessions.raise_barrier(identity(), Barrier { on: true, bars_all: true }, &mut rig.outbox, now(0));
    rig.world.sessions.announce(rig.ann, &mut rig.outbox, now(0));
    assert_eq!(rig.world.sessions[rig.ann].session().start_stamp(), Some(now(0).stamp(at(1))));
}

#[test]
fn the_census_and_the_indexes_follow_every_change() {
    let mut rig = Rig::active();
    let bob = rig.world.bind("bob", "100.64.0.2", 0);
    rig.world.sessions.edit(bob, |binding| binding.user = name("ann"));
    let bindings = rig.world.sessions.bindings();
    assert_eq!(bindings.by_user(&name("ann")).collect::<Vec<_>>(), [rig.ann, bob]);
    assert_eq!((bindings.census().sessions_of(BRAS), bindings.census().unlisted_of(BRAS)), (1, 2));

    rig.stop(HELD, 1);
    let bindings = rig.world.sessions.bindings();
    assert_eq!(bindings.by_source(BRAS, 0).collect::<Vec<_>>(), [bob]);
    assert_eq!((bindings.census().sessions_of(BRAS), bindings.census().of(Phase::Closing)), (0, 1));
}

#[test]
fn a_binding_comes_back_from_the_journal_as_it_was_in_every_state() {
    let mut rig = Rig::due();
    rig.world.sessions.edit(rig.ann, |binding| binding.has_groups = true);
    fn grow(rig: &mut Rig, groups: &[(RatingGroup, Usage)], source: SourceId) {
        assert_eq!(rig.world.sessions.credit_usual(rig.ann, usage(5, 60), groups, source, None, at(10)), Some(Ok(())));
        assert_eq!(rig.world.sessions[rig.ann].via, Some(source));
    }
    let mut restored = RestoredBindings::default();
    let steps: [fn(&mut Rig); 8] = [
        |rig| rig.world.sessions.prepare_authorizing(rig.ann, identity(), Some(Seq(4)), at(1)),
        |rig| rig.world.sessions.make_due(rig.ann, at(2)),
        |rig| rig.world.sessions.announce(rig.ann, &mut rig.outbox, now(2)),
        |rig| {
            let usage = Usage { upload: Traffic { octets: 9, packets: 1 }, download: Traffic::default() };
            let groups = Groups::of(RatingGroup(3), usage);
            let used = RatedUsage { usage, groups, free: Groups::of(RatingGroup(5), usage) };
            rig.world.sessions.credit(rig.ann, &used, Some(at(2))).unwrap();
        },
        |rig| grow(rig, &[], SourceId(1)),
        |rig| grow(rig, &[(RatingGroup(0), usage(5, 0)), (RatingGroup(3), usage(0, 60))], SourceId(0)),
        |rig| {
            rig.world
                .sessions
                .edit(rig.ann, |binding| binding.details_mut().idle_timeout = Some(Duration::from_secs(5)))
        },
        |rig| drop(rig.stop(HELD, 9)),
    ];
    for step in steps {
        step(&mut rig);
        let mut row = Row::default();
        rig.world.sessions.table().save_changes(&mut row, at(10));
        for change in format::decode_all(&row.into_bytes()) {
            match change.unwrap() {
                Change::Bound { slot, binding } => restored.bind(slot, *binding).unwrap(),
                Change::Counters(counters) => restored.set_counters(counters, at(10)),
                Change::Growth(growth) => restored.grow(&growth, at(10)).unwrap(),
                Change::LaterGrowth { since, growth } => {
                    restored.grow_extra(&growth, Some(Time::from_millis(since)), false).unwrap()
                }
                Change::FreeGrowth { since, growth } => {
                    restored.grow_extra(&growth, since.map(Time::from_millis), true).unwrap()
                }
                other => panic!("{other:?}"),
            }
        }
        assert_eq!(restored.get(rig.ann), Some(&rig.world.sessions[rig.ann]));
    }
}

#[test]
fn interims_of_sessions_that_start_together_are_spread_over_the_interval() {
    let mut world = World::default();
    let mut outbox = outbox(settings().outbox);
    let mut timers = Timers::new(at(0));
    let accounting = settings().accounting;
    for host in 0..300 {
        let slot = world.bind("ann", &format!("100.64.{}.{}", host / 200, host % 200), 0);
        world.sessions.prepare(slot, identity(), at(0));
        world.sessions.announce(slot, &mut outbox, now(0));
        let binding = &world.sessions[slot];
        timers.schedule(
            slot,
            &Timeouts {
                binding,
                is_asking: false,
                accounting: &accounting,
                sources: &world.sources,
                interims_wait_until: at(0),
                now: at(0),
            },
        );
    }
    let per_minute = [60, 120, 180, 240, 300].map(|second| std::iter::from_fn(|| timers.poll(at(second))).count());
    assert_eq!(per_minute.iter().sum::<usize>(), 300);
    assert!(per_minute.iter().all(|count| (58..=62).contains(count)), "{per_minute:?}");
}

#[test]
fn expiry_outranks_an_interim_that_is_due_too() {
    let rig = Rig::active();
    let accounting = settings().accounting;
    let due = |second| {
        let binding = &rig.world.sessions[rig.ann];
        let timeouts = Timeouts {
            binding,
            is_asking: false,
            interims_wait_until: at(0),
            accounting: &accounting,
            sources: &rig.world.sources,
            now: at(second),
        };
        Timers::new(at(0)).what_is_due(rig.ann, &timeouts)
    };
    assert_eq!([0, 300, 86_400].map(due), [None, Some(Due::Interim), Some(Due::Expire)]);
}
