use std::fs;

use super::*;
use crate::stories::rig::dhcp::{DhcpRig, KEA_HEADER, mac};

const SHORT_WAIT: &str = "accounting.late_flow_wait = '10s'";

/// The client a has had A since the 20th second, for an hour.
fn with_lease(server: &str, settings: &str) -> DhcpRig {
    let mut rig = DhcpRig::new(server, "", settings);
    if server == "kea" {
        rig.kea_row(A, 'a', 20, 3600)
    } else {
        rig.write_dnsmasq(&[(A, 'a', 3620)])
    }
    assert_eq!(rig.billed_by(21), ["Start a #1"]);
    rig
}

#[test]
fn a_lease_binds_from_its_own_time_and_its_renewal_changes_nothing() {
    let mut rig = DhcpRig::new("kea", "", SHORT_WAIT);
    rig.download(A, 1);
    rig.pass_until(40);
    rig.download(A, 500);
    rig.pass_until(45);
    rig.kea_row(A, 'a', 30, 30);
    assert_eq!(rig.billed_by(46), ["Start a #1"]);
    assert_eq!((rig.last("Start").stamp(), rig.usage(A)), (30, (0, 500)));
    rig.kea_row(A, 'a', 46, 30);
    assert_eq!(rig.billed_by(75), NOTHING);
    assert_eq!(rig.billed_by(90), ["Stop a #1 0/500 session_expired"]);
    assert_eq!((rig.last("Stop").stamp(), rig.books()), (76, "seen 501 = acknowledged 500 + no_session 1".into()));
}

#[test]
fn a_new_client_that_is_read_late_gets_its_flows_and_late_ones_go_to_the_one_before() {
    for wait in ["0s", "10s"] {
        let mut rig = with_lease("kea", &format!("accounting.late_flow_wait = '{wait}'"));
        rig.download(A, 100);
        rig.pass_until(50);
        rig.late_download(A, 4000, 20, 0);
        rig.pass_until(52);
        rig.kea_row(A, 'b', 40, 3600);
        rig.pass_until(53);
        rig.late_download(A, 30, 20, 15);
        rig.wait("2s");
        assert_eq!(rig.usage(A), (0, 2000));
        rig.shut_down();
        let of_a = rig.sends("Stop 02:00:00:00:00:0a");
        assert_eq!(of_a.iter().map(|stop| stop.number("Acct-Input-Octets")).sum::<u64>(), 2130, "{wait}");
    }
}

#[test]
fn an_address_that_passes_between_two_readings_does_so_when_the_file_was_written() {
    for (server, is_released) in [("kea", false), ("kea", true), ("dnsmasq", false), ("dnsmasq", true)] {
        let mut rig = with_lease(server, SHORT_WAIT);
        rig.pass_until(30);
        rig.wait("20ms");
        rig.download(A, 1);
        rig.wait("20ms");
        match (server, is_released) {
            ("kea", true) => rig.kea_row(A, 'a', 20, 0),
            ("dnsmasq", true) => {
                rig.write_dnsmasq(&[]);
                rig.poll();
            }
            _ => {}
        }
        rig.wait("20ms");
        if server == "kea" {
            rig.kea_row(A, 'b', 30, 3600)
        } else {
            rig.write_dnsmasq(&[(A, 'b', 3630)])
        }
        rig.wait("20ms");
        rig.download(A, 600);
        let billed = rig.billed_by(45);
        assert_eq!(billed, ["Stop a #1 0/1 user_request", "Start b #2"], "{server}, {is_released}");
        assert_eq!(rig.usage(A), (0, 600), "{server}, {is_released}");
    }
}

#[test]
fn a_release_ends_a_lease_when_it_is_read_and_what_follows_is_nobodys() {
    let mut rig = with_lease("kea", SHORT_WAIT);
    rig.pass_until(30);
    rig.kea_row(A, 'a', 20, 0);
    rig.pass_until(35);
    rig.late_download(A, 70, 10, 6);
    rig.download(A, 5);
    assert_eq!(rig.billed_by(45), ["Stop a #1 0/70 user_request"]);
    assert_eq!((rig.last("Stop").stamp(), rig.books()), (30, "seen 75 = acknowledged 70 + no_session 5".into()));
}

#[test]
fn keas_clean_up_ends_nothing_but_a_release_just_before_it_is_not_missed() {
    let mut rig = with_lease("kea", SHORT_WAIT);
    rig.kea_row(B, 'b', 21, 3600);
    assert_eq!(rig.billed_by(23), ["Start b #2"]);
    let first_row: String = fs::read_to_string(rig.path("")).unwrap().split_inclusive('\n').take(2).collect();
    rig.kea_row(B, 'b', 21, 0);
    fs::rename(rig.path(""), rig.path(".1")).unwrap();
    fs::write(rig.path(".completed"), &first_row).unwrap();
    fs::remove_file(rig.path(".1")).unwrap();
    rig.pass_until(30);
    fs::write(rig.path(""), KEA_HEADER).unwrap();
    rig.pass_until(31);
    fs::rename(rig.path(".completed"), rig.path(".2")).unwrap();
    rig.kea_row("100.64.0.3", 'c', 31, 3600);
    assert_eq!(rig.billed_by(60), ["Start c #3", "Stop b #2 0/0 user_request"]);
    rig.crash_until(70, |_| ());
    rig.pass_until(90);
    assert_eq!(rig.status().sessions.active, 2);
}

