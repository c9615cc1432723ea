use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use types::{Groups, Name, RatingGroup, SessionId, SourceId, StopReason, Unbilled, Usage};

use super::*;
use crate::nas::NasId;
use crate::portion::Portion;
use crate::session::{HeldAddress, NasDetails, Origin, StopMode};
use crate::testing::{BRAS, BRAS_EXPORTER, World, at, name, net, portion, usage};

const A: &str = "100.64.0.1";
const NAS: NasId = NasId { source: BRAS, number: 0 };
const OTHER_NAS: NasId = NasId { source: BRAS, number: 1 };

fn past(user: &str, from: u64, until: u64) -> PastAssignment {
    PastAssignment {
        user: name(user),
        from: at(from),
        until: at(until),
        last_record: None,
        session: SessionId::default(),
        stop: None,
        exporter: None,
        is_shared: false,
        late_usage: LateUsage::Unbilled(Unbilled::Late),
    }
}

fn held(world: &mut World, user: &str, from: u64, until: u64) {
    world.ownership.past.remember(net(A), past(user, from, until), at(until));
}

/// Who gets how much of a download of 1,000 octets.
fn split_by(world: &World, start: u64, end: u64, reach: Reach<'_>) -> Vec<(ChargeTarget, u64)> {
    let shares = world.ownership.split(&portion(1000, start, end), reach, world.sessions.bindings(), at(end));
    shares.into_iter().map(|share| (share.target, share.portion.usage.download.octets)).collect()
}

fn split(world: &World, start: u64, end: u64, login: Option<&str>) -> Vec<(ChargeTarget, u64)> {
    split_by(world, start, end, Reach::Arrival { login: login.map(name).as_ref() })
}

#[test]
fn the_longest_held_prefix_wins() {
    let mut world = World::default();
    let office = world.bind("office", "100.64.0.0/24", 0);
    let host = world.bind("host", A, 0);
    let holder = |address: &str| world.ownership.holder(net(address).into());
    assert_eq!([holder(A), holder("100.64.0.2"), holder("100.64.1.1")], [Some(host), Some(office), None]);
}

#[test]
fn a_subscriber_is_alone_in_an_ipv6_meter_until_another_has_a_part_of_it() {
    let mut world = World::default();
    let ann = world.bind("ann", "2001:db8::1 2001:db8::3", 0);
    let is_alone = |world: &World| world.ownership.is_alone_in(net("2001:db8::/64"), ann, &world.sessions[ann]);
    assert!(is_alone(&world));
    let bob = world.bind("bob", "2001:db8::2", 0);
    assert!(!is_alone(&world));
    world.ownership.release(net("2001:db8::2"), bob);
    assert!(is_alone(&world));
}

#[test]
fn stored_usage_goes_only_to_a_claim_that_covers_its_time() {
    let mut world = World::default();
    let ann = world.bind("ann", A, 140);
    assert_eq!(
        split_by(&world, 100, 200, Reach::Exact),
        [(ChargeTarget::Nobody, 400), (ChargeTarget::Binding(ann), 600)]
    );
    assert!(split(&world, 100, 200, None).iter().all(|(target, _)| *target == ChargeTarget::Binding(ann)));
}

#[test]
fn the_flows_of_holders_who_no_longer_fit_the_memory_are_late_and_nobody_elses() {
    let mut world = World::default();
    let bob = world.bind("bob", A, 1000);
    for number in 0..20 {
        let gone = PastAssignment {
            late_usage: LateUsage::Unbilled(Unbilled::Rejected),
            ..past("ann", number * 10, number * 10 + 10)
        };
        world.ownership.past.remember(net(A), gone, at(200));
    }
    let target = |second| split(&world, second, second + 1, None).remove(0).0;
    let expected = [
        ChargeTarget::Unbilled(Unbilled::Late),
        ChargeTarget::Unbilled(Unbilled::Rejected),
        ChargeTarget::Binding(bob),
    ];
    assert_eq!([5, 150, 1001].map(target), expected);
}

