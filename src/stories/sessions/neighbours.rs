//! Subscribers whose IPv6 addresses differ, and lie in one meter.

use super::*;

const ANN: &str = "User-Name=ann, Framed-IP-Address=100.64.0.1, Framed-IPv6-Address=2001:db8:5::1, Acct-Session-Id=a";
const BEN: &str = "User-Name=ben, Framed-IP-Address=100.64.0.2, Framed-IPv6-Address=2001:db8:5::2, Acct-Session-Id=b";

fn download_on_each_address(rig: &mut Rig) -> [u64; 2] {
    [(A, 100), (B, 20), ("2001:db8:5::2", 3)].into_iter().for_each(|(address, octets)| rig.download(address, octets));
    ["user=ann", "user=ben"].map(|key| rig.usage(key).1)
}

#[test]
fn each_is_billed_for_its_own_address_even_across_a_restart() {
    let mut rig = Rig::new("");
    rig.start("early", "100.64.0.9");
    rig.nas("Start", ANN);
    // Ben gets the lower slot.
    rig.act("user=early", STOP).unwrap();
    rig.billed();
    rig.nas("Start", BEN);
    assert_eq!(rig.billed(), ["Start ben #3"]);
    assert_eq!(download_on_each_address(&mut rig), [100, 23]);
    rig.crash("1s");
    rig.wait("10s");
    assert_eq!(download_on_each_address(&mut rig), [100, 23]);
}

#[test]
fn a_neighbour_does_not_make_an_older_session_stale() {
    let mut rig = Rig::new("");
    rig.nas("Start", ANN);
    rig.nas("Interim", &format!("{BEN}, Acct-Session-Time=600"));
    assert_eq!(rig.billed(), ["Start ann #1", "Start ben #2"]);
}

#[test]
fn the_rest_of_the_meter_is_billed_again_an_hour_after_the_last_neighbour_has_left() {
    let mut rig = Rig::new("accounting.late_flow_wait = 0");
    [("Start", ANN), ("Start", BEN), ("Stop", ANN), ("Interim", BEN)]
        .into_iter()
        .for_each(|(status, who)| rig.nas(status, who));
    rig.wait("5s");
    rig.download("2001:db8:5::9", 3);
    rig.wait("1h");
    rig.nas("Interim", BEN);
    rig.download("2001:db8:5::9", 40);
    assert_eq!(rig.usage("user=ben"), (0, 40));
}

#[test]
fn an_accept_that_names_a_neighbouring_address_evicts_nobody() {
    let mut rig = Rig::new("");
    rig.nas("Start", ANN);
    rig.peers[0].users.insert("ben", "Framed-IPv6-Address=2001:db8:5::2");
    rig.start_with("ben", B, StartRequest { authorize: true, ..StartRequest::default() }).unwrap();
    rig.billed();
    assert_eq!(download_on_each_address(&mut rig), [100, 23]);
}

#[test]
fn the_holder_of_the_whole_meter_gets_all_but_a_neighbours_own_address() {
    let mut rig = Rig::new("accounting.late_flow_wait = 0");
    rig.nas("Start", ANN);
    rig.billed();
    rig.nas("Start", "User-Name=ben, Framed-IPv6-Prefix=2001:db8:5::/64, Acct-Session-Id=b");
    rig.download("2001:db8:5::1", 3);
    rig.download("2001:db8:5::9", 40);
    assert_eq!(["user=ann", "user=ben"].map(|key| rig.usage(key).1), [3, 40]);
}
