use proptest::collection::vec;
use proptest::prelude::*;
use types::{Groups, RatingGroup, StopReason, Unbilled, Usage};

use super::*;
use crate::session::{Origin, StopMode};
use crate::testing::{BRAS, World, addresses, at, name, net, usage};

const A: &str = "100.64.0.1";

fn held(world: &mut World, user: &str, from: u64, until: u64) {
    let past = PastAssignment {
        user: name(user),
        from: at(from),
        until: at(until),
        session: SessionId::default(),
        stop: None,
        service_off: false,
    };
    world.ownership.remember(net(A), past, at(until));
}

fn portion<'a>(usage: Usage, groups: &'a Groups, start: u64, end: u64, login: Option<&'a Name>) -> Portion<'a> {
    let key = MeterSize(64).key(net(A).addr());
    Portion { key, usage, groups, source: BRAS, start: at(start), end: at(end), login }
}

/// Who gets how much of a download of 1,000 octets.
fn split(world: &World, start: u64, end: u64, login: Option<&str>) -> Vec<(ChargeTarget, u64)> {
    let login = login.map(name);
    let groups = Groups::default();
    let portion = portion(usage(0, 1000), &groups, start, end, login.as_ref());
    let shares = world.ownership.split(&portion, world.sessions.bindings(), at(end));
    shares.into_iter().map(|share| (share.target, share.usage.download.octets)).collect()
}

#[test]
fn the_longest_held_prefix_wins() {
    let mut world = World::default();
    let office = world.bind("office", "100.64.0.0/24", 0);
    let host = world.bind("host", A, 0);
    let holder = |address: &str| world.ownership.holder(MeterSize(64).key(net(address).addr()));
    assert_eq!([holder(A), holder("100.64.0.2"), holder("100.64.1.1")], [Some(host), Some(office), None]);
}

#[test]
fn another_address_in_one_ipv6_meter_is_a_neighbour_and_no_rival() {
    let mut world = World::default();
    let ann = world.bind("ann", "2001:db8::1", 0);
    let bindings = world.sessions.bindings();
    let seen_from =
        |prefix| (world.ownership.rival(net(prefix), bindings), world.ownership.neighbour(net(prefix), bindings));
    assert_eq!([seen_from("2001:db8::2"), seen_from("2001:db8::/64")], [(None, Some(ann)), (Some(ann), None)]);
}

#[test]
fn a_flow_is_split_by_time_between_the_last_holder_nobody_and_the_present_holder() {
    let mut world = World::default();
    held(&mut world, "ann", 0, 110);
    let bob = world.bind("bob", A, 140);
    let expected = [
        (ChargeTarget::Unbilled(Unbilled::Late), 100),
        (ChargeTarget::Unbilled(Unbilled::NoSession), 300),
        (ChargeTarget::Binding(bob), 600),
    ];
    assert_eq!(split(&world, 100, 200, None), expected);
    assert_eq!(split(&world, 100, 200, Some("bob")), [(ChargeTarget::Binding(bob), 1000)]);
}

#[test]
fn a_user_who_comes_back_gets_the_earlier_time_and_the_gap() {
    let mut world = World::default();
    held(&mut world, "ann", 0, 110);
    let ann = world.bind("ann", A, 140);
    assert!(split(&world, 100, 200, None).iter().all(|(target, _)| *target == ChargeTarget::Binding(ann)));
}

#[test]
fn an_earlier_holder_is_forgotten_after_an_hour() {
    let mut world = World::default();
    held(&mut world, "ann", 0, 10);
    assert_eq!(world.ownership.expire(at(3609), 9), None);
    assert_eq!(world.ownership.expire(at(3610), 9), Some(net(A)));
    assert!(!world.ownership.was_held(net(A)));
}

#[test]
fn a_late_stop_shortens_a_known_assignment_and_never_lengthens_it() {
    let mut world = World::default();
    held(&mut world, "ann", 0, 100);
    for until in [60, 80] {
        let stated = PastAssignment { until: at(until), ..world.ownership.last(net(A), at(100)).unwrap().clone() };
        world.ownership.correct(net(A), &stated, world.sessions.bindings(), at(100));
    }
    assert_eq!(world.ownership.past(net(A), at(100)).map(|(_, past)| past.until).collect::<Vec<_>>(), [at(60)]);
}

#[test]
fn a_first_flow_claims_from_the_last_holders_end_and_takes_nothing_from_a_nas() {
    let mut world = World::default();
    let (groups, login) = (Groups::default(), name("carol"));
    let claim = |world: &World, end| {
        world.ownership.first_flow_claim(
            &portion(usage(1, 0), &groups, 5, end, Some(&login)),
            world.sessions.bindings(),
            at(end),
        )
    };
    assert_eq!(claim(&world, 20), FirstFlowClaim::Free { since: at(5) });
    held(&mut world, "ann", 0, 10);
    assert_eq!(
        [claim(&world, 9), claim(&world, 20)],
        [FirstFlowClaim::Nothing, FirstFlowClaim::Free { since: at(10) }]
    );

    let bob = world.bind("bob", A, 0);
    assert_eq!(claim(&world, 20), FirstFlowClaim::Nothing);
    world.sessions.edit(bob, |binding| binding.origin = Origin::FirstFlow);
    assert_eq!(claim(&world, 20), FirstFlowClaim::Replaces(bob));
}

#[test]
fn a_displaced_session_stops_for_a_reason_that_says_who_came_and_waits_only_for_another_user() {
    let mut world = World::default();
    let ann = world.bind("ann", A, 50);
    let wait = Duration::from_secs(90);
    let displaced = |user: &str, nas| Claimant { user: &name(user), nas }.displaces(&world.sessions[ann], wait);
    assert_eq!(displaced("ann", Some(BRAS)), (StopReason::ChangeSessionId, StopMode::AtOnce));
    assert_eq!(displaced("bob", Some(types::SourceId(0))), (StopReason::NasSwitch, StopMode::Held(wait)));
    assert_eq!(displaced("bob", None), (StopReason::UserRequest, StopMode::Held(wait)));

    let is_superseded =
        |began| world.ownership.has_nas_holder_since(&addresses(A), at(began), world.sessions.bindings());
    assert_eq!([49, 50].map(is_superseded), [true, false]);
}

proptest! {
    #![proptest_config(flow::testing::seeded(256))]

    #[test]
    fn the_shares_of_any_flow_add_up_exactly(
        holders in vec((0..3u8, 0..100u64, 0..50u64), 0..6), octets: u64, start in 0..150u64, length in 0..100u64,
    ) {
        let mut world = World::default();
        for (user, from, time) in holders {
            held(&mut world, &user.to_string(), from, from + time);
        }
        let whole = usage(octets / 3, octets / 2);
        let groups = Groups::of(RatingGroup(7), whole);
        let portion = portion(whole, &groups, start, start + length, None);
        let (mut sum, mut group_sum) = (Usage::default(), Usage::default());
        for share in world.ownership.split(&portion, world.sessions.bindings(), at(250)) {
            sum += share.usage;
            group_sum += share.groups.get(RatingGroup(7));
        }
        prop_assert_eq!((sum, group_sum), (whole, whole));
    }
}