#[test]
fn a_file_that_is_missing_emptied_or_cut_ends_no_session() {
    for server in ["kea", "dnsmasq"] {
        let mut rig = with_lease(server, SHORT_WAIT);
        if server == "kea" {
            rig.kea_row(B, 'b', 21, 60)
        } else {
            rig.write_dnsmasq(&[(A, 'a', 3620), (B, 'b', 81)])
        }
        assert_eq!(rig.billed_by(23), ["Start b #2"]);
        let whole = fs::read_to_string(rig.path("")).unwrap();
        fs::write(rig.path(""), "").unwrap();
        rig.pass_until(50);
        fs::write(rig.path(""), &whole[..whole.len() - 9]).unwrap();
        rig.pass_until(90);
        fs::remove_file(rig.path("")).unwrap();
        assert_eq!(rig.billed_by(110), NOTHING, "{server}");

        // It was renewed where we could not see it.
        fs::write(rig.path(""), whole).unwrap();
        if server == "kea" {
            rig.kea_row(B, 'b', 60, 600)
        } else {
            rig.write_dnsmasq(&[(A, 'a', 3620), (B, 'b', 660)])
        }
        assert_eq!(rig.billed_by(130), NOTHING, "{server}");
    }
}

#[test]
fn a_lease_of_dnsmasqs_binds_from_the_last_reading_without_it_and_ends_when_it_has_stayed_away() {
    let mut rig = with_lease("dnsmasq", SHORT_WAIT);
    rig.download(B, 1);
    rig.pass_until(30);
    rig.write_dnsmasq(&[]);
    rig.pass_until(32);
    rig.download(B, 600);
    rig.wait("1s");
    rig.write_dnsmasq(&[(A, 'a', 3620), (B, 'b', 3630)]);
    assert_eq!((rig.billed_by(50), rig.usage(B)), (vec!["Start b #2".into()], (0, 600)));
    rig.download(A, 80);
    rig.pass_until(60);
    rig.write_dnsmasq(&[(B, 'b', 3630)]);
    rig.pass_until(63);
    rig.download(A, 2);
    assert_eq!(rig.billed_by(80), ["Stop a #1 0/80 user_request"]);
    assert_eq!(rig.last("Stop").stamp(), 60);
}

#[test]
fn what_has_changed_while_the_gateway_was_down_is_caught_up() {
    let mut rig = with_lease("kea", "accounting = { late_flow_wait = '10s', on_off = false }");
    let others = [("100.64.0.3", 'c'), ("100.64.0.4", 'd'), (B, 'b')];
    for (address, client) in others {
        rig.kea_row(address, client, 21, 3600);
    }
    assert_eq!(rig.billed_by(30), ["Start c #2", "Start d #3", "Start b #4"]);
    rig.crash_until(200, |rig| {
        // The clean-up has left out d's lease with its release.
        fs::write(rig.path(""), KEA_HEADER).unwrap();
        rig.kea_row(A, 'a', 20, 3600);
        rig.kea_row("100.64.0.3", 'c', 21, 3600);
        rig.kea_row(B, 'b', 21, 0);
        rig.kea_row(A, 'e', 100, 3600);
        rig.kea_row(A, 'f', 150, 3600);
    });
    for (octets, ago) in [(1, 110), (20, 70), (300, 10)] {
        rig.late_download(A, octets, ago, ago);
    }
    let mut billed = rig.billed_by(230);
    billed.sort();
    let stops = ["a #1 0/1", "b #4 0/0", "d #3 0/0", "e #5 0/20"].map(|stop| format!("Stop {stop} user_request"));
    assert_eq!(billed, [&["Start e #5".into(), "Start f #6".into()], &stops[..]].concat());
    assert_eq!((rig.usage(A), rig.status().sessions.active), ((0, 300), 2));
}

#[test]
fn the_list_names_a_clients_user_and_package_from_when_it_says_so() {
    let mut rig = with_lease("kea", SHORT_WAIT);
    rig.download(A, 10);
    rig.pass_until(30);
    rig.list("user,dhcp_id,package\nalice,0200.0000.000A,basic\n");
    assert_eq!(rig.billed_by(45), ["Stop a #1 0/10 user_request", "Start alice #2"]);
    rig.list("user,dhcp_id,package\nalice,02-00-00-00-00-0a,gold\n");
    rig.download(A, 200);
    assert_eq!((rig.billed_by(50), rig.show(A).unwrap().package), (vec![], Some("gold".into())));
    rig.crash_until(60, |_| ());
    assert_eq!(rig.billed_by(70), ["Stop alice #2 0/200 source_reboot", "On flowtally", "Start alice #3"]);
}

