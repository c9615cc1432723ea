use std::net::SocketAddr;
use std::time::Duration;

use types::Time;

use super::*;

const LEASE: Duration = Duration::from_secs(5);

fn at(millis: u64) -> Time {
    Time::from_millis(1_000_000 + millis)
}

/// The nodes are in the order of their seniority, each with whether it is ready.
fn seen(holder: Option<i64>, has_expired: bool, nodes: &[(i64, bool)]) -> Observation {
    let node = |&(id, is_ready): &(i64, bool)| NodeState {
        id: NodeId(id),
        name: id.to_string(),
        silent_for: Duration::ZERO,
        is_ready,
        taken: None,
    };
    let nodes = nodes.iter().map(node).collect();
    Observation { epoch: 1, holder: holder.map(NodeId), has_expired, nodes, ..Observation::default() }
}

/// How long after the lease is first seen to be free the node asks for it.
fn wait(member: &mut Member, seen: &Observation) -> u64 {
    (0..20_000).step_by(250).find(|millis| member.handle_observation(seen, at(*millis), at(*millis))).unwrap()
}

fn receive(uncommitted: &mut UncommittedDatagrams, number: u64, millis: u64) -> bool {
    uncommitted.keep(Fingerprint(number), SocketAddr::from(([10, 0, 0, 1], 2055)), &[0; 840], at(millis))
}

fn digest(received: u64, named: &[u64]) -> Digest {
    Digest { received: at(received), named: named.iter().copied().map(Fingerprint).collect() }
}

fn applied(uncommitted: &mut UncommittedDatagrams, millis: u64) -> Vec<u64> {
    let mut numbers = Vec::new();
    uncommitted.become_active(at(millis));
    while !uncommitted.apply(2, |datagram| numbers.push(datagram.fingerprint.0)) {}
    numbers
}

#[test]
fn the_holder_counts_from_before_it_asked_and_falls_silent_before_the_lease_ends() {
    let mut member = Member::new(NodeId(1), LEASE);
    assert!(!member.handle_observation(&seen(Some(1), false, &[(1, true)]), at(0), at(3000)));
    assert_eq!(
        [(1, 3999), (1, 4000), (2, 3000)].map(|(epoch, now)| member.may_send(epoch, at(now))),
        [true, false, false]
    );
}

#[test]
fn a_standby_expects_the_lease_while_the_holder_misses_a_quarter_of_it() {
    let mut member = Member::new(NodeId(2), LEASE);
    let expects = [(0, 1), (1249, 1), (1250, 1), (1500, 2)].map(|(millis, renewals)| {
        let seen = Observation { renewals, ..seen(Some(1), false, &[(1, true), (2, true)]) };
        member.handle_observation(&seen, at(millis), at(millis));
        member.expects_to_be_active()
    });
    assert_eq!(expects, [false, false, true, false]);
}

#[test]
fn the_successor_goes_first_then_the_senior_and_last_one_that_is_not_ready() {
    let waits = |seen: Observation| [2, 3].map(|id| wait(&mut Member::new(NodeId(id), LEASE), &seen));
    let all = [(1, true), (2, true), (3, true)];
    assert_eq!(waits(seen(Some(1), true, &all)), [0, 7500]);
    assert_eq!(waits(Observation { successor: Some(NodeId(3)), ..seen(None, false, &all) }), [5000, 0]);
    assert_eq!(waits(seen(Some(1), true, &[(1, true), (2, false), (3, true)])), [7500, 0]);
    assert_eq!(waits(seen(Some(1), true, &[(1, true), (2, false), (3, false)])), [0, 0]);
}

#[test]
fn after_an_outage_of_the_database_the_holder_gets_a_lease_to_come_back() {
    let mut member = Member::new(NodeId(2), LEASE);
    member.handle_failure();
    assert_eq!(wait(&mut member, &seen(Some(1), true, &[(1, true), (2, true)])), 5000);
}

