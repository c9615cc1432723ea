//! Billing periods: which one usage belongs to, and what billing is told at their boundaries.

use super::*;

/// Alice has 1,000 octets well before the boundary at 600, a flow of 900 with a third after it, and 50 later.
fn across_the_boundary(boundary: &str) -> Rig {
    let mut rig = with_alice(&ten_minutes(boundary));
    rig.download(A, 1000);
    rig.wait_until(620);
    rig.late_download(A, 900, 40, 10);
    rig.download(A, 50);
    rig
}

#[test]
fn a_flow_is_divided_at_the_boundary_and_what_comes_after_the_closing_goes_into_the_open_period() {
    let mut rig = across_the_boundary("none");
    assert_eq!(statements(&mut rig), ["alice 0-600 1600 open", "alice 600-1200 350 open"]);
    rig.wait_until(689);
    rig.late_download(A, 7, 100, 90);
    rig.wait_until(691);
    rig.late_download(A, 20, 100, 95);
    assert_eq!(statements(&mut rig), ["alice 0-600 1607", "alice 600-1200 370 open"]);
    assert_eq!(rig.billed(), NOTHING);
}

#[test]
fn a_split_stops_and_starts_the_session_at_the_boundary_once_late_flows_are_in() {
    let mut rig = across_the_boundary("split");
    rig.wait_until(689);
    assert_eq!(rig.billed(), NOTHING);
    rig.wait_until(691);
    assert_eq!(rig.billed(), ["Stop alice #1 0/1600 change_session_id", "Start alice #2"]);
    assert_eq!([rig.last("Stop").stamp(), rig.last("Start").stamp()], [600, 600]);
    assert_eq!(rig.last("Stop").number("Acct-Session-Time"), 589);
    rig.act(A, STOP).unwrap();
    assert_eq!(rig.billed(), ["Stop alice #2 0/350 admin_reset"]);
    assert_eq!(statements(&mut rig), ["alice 0-600 1600", "alice 600-1200 350 open"]);
    assert_eq!(rig.books(), "seen 1950 = acknowledged 1950");
}

#[test]
fn a_session_that_stops_while_the_boundary_is_open_is_split_first() {
    let mut rig = across_the_boundary("split");
    rig.act(A, STOP).unwrap();
    assert_eq!(
        rig.billed(),
        ["Stop alice #1 0/1600 change_session_id", "Start alice #2", "Stop alice #2 0/350 admin_reset"]
    );
}

#[test]
fn usage_from_before_the_boundary_is_not_put_into_a_row_that_begins_after_it() {
    let mut rig = across_the_boundary("split");
    rig.act(A, Action::Restart).unwrap();
    rig.billed();
    rig.late_download(A, 80, 60, 50);
    rig.wait_until(700);
    assert_eq!(rig.billed(), ["Start alice #4", "Stop alice #4 0/80 unspecified"]);
    assert_eq!((rig.last("Stop").stamp(), rig.usage(A)), (599, (0, 0)));
    assert_eq!(statements(&mut rig), ["alice 0-600 1680", "alice 600-1200 350 open"]);
}

#[test]
fn the_boundarys_interim_is_not_replaced_and_no_counter_falls() {
    let mut rig = across_the_boundary("interim");
    rig.peers[0].mode = Mode::Silent;
    rig.act(A, Action::Interim).unwrap();
    rig.wait_until(700);
    rig.download(A, 5);
    rig.act(A, Action::Interim).unwrap();
    rig.download(A, 5);
    rig.act(A, Action::Interim).unwrap();
    rig.peers[0].mode = Mode::Up;
    rig.wait("5m");
    assert_eq!(rig.billed(), ["Interim alice #1 0/1600", "Interim alice #1 0/1960"]);
    assert_eq!(rig.last("Interim alice #1 0/1600").stamp(), 600);
}

#[test]
fn a_gateway_that_is_down_at_the_boundary_closes_the_period_with_what_it_had_and_names_the_gap() {
    let mut rig = with_alice(&(ten_minutes("split") + "accounting.on_off = false"));
    rig.download(A, 1000);
    rig.wait_until(500);
    rig.crash("15m");
    rig.download(A, 30);
    rig.wait("5s");
    let split = [
        "Stop alice #1 0/1000 change_session_id",
        "Start alice #2",
        "Stop alice #2 0/0 change_session_id",
        "Start alice #3",
    ];
    assert_eq!(rig.billed(), split);
    assert_eq!(rig.sends("Stop").iter().map(|stop| stop.stamp()).collect::<Vec<_>>(), [600, 1200]);
    assert_eq!(statements(&mut rig), ["alice 0-600 1000", "alice 1200-1800 30 open"]);
    let gaps = reports(&mut rig).records::<StatementRecord>().remove(0).gaps;
    assert_eq!(gaps.iter().map(|gap| gap.cause.as_str()).collect::<Vec<_>>(), ["down"]);
}

