use engine::CommandError;

use super::*;

const FOUR: [(&str, &str); 4] =
    [("a", "100.64.1.1"), ("b", "100.64.1.2"), ("c", "100.64.1.3"), ("d", "100.64.2.0/24 2001:db8:d::/48")];

fn with_four() -> Rig {
    let mut rig = Rig::new("accounting.late_flow_wait = 0");
    rig.load_list(&FOUR, false).unwrap();
    assert_eq!(rig.billed(), ["Start a #1", "Start b #2", "Start c #3", "Start d #4"]);
    rig
}

#[test]
fn a_new_list_changes_only_the_differences() {
    let mut rig = with_four();
    rig.load_list(&[("d", "2001:db8:d::/48 100.64.2.0/24"), FOUR[0], ("x", "100.64.1.2"), ("e", "100.64.1.5")], false)
        .unwrap();
    assert_eq!(rig.billed(), ["Stop b #2 0/0 user_request", "Start e #5", "Start x #6", "Stop c #3 0/0 admin_reset"]);
}

#[test]
fn a_list_that_lacks_most_subscribers_is_refused_unless_forced() {
    let mut rig = with_four();
    assert_eq!(rig.load_list(&FOUR[..1], false), Err(CommandError::ListShrinks { gone: 3, before: 4 }));
    assert_eq!(rig.billed(), NOTHING);
    rig.load_list(&FOUR[..1], true).unwrap();
    assert_eq!(rig.billed().len(), 3);
}

#[test]
fn renumbering_everybody_removes_nobody() {
    let mut rig = with_four();
    rig.load_list(&[("a", "100.65.0.1"), ("b", "100.65.0.2"), ("c", "100.65.0.3"), ("d", "100.65.0.4")], false)
        .unwrap();
    assert_eq!((rig.billed().len(), rig.status().sessions.active), (8, 4));
}

#[test]
fn a_binding_that_an_operator_stopped_returns_at_the_next_reload() {
    let mut rig = with_four();
    rig.act("user=b", STOP).unwrap();
    rig.download("100.64.1.2", 5);
    rig.load_list(&FOUR, false).unwrap();
    assert_eq!(rig.billed(), ["Stop b #2 0/0 admin_reset", "Start b #5"]);
    assert_eq!(rig.books(), "seen 5 = no_session 5");
}

#[test]
fn a_nas_session_of_the_listed_user_is_left_alone() {
    let mut rig = with_nas_alice("");
    rig.load_list(&[("alice", A)], false).unwrap();
    assert_eq!(rig.billed(), NOTHING);
}

#[test]
fn a_reload_leaves_the_rating_groups_that_billing_has_turned_on() {
    let mut rig = Rig::new("rating_groups = { count = 2, max_subs = 2 }");
    rig.load_list(&[("alice", A)], false).unwrap();
    assert_eq!(rig.dynamic(Code::CoaRequest, "User-Name=alice, VasExperts-Service-Profile=9:RG"), "CoA-ACK");
    rig.load_list(&[("alice", A)], false).unwrap();
    assert!(rig.show(A).unwrap().has_rating_groups);
}

#[test]
fn flows_that_come_while_a_list_is_being_applied_wait_for_their_subscriber() {
    let mut rig = Rig::new("");
    let addresses: Vec<String> = (0..40_000).map(|host| format!("100.64.{}.{}", host / 250, 1 + host % 250)).collect();
    let entries: Vec<(&str, &str)> = addresses.iter().map(|address| (address.as_str(), address.as_str())).collect();
    rig.disk_stalled = true;
    rig.load_list(&entries, false).unwrap();
    assert!(rig.engine.is_applying_list());
    for octets in [100, 20, 3] {
        rig.download(&addresses[39_999], octets);
        rig.wait("100ms");
    }
    assert_eq!(rig.status().books.unbilled[&types::Unbilled::NoSession].0, 0);
}