#[test]
fn a_new_term_applies_exactly_what_no_digest_names_whichever_came_first() {
    let mut uncommitted = UncommittedDatagrams::new(1 << 20);
    assert_eq!([1, 2, 3, 3, 4].map(|number| receive(&mut uncommitted, number, 0)), [true, true, true, false, true]);
    uncommitted.confirm(&digest(0, &[2, 5]), at(1));
    assert_eq!([2, 5, 6].map(|number| receive(&mut uncommitted, number, 2)), [false, false, true]);
    assert_eq!((applied(&mut uncommitted, 3), uncommitted.dropped), (vec![1, 3, 4, 6], 0));
}

#[test]
fn the_oldest_datagrams_give_way_at_the_bound_and_are_counted() {
    let mut uncommitted = UncommittedDatagrams::new(3000);
    (1..=5).for_each(|number| assert!(receive(&mut uncommitted, number, 0)));
    assert_eq!((applied(&mut uncommitted, 1), uncommitted.dropped, uncommitted.size()), (vec![3, 4, 5], 2, (3, 3000)));
}

#[test]
fn datagrams_that_a_commit_may_hold_under_another_fingerprint_or_in_a_lost_digest_are_not_applied() {
    let mut uncommitted = UncommittedDatagrams::new(1 << 20);
    (1..=8).for_each(|number| assert!(receive(&mut uncommitted, number, 0)));
    uncommitted.confirm(&digest(5000, &[100, 101, 102, 103]), at(5000));
    receive(&mut uncommitted, 9, 6000);
    assert_eq!(
        (uncommitted.mismatched_exporters().count(), applied(&mut uncommitted, 7000), uncommitted.dropped),
        (1, vec![9], 8)
    );

    let mut uncommitted = UncommittedDatagrams::new(1 << 20);
    receive(&mut uncommitted, 1, 0);
    uncommitted.lose_track(at(10));
    receive(&mut uncommitted, 2, 5000);
    assert_eq!((applied(&mut uncommitted, 6000), uncommitted.dropped), (vec![2], 1));
}

#[test]
fn an_old_digest_that_is_read_late_casts_no_doubt_on_what_came_after_it() {
    let mut uncommitted = UncommittedDatagrams::new(1 << 20);
    (1..=8).for_each(|number| assert!(receive(&mut uncommitted, number, 1000)));
    uncommitted.confirm(&digest(0, &[100, 101, 102, 103]), at(90_000));
    assert_eq!((applied(&mut uncommitted, 90_000).len(), uncommitted.dropped), (8, 0));
}

#[test]
fn a_fingerprint_stays_the_same_from_release_to_release() {
    let of = |sender: &str| Fingerprint::of(sender.parse().unwrap(), b"datagram");
    assert_eq!([of("10.0.0.1"), of("::ffff:10.0.0.1")], [Fingerprint(0x5269_6278_db9b_3e7d); 2]);
    assert_ne!(of("10.0.0.1"), of("10.0.0.2"));
}

#[test]
fn groups_overlap_only_where_both_would_bill_the_same_traffic_or_share_a_nas_address() {
    let claims = |nas: u8, address: &str, network: &str| Claims {
        nas_ips: vec![[192, 0, 2, nas].into()],
        sources: vec![SourceClaim {
            name: "r".into(),
            address: address.parse().unwrap(),
            networks: vec![network.parse().unwrap()],
        }],
    };
    let own = claims(1, "10.0.0.0/24", "100.64.0.0/16");
    for (other, overlaps) in [
        (claims(1, "10.9.0.1/32", "100.65.0.0/16"), true),
        (claims(2, "10.0.0.1/32", "100.64.0.0/10"), true),
        (claims(2, "10.0.0.1/32", "100.65.0.0/16"), false),
        (claims(2, "10.9.0.1/32", "100.64.0.0/16"), false),
    ] {
        assert_eq!([own.overlap(&other).is_some(), other.overlap(&own).is_some()], [overlaps; 2], "{other:?}");
    }
}
