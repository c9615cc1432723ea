use super::*;

const GROUPS: &str = r#"
    [rating_groups]
    count = 300
    max_subs = 1
    default = true
    rule = [
        { group = 1, remote_networks = ["203.0.113.0/24"], remote_ports = [443] },
        { group = 2, remote_networks = ["203.0.113.0/24"] },
        { group = 3, protocols = ["udp"], dscp = [46] },
        { group = 4, remote_as = [64500] },
        { group = 5, interfaces = [7] },
        { group = 6, tos = [1] },
    ]
"#;

/// The DPI names each flow's group in field 999.
const NAMED: &str = "source = [{ name = 'dpi', address = '10.0.0.1', fields.rating_group = 999 }]\n";

fn use_groups(rig: &mut Rig, groups: std::ops::Range<u64>) {
    groups.for_each(|group| rig.flow(DPI, [record(OUTSIDE, A, 1, 1), vec![number(999, 2, group)]].concat()));
}

#[test]
fn the_first_rule_that_matches_the_remote_end_chooses_the_group() {
    let mut rig = with_alice(GROUPS);
    for (from, to, octets, fields) in [
        ("203.0.113.5", A, 1, vec![number(7, 2, 443)]),
        (A, "203.0.113.5", 10, vec![number(11, 2, 443)]),
        ("203.0.113.5", A, 2, vec![number(11, 2, 443)]),
        (OUTSIDE, A, 3, vec![number(4, 1, 17), number(5, 1, 184)]),
        (OUTSIDE, A, 4, vec![number(16, 4, 64500)]),
        (A, OUTSIDE, 5, vec![number(14, 4, 7)]),
        (OUTSIDE, A, 6, vec![number(5, 1, 1)]),
        (OUTSIDE, A, 900, vec![number(14, 4, 7), number(17, 4, 64500)]),
    ] {
        rig.flow(DPI, [record(from, to, octets, 1), fields].concat());
    }
    rig.act(A, Action::Interim).unwrap();
    rig.download(A, 99);
    rig.act(A, STOP).unwrap();
    assert_eq!(
        rig.billed(),
        [
            "Interim alice #1 15/916",
            "Groups alice #1 0:0/900 1:10/1 2:0/2 3:0/3 4:0/4 5:5/0 6:0/6",
            "Groups alice #1 0:0/999 1:10/1 2:0/2 3:0/3 4:0/4 5:5/0 6:0/6",
            "Stop alice #1 15/1015 admin_reset",
        ]
    );
    assert_eq!(rig.last("Groups").number("Acct-Input-Octets"), 1015, "a rating-group packet is a whole record");
}

#[test]
fn groups_are_split_by_attribute_count_and_by_bytes() {
    for (max_attributes, expected) in [(200, vec![36, 36, 36, 36, 36, 36, 36, 4]), (4096, vec![78, 78, 78, 22])] {
        let server = format!(
            "billing.server = [{{ address = '10.0.1.1:1813', secret = 'testing123', max_attributes = {max_attributes} }}]\n"
        );
        let mut rig = with_alice(&format!("{server}{NAMED}{GROUPS}"));
        use_groups(&mut rig, 0..256);
        rig.act(A, STOP).unwrap();
        rig.billed();
        let packets = rig.sends("Groups");
        assert_eq!(
            packets.iter().map(|sent| sent.all("VasExperts-Acct-Rating-Group").len()).collect::<Vec<_>>(),
            expected
        );
        assert!(packets.iter().all(|sent| sent.names().len() <= max_attributes && sent.transmit.packet.len() <= 4095));
    }
}

#[test]
fn the_largest_session_still_fits_its_packets() {
    let mut rig = Rig::new(&format!("gateway.nas_id = '{}'\n{}", "i".repeat(253), GROUPS));
    let routes: String = (0..40).map(|number| format!(", Framed-Route=100.100.{}.128/25", 100 + number)).collect();
    let classes = format!(", Class={}", "c".repeat(200)).repeat(12);
    rig.nas(
        "Start",
        &format!("User-Name={}, Framed-IP-Address={A}, Acct-Session-Id=1x{routes}{classes}", "u".repeat(253)),
    );
    rig.download(A, 1);
    rig.act(A, STOP).unwrap();
    assert_eq!(rig.billed().len(), 3);
    assert!(rig.sent.iter().all(|sent| sent.transmit.packet.len() <= 4095));
    assert_eq!((rig.last("Stop").all("Class").len(), rig.last("Stop").all("Framed-Route").len()), (6, 31));
}