#[test]
fn between_nases_the_later_session_has_the_address_until_the_other_proves_to_live() {
    let mut world = World::default();
    let bob = world.bind("bob", A, 100);
    let details = NasDetails {
        nas: NAS,
        exporter: BRAS_EXPORTER,
        session_id: name("b"),
        multi_session_id: None,
        passed_on: Default::default(),
        counts_usage: false,
    };
    world.sessions.edit(bob, |binding| binding.details_mut().nas = Some(details));
    let rule = |user: &str, nas, novelty, [previous, alive]: [u64; 2], is_shared| {
        let held = HeldAddress { prefix: net(A), since: at(100), is_shared };
        let rival = Rival { binding: &world.sessions[bob], held, last_record: at(120), holders: 1 };
        NasClaim {
            user: &name(user),
            nas,
            novelty,
            previous: at(previous),
            at: at(alive),
            alive_until: Some(at(alive)),
            is_over: false,
        }
        .against(rival)
    };
    use Novelty::*;
    use Ruling::*;
    assert_eq!(rule("ann", NAS, NewSession, [150, 150], false), Displace);
    assert_eq!(rule("ann", NAS, NewSession, [10, 90], false), Yield);
    assert_eq!(rule("ann", NAS, NewSession, [10, 150], false), Displace);
    assert_eq!(rule("ann", NAS, NewAddress, [10, 150], false), Displace);
    assert_eq!(rule("ann", NAS, Repeated, [10, 90], false), Yield);
    assert_eq!(rule("ann", NAS, Repeated, [10, 150], false), TakeBack);
    assert_eq!(rule("ann", NAS, Repeated, [10, 150], true), Share);
    assert_eq!(rule("ann", OTHER_NAS, Repeated, [10, 150], false), Share);
    assert_eq!(rule("ann", OTHER_NAS, NewSession, [150, 150], false), Displace);
    assert_eq!(rule("ann", OTHER_NAS, NewSession, [110, 150], false), Share);
    assert_eq!(rule("bob", OTHER_NAS, Repeated, [10, 150], false), Yield);
    assert_eq!(rule("bob", OTHER_NAS, Repeated, [4000, 4300], false), Displace);
}

#[test]
fn a_flow_is_split_by_time_between_the_last_holder_nobody_and_the_present_holder() {
    let mut world = World::default();
    held(&mut world, "ann", 0, 110);
    let bob = world.bind("bob", A, 140);
    let expected =
        [(ChargeTarget::Unbilled(Unbilled::Late), 100), (ChargeTarget::Nobody, 300), (ChargeTarget::Binding(bob), 600)];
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
    assert_eq!(world.ownership.past.expire(at(3609), 9), None);
    assert_eq!(world.ownership.past.expire(at(3610), 9), Some((net(A), at(10))));
    assert!(!world.ownership.past.was_held(net(A)));
}

#[test]
fn a_late_stop_shortens_a_known_assignment_and_never_lengthens_it() {
    let mut world = World::default();
    held(&mut world, "ann", 0, 100);
    for until in [60, 80] {
        world.ownership.past.end_by(net(A), &name("ann"), at(until), at(100));
    }
    assert_eq!(world.ownership.past.of(net(A)), [past("ann", 0, 60)]);
}

#[test]
fn a_first_flow_claims_from_the_last_holders_end_and_takes_nothing_from_a_nas() {
    let mut world = World::default();
    let login: Name = name("carol");
    let claim = |world: &World, end| {
        world.ownership.first_flow_claim(&portion(1, 5, end), Some(&login), world.sessions.bindings(), at(end))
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
    assert_eq!(displaced("bob", Some(SourceId(0))), (StopReason::NasSwitch, StopMode::Held(wait)));
    assert_eq!(displaced("bob", None), (StopReason::UserRequest, StopMode::Held(wait)));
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
        let portion = Portion { usage: whole, groups, ..portion(0, start, start + length) };
        let (mut sum, mut group_sum) = (Usage::default(), Usage::default());
        for share in world.ownership.split(&portion, Reach::Arrival { login: None }, world.sessions.bindings(), at(250)) {
            sum += share.portion.usage;
            group_sum += share.portion.groups.get(RatingGroup(7));
        }
        prop_assert_eq!((sum, group_sum), (whole, whole));
    }
}
