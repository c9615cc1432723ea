//! What the engine remembers for `explain`.

use engine::{Authorization, Explanation, RecordState};
use types::{Octets, Unbilled};

use super::*;

fn explain(rig: &mut Rig, key: &str) -> Explanation {
    rig.wait("2s");
    rig.command(|engine| engine.view().explain(&key.parse().unwrap()))
}

fn unbilled(story: &Explanation) -> Vec<(Unbilled, Octets)> {
    story.addresses[0].unbilled.clone().into_iter().collect()
}

#[test]
fn an_address_has_its_earlier_holder_and_what_was_not_billed() {
    let mut rig = with_nas_alice("accounting.late_flow_wait = '10s'");
    rig.wait("60s");
    rig.nas("Stop", ALICE);
    rig.wait("30s");
    rig.late_download(A, 300, 50, 40);
    rig.wait("2s");
    rig.late_download(A, 20, 1, 0);
    rig.download(B, 7);

    let story = explain(&mut rig, A);
    assert_eq!(unbilled(&story), [(Unbilled::NoSession, Octets(20))]);
    let [earlier] = &story.addresses[0].earlier_holders[..] else { panic!("{story:?}") };
    assert_eq!(
        (&*earlier.user, earlier.session_id.as_deref()),
        ("alice", Some(rig.last("Stop").get("Acct-Session-Id")))
    );
    assert_eq!(earlier.stop_acknowledged.map(|at| at.as_second() - earlier.until.as_second()), Some(11));
    assert_eq!(explain(&mut rig, "user=alice").addresses[0].address, A);
    assert!(!explain(&mut rig, OUTSIDE).addresses[0].in_networks);
}

#[test]
fn a_rejected_subscriber_has_the_answer_and_the_octets() {
    let mut rig = Rig::new("subscribers.on_first_flow = 'authorize'");
    rig.download(A, 100);
    rig.wait("2s");
    rig.download(A, 11);
    let story = explain(&mut rig, A);
    assert_eq!(story.bindings[0].authorization, Authorization::Rejected);
    assert_eq!(unbilled(&story), [(Unbilled::Rejected, Octets(111))]);
}

#[test]
fn a_session_has_what_billing_acknowledged_and_what_waits() {
    let mut rig = with_authorized_alice("", "Class=gold");
    rig.download(A, 100);
    rig.act(A, Action::Interim).unwrap();
    let answered = explain(&mut rig, A).bindings[0].last_acknowledged.unwrap();
    rig.peers[0].mode = Mode::Silent;
    rig.download(A, 11);
    rig.act(A, Action::Interim).unwrap();

    let Explanation { bindings, outbox, .. } = explain(&mut rig, "user=alice");
    assert_eq!((bindings[0].authorization, bindings[0].session.acknowledged), (Authorization::Accepted, 100));
    assert_eq!(bindings[0].last_acknowledged, Some(answered));
    assert_eq!(outbox.iter().map(|record| record.unacknowledged).collect::<Vec<Octets>>(), [Octets(11)]);
    assert_ne!(outbox[0].state, RecordState::Parked);
}

#[test]
fn showing_listing_and_explaining_start_nothing_and_write_nothing() {
    let mut rig =
        with_alice("store.commit_interval = '60s'\nrating_groups = { count = 4, max_subs = 4, default = true }");
    rig.start("idle", B);
    rig.act(B, Action::Idle).unwrap();
    rig.download(A, 1);
    rig.wait("61s");
    rig.billed();
    rig.download(A, 70);
    rig.download(B, 5);

    let view = rig.engine.view();
    let alice = view.show(&A.parse().unwrap()).unwrap().remove(0);
    assert_eq!((alice.download.octets, alice.rating_groups.unwrap()[0].download.octets), (71, 71));
    assert!(view.show(&B.parse().unwrap()).is_err());
    assert_eq!(view.explain(&B.parse().unwrap()).addresses[0].meter.as_ref().unwrap().download.octets, 5);
    assert_eq!(
        (view.sessions(0, true).0.len(), view.search(&types::Search::new("l"), 0, 9).0.len(), view.unsaved_bindings()),
        (2, 2, 0)
    );
    assert_eq!(rig.billed(), NOTHING);
}