#[test]
fn an_ignored_client_is_billed_from_its_leases_time_once_the_list_has_it() {
    let mut rig = DhcpRig::new("kea", "unknown = 'ignore'", SHORT_WAIT);
    rig.kea_row(A, 'a', 20, 3600);
    rig.pass_until(25);
    rig.download(A, 900);
    assert_eq!(rig.billed_by(30), NOTHING);
    rig.list(&format!("user,dhcp_id\nalice,{}\n", mac('a')));
    assert_eq!(rig.billed_by(32), ["Start alice #1"]);
    rig.list("user,dhcp_id\n");
    assert_eq!(rig.billed_by(50), ["Stop alice #1 0/900 user_request"]);
}

#[test]
fn billing_may_name_an_unknown_client() {
    let mut rig = DhcpRig::new("kea", "unknown = 'authorize'", SHORT_WAIT);
    rig.peers[0].users.insert("02:00:00:00:00:0a", "User-Name=alice");
    rig.kea_row(A, 'a', 20, 3600);
    assert_eq!(rig.billed_by(22), ["Access a #1", "Start alice #1"]);
    rig.kea_row(A, 'a', 22, 3600);
    rig.download(A, 6);
    rig.pass_until(24);
    rig.kea_row(A, 'a', 22, 0);
    assert_eq!(rig.billed_by(40), ["Stop alice #1 0/6 user_request"]);
}

#[test]
fn the_list_a_command_and_a_nas_go_before_a_lease_which_comes_back_after_them() {
    let mut rig = DhcpRig::new("kea", "", "accounting.late_flow_wait = 0");
    rig.list(&format!("user,ip,dhcp_id\nstatic,{B},\nfirm,100.64.1.0/24,\nguest,,{}\n", mac('d')));
    rig.start("manual", "100.64.0.3");
    rig.billed();
    for (address, client) in [(A, 'a'), (B, 'b'), ("100.64.0.3", 'c'), ("100.64.1.4", 'd'), ("100.64.1.5", 'e')] {
        rig.kea_row(address, client, 20, 3600);
    }
    assert_eq!(rig.billed_by(25), ["Start a #4", "Start guest #5"]);

    rig.nas("Start", ALICE);
    rig.kea_row(A, 'a', 25, 3600);
    assert_eq!(rig.billed_by(30), ["Stop a #4 0/0 user_request", "Start alice #6"]);
    rig.nas("Stop", ALICE);
    rig.pass_until(35);
    rig.download(A, 44);
    rig.kea_row(A, 'a', 35, 3600);
    assert_eq!(rig.billed_by(40), ["Stop alice #6 0/0 unspecified", "Start a #7"]);
    assert_eq!(rig.usage(A), (0, 44));

    rig.list(&format!("user,ip,dhcp_id\nfirm,100.64.1.0/24,\nguest,,{}\nnew,{A},\n", mac('d')));
    let mut billed = rig.billed_by(45);
    billed.sort();
    assert_eq!(billed, ["Start b #9", "Start new #8", "Stop a #7 0/44 user_request", "Stop static #1 0/0 admin_reset"]);
}

#[test]
fn a_lease_takes_over_from_a_first_flow_with_its_usage() {
    let mut rig = DhcpRig::new("kea", "", "subscribers.on_first_flow = 'start'\naccounting.late_flow_wait = 0");
    rig.pass_until(25);
    rig.download(A, 700);
    rig.pass_until(28);
    rig.kea_row(A, 'a', 24, 3600);
    assert_eq!(rig.billed_by(30), ["Start 100.64.0.1 #1", "Stop 100.64.0.1 #1 0/0 user_request", "Start a #2"]);
    assert_eq!(rig.usage(A), (0, 700));
}

#[test]
fn a_wall_clock_that_jumps_ahead_expires_no_lease() {
    for server in ["kea", "dnsmasq"] {
        let mut rig = with_lease(server, SHORT_WAIT);
        rig.now.unix_millis += 400 * 86_400_000;
        let whole = fs::read(rig.path("")).unwrap();
        fs::write(rig.path(".new"), whole).unwrap();
        fs::rename(rig.path(".new"), rig.path("")).unwrap();
        assert_eq!(rig.billed_by(60), NOTHING);
    }
}

#[test]
fn a_router_that_accounts_for_its_own_leases_gets_its_users_from_the_list() {
    let lease = "User-Name=02:00:00:00:00:0A, Framed-IP-Address=100.64.0.1, Acct-Session-Id=l1";
    let mut rig = DhcpRig::new("kea", "", "accounting.late_flow_wait = 0");
    rig.nas("Start", lease);
    rig.download(A, 1);
    rig.list(&format!("user,dhcp_id,package\nalice,{},basic\n", mac('a')));
    for second in [30, 40] {
        rig.pass_until(second);
        rig.nas("Interim", &format!("{lease}, Acct-Session-Time={}", second - 20));
        rig.pass_until(second + 5);
        rig.download(A, 200);
    }
    assert_eq!(rig.billed_by(50), ["Start A #1", "Stop A #1 0/1 change_session_id", "Start alice #2"]);
    rig.list(&format!("user,dhcp_id,package\nalice,{},gold\n", mac('a')));
    assert_eq!((rig.usage("alice"), rig.show(A).unwrap().package), ((0, 400), Some("gold".into())));
}
