//! Rules by hour, weekday and package, and free rating groups.

use super::*;

fn free_if(conditions: &str) -> String {
    ten_minutes("none") + &format!("rating_groups = {{ free = [5], rule = [{{ group = 5, {conditions} }}] }}\n")
}

#[test]
fn free_hours_stay_out_of_the_totals_without_any_rating_groups_and_a_flow_is_divided_at_their_end() {
    let mut rig = with_alice(&free_if("hours = '23:00-08:05'"));
    rig.download(A, 1000);
    rig.wait_until(330);
    rig.late_download(A, 900, 60, 15);
    rig.act(A, STOP).unwrap();
    assert_eq!(rig.billed(), ["Stop alice #1 0/300 admin_reset"]);
    assert_eq!(rig.books(), "seen 1900 = acknowledged 300 + free 1600");
    assert_eq!(statements(&mut rig), ["alice 0-600 300 free 1600 open"]);
}

#[test]
fn a_rule_holds_on_its_days_for_its_packages() {
    let mut rig = with_alice(&free_if("days = ['sat', 'Sunday'], packages = ['weekend']"));
    rig.start("bob", B);
    rig.load_plans(&[("alice", "weekend", None), ("bob", "basic", None)]);
    // Friday, Saturday, Sunday and Monday.
    for octets in [1, 20, 300, 4000] {
        rig.download(A, octets);
        rig.download(B, octets);
        rig.wait("1d");
    }
    assert_eq!([rig.usage(A), rig.usage(B)], [(0, 4001), (0, 4321)]);
}

#[test]
fn free_traffic_survives_a_crash_and_counts_towards_no_quota() {
    let mut rig = with_alice(
        &(free_if("remote_ports = [53]") + "accounting.on_off = false\nquota = [{ name = 'cap', volume = 500 }]"),
    );
    rig.flow(DPI, [record(OUTSIDE, A, 1000, 1), vec![number(7, 2, 53)]].concat());
    rig.download(A, 40);
    rig.wait("2s");
    rig.crash("1s");
    rig.wait("5s");
    assert_eq!(rig.books(), "seen 1040 = pending 40 + free 1000");
    assert_eq!(rig.engine.view().quotas(&A.parse().unwrap()).unwrap()[0].used, 40);
    assert_eq!(statements(&mut rig), ["alice 0-600 40 free 1000 open"]);
}

#[test]
fn a_nass_counters_have_free_hours_too() {
    let mut rig = with_nas_alice(&(free_if("hours = '08:05-09:00'") + NAS_COUNTS));
    rig.wait_until(200);
    rig.nas("Interim", &format!("{ALICE}, Acct-Session-Time=189, Acct-Input-Octets=1000, Acct-Output-Octets=0"));
    rig.wait_until(600);
    rig.nas("Interim", &format!("{ALICE}, Acct-Session-Time=589, Acct-Input-Octets=5000, Acct-Output-Octets=0"));
    assert_eq!(rig.books(), "seen 5000 = pending 2000 + free 3000");
}