/// Billing ignores rating groups. Returns how often a Stop's were sent, and what billing took of alice.
fn stop_with_ignored_groups(final_tries: usize, is_busy: bool) -> (usize, Vec<String>) {
    let mut rig = with_alice(&GROUPS.replace("count =", &format!("final_tries = {final_tries}\ncount =")));
    rig.start("bob", B);
    rig.peers[0].deaf_to = vec!["Groups"];
    rig.download(A, 5);
    rig.act(A, Action::Interim).unwrap();
    rig.wait("1m");
    assert_eq!(rig.sends("Groups").len(), 1, "those after an Interim are sent once");
    rig.act(A, STOP).unwrap();
    for _ in 0..60 {
        if is_busy {
            rig.act(B, Action::Interim).unwrap();
        }
        rig.wait("500ms");
        assert!(!rig.status().servers[0].is_dead());
    }
    assert_eq!(rig.status().outbox.rating_group_packets_lost, 2);
    (rig.sends("Groups").len() - 1, rig.billed().into_iter().filter(|line| line.contains("alice")).skip(1).collect())
}

#[test]
fn rating_groups_that_billing_refuses_are_sent_final_tries_times_and_then_let_the_stop_go() {
    let stop = "Stop alice #1 0/5 admin_reset";
    for final_tries in [1, 3] {
        assert_eq!(stop_with_ignored_groups(final_tries, true), (final_tries, vec![stop.into()]));
        let after_an_interim = vec!["Interim alice #1 0/5".into(), stop.into()];
        assert_eq!(stop_with_ignored_groups(final_tries, false), (2 + final_tries, after_an_interim));
    }
}

#[test]
fn the_groups_before_a_stop_outlast_an_outage_of_any_length() {
    for (mode, tenths) in
        [Mode::Silent, Mode::Closed].into_iter().flat_map(|mode| [5, 15, 30, 70, 200].map(|own| (mode, own)))
    {
        let mut rig = with_alice(GROUPS);
        rig.start("bob", B);
        rig.download(A, 5);
        rig.peers[0].mode = mode;
        rig.act(B, Action::Interim).unwrap();
        rig.wait("400ms");
        rig.act(A, STOP).unwrap();
        rig.wait(&format!("{}ms", tenths * 100));
        rig.peers[0].mode = Mode::Up;
        rig.start("carol", "100.64.0.3");
        rig.wait("30s");
        assert!(rig.billed().contains(&"Groups alice #1 0:0/5".into()), "{mode:?} for {tenths} tenths of a second");
    }
}

#[test]
fn the_groups_before_a_stop_wait_until_a_server_is_alive() {
    let mut rig = with_alice(GROUPS);
    rig.download(A, 5);
    rig.peers[0].mode = Mode::Closed;
    rig.act(A, STOP).unwrap();
    rig.wait("10m");
    rig.crash("1s");
    rig.peers[0].mode = Mode::Up;
    assert_eq!(rig.billed(), ["Groups alice #1 0:0/5", "Stop alice #1 0/5 admin_reset", "On flowtally"]);
}

#[test]
fn a_server_that_comes_back_and_refuses_groups_still_gets_the_stop() {
    let mut rig = with_alice(GROUPS);
    rig.download(A, 5);
    rig.peers[0].mode = Mode::Closed;
    rig.act(A, STOP).unwrap();
    rig.wait("10m");
    (rig.peers[0].mode, rig.peers[0].deaf_to) = (Mode::Up, vec!["Groups"]);
    assert!(rig.wait_for("Stop alice #1 0/5") < 30);
}

#[test]
fn past_max_subs_a_subscriber_has_no_groups_and_is_billed_regardless() {
    let mut rig = with_alice(GROUPS);
    rig.start("bob", B);
    rig.download(B, 8);
    rig.act(A, STOP).unwrap();
    rig.act(B, Action::Restart).unwrap();
    rig.download(B, 3);
    rig.act(B, STOP).unwrap();
    assert_eq!(
        rig.billed(),
        [
            "Start bob #2",
            "Stop alice #1 0/0 admin_reset",
            "Stop bob #2 0/8 change_session_id",
            "Start bob #3",
            "Groups bob #3 0:0/3",
            "Stop bob #3 0/3 admin_reset",
        ]
    );
}

#[test]
fn the_flow_that_starts_a_session_is_in_its_group() {
    let mut rig = Rig::new(&format!("subscribers.on_first_flow = 'start'\n{}", GROUPS));
    rig.flow(DPI, record("203.0.113.5", A, 12, 1));
    rig.act(A, STOP).unwrap();
    assert_eq!(rig.billed()[1], "Groups 100.64.0.1 #1 2:0/12");
}