#[test]
fn a_crash_while_the_boundary_is_open_keeps_each_side() {
    let mut rig = across_the_boundary("none");
    rig.wait("2s");
    rig.crash("10s");
    rig.wait("5s");
    rig.late_download(A, 11, 50, 45);
    rig.wait_until(700);
    assert_eq!(statements(&mut rig), ["alice 0-600 1611", "alice 600-1200 350 open"]);
}

#[test]
fn a_nass_counters_are_divided_by_the_time_between_its_records() {
    let mut rig = with_nas_alice(&(ten_minutes("none") + NAS_COUNTS));
    rig.wait_until(540);
    rig.nas("Interim", &format!("{ALICE}, Acct-Session-Time=529, Acct-Input-Octets=1000, Acct-Output-Octets=0"));
    rig.wait_until(640);
    rig.nas("Interim", &format!("{ALICE}, Acct-Session-Time=629, Acct-Input-Octets=2000, Acct-Output-Octets=0"));
    rig.wait_until(700);
    assert_eq!(statements(&mut rig), ["alice 0-600 1600", "alice 600-1200 400 open"]);
}

#[test]
fn a_billing_day_splits_only_its_own_subscribers() {
    let mut rig = with_alice("reports = { enabled = true, time_zone = 'UTC' }\nbilling_period.boundary = 'split'");
    rig.start("bob", B);
    rig.load_plans(&[("alice", "", Some(16))]);
    rig.download(A, 1000);
    rig.download(B, 2000);
    rig.billed();
    rig.wait("17h");
    assert_eq!(rig.billed(), ["Stop alice #1 0/1000 change_session_id", "Start alice #3"]);
    assert_eq!(statements(&mut rig), ["alice -2620800-57600 1000", "bob -1238400-1440000 2000 open"]);
}

#[test]
fn a_change_of_package_leaves_earlier_usage_under_the_earlier_one() {
    let mut rig = with_nas_alice(&ten_minutes("none"));
    for (package, octets) in [("basic", 1000), ("gold", 20)] {
        rig.load_plans(&[("alice", package, None)]);
        rig.download(A, octets);
    }
    rig.wait_until(700);
    let reports = reports(&mut rig);
    let expected = [(Some("basic".into()), 1000), (Some("gold".into()), 20)];
    let packages = reports.records::<StatementRecord>().remove(0).packages;
    assert_eq!(packages.into_iter().map(|own| (own.package, own.download_octets)).collect::<Vec<_>>(), expected);
    let usage = reports.records::<UsageRecord>();
    assert_eq!(usage.into_iter().map(|own| (own.package, own.download_octets)).collect::<Vec<_>>(), expected);
}

#[test]
fn the_boundarys_records_go_at_the_servers_pace() {
    let server = "billing.server = [{ address = '10.0.1.1:1813', secret = 'testing123', max_rate = 50 }]";
    let mut rig = Rig::new(&(ten_minutes("interim") + server));
    let entries: Vec<(String, String)> =
        (0..500).map(|host| (format!("u{host}"), format!("100.64.{}.{}", host / 250, host % 250 + 1))).collect();
    rig.load_list(&entries.iter().map(|(user, address)| (user.as_str(), address.as_str())).collect::<Vec<_>>(), false)
        .unwrap();
    rig.wait_until(720);
    let times: Vec<u64> = rig.sends("Interim").iter().map(|sent| sent.at).collect();
    assert_eq!(times.len(), 500);
    assert!(times[499] - times[0] > 9000, "{times:?}");
}

#[test]
fn records_behind_a_boundarys_interim_that_billing_ignores_hold_up_nobody_and_follow_it_in_order() {
    let mut rig = across_the_boundary("interim");
    rig.reload(&(ten_minutes("interim") + "limits.records_in_memory = 2"));
    rig.peers[0].deaf_to = vec!["Interim alice"];
    rig.start("bob", B);
    for _ in 0..40 {
        rig.download(A, 1);
        rig.act(A, Action::Interim).unwrap();
        rig.act(B, Action::Restart).unwrap();
        rig.wait("20s");
    }
    assert_eq!((rig.status().outbox.waiting, rig.status().outbox.parked), (0, 3));
    rig.billed();
    rig.peers[0].deaf_to.clear();
    rig.command(|engine| engine.retry_records(None)).unwrap();
    rig.wait("10s");
    assert_eq!(rig.billed(), ["Interim alice #1 0/1600", "Interim alice #1 0/1979", "Interim alice #1 0/1990"]);
}

#[test]
fn a_parked_boundary_interim_is_followed_only_once_its_answer_is_committed() {
    let mut rig = across_the_boundary("interim");
    rig.peers[0].deaf_to = vec!["Interim alice"];
    rig.start("bob", B);
    for _ in 0..40 {
        rig.download(A, 1);
        rig.act(B, Action::Restart).unwrap();
        rig.wait("20s");
    }
    rig.billed();
    rig.peers[0].deaf_to.clear();
    rig.disk_stalled = true;
    rig.wait("6m");
    // A crash now would send it again, after any later one.
    assert_eq!(rig.billed(), ["Interim alice #1 0/1600"]);
    rig.disk_stalled = false;
    assert_eq!(rig.billed()[0], "Interim alice #1 0/1979");
}
