//! Rule 8: at each bound the refusal is quick, clear and in the books.

use engine::CommandError;
use flow::testing::Message;

use super::*;

#[test]
fn past_the_sessions_limit_a_command_is_refused_and_first_flows_are_booked() {
    let mut rig = with_alice("limits.sessions = 2\nsubscribers.on_first_flow = 'start'");
    rig.download("100.64.0.7", 1);
    rig.upload(B, 20);
    rig.upload("100.64.0.3", 300);
    assert_eq!(
        rig.start_with("x", "100.64.0.4", StartRequest::default()).unwrap_err(),
        CommandError::Full("limits.sessions")
    );
    assert_eq!(rig.books(), "seen 321 = pending 20 + limit 301");
}

#[test]
fn at_the_backlogs_limit_no_session_starts_and_every_session_still_gets_its_stop() {
    let mut rig = with_alice("limits.backlog = 2");
    rig.peers[0].mode = Mode::Closed;
    rig.start("bob", B);
    rig.start("carol", "100.64.0.3");
    assert_eq!(
        rig.start_with("x", "100.64.0.4", StartRequest::default()).unwrap_err(),
        CommandError::Full("limits.backlog")
    );
    rig.download(A, 1);
    rig.act(A, Action::Restart).unwrap();
    rig.download(A, 20);
    rig.wait("2s");
    rig.peers[0].mode = Mode::Up;
    rig.wait("10s");
    rig.download(A, 300);
    rig.wait("2s");
    assert_eq!(rig.books(), "seen 321 = acknowledged 1 + pending 300 + limit 20");
}

#[test]
fn a_scan_of_an_ipv6_32_does_not_push_out_a_paying_subscriber() {
    for policy in ["ignore", "start"] {
        let mut rig =
            Rig::new(&format!("limits = {{ meters = 100, sessions = 50 }}\nsubscribers.on_first_flow = '{policy}'"));
        rig.start("alice", "2001:db8:ffff::/48");
        for round in 0..200 {
            let scan: Vec<_> =
                (0..20).map(|step| record("2001:2::9", &format!("2001:db8:{round:x}:{step:x}::1"), 60, 1)).collect();
            rig.export(DPI, &Message::ipfix(1000 + round).flows(300, &scan).build());
            rig.download(&format!("2001:db8:ffff:{round:x}::1"), 1000);
        }
        rig.start("bob", "2001:db8:fffe::/64");
        rig.download("2001:db8:fffe::1", 7);
        assert_eq!([rig.usage("user=alice"), rig.usage("user=bob")], [(0, 200_000), (0, 7)]);
        assert!(rig.status().meters <= 100 + 26, "{} meters", rig.status().meters);
    }
}

#[test]
fn past_the_exporters_limit_a_new_one_is_refused_until_an_old_one_is_stale() {
    let mut rig = with_alice("limits.exporters = 2\nsource = [{ name = 'all', address = '10.0.0.0/8' }]");
    for host in 1..=3 {
        rig.flow(&format!("10.0.0.{host}"), record(&format!("198.51.100.{host}"), A, 10, 1));
    }
    assert_eq!((rig.usage(A), rig.ingest.counts().refused), ((0, 20), 1));
    rig.wait("61m");
    rig.flow("10.0.0.3", record(OUTSIDE, A, 10, 1));
    assert_eq!(rig.usage(A), (0, 30));
}

#[test]
fn a_running_total_whose_baseline_had_to_go_is_not_billed_twice() {
    let mut rig = with_alice("limits.baselines = 1");
    let began = u64::from(flow::testing::EXPORTED) * 1000;
    let report = |rig: &mut Rig, port: u64, octets: u64, seconds: u64| {
        let [source, destination, ..] = &record(OUTSIDE, A, 0, 0)[..] else { panic!() };
        let fields = vec![
            source.clone(),
            destination.clone(),
            number(7, 2, port),
            number(85, 8, octets),
            number(152, 8, began),
            number(153, 8, began + seconds * 1000),
        ];
        rig.export(
            DPI,
            &Message::ipfix(seconds as u32).exported((began / 1000 + seconds) as u32).flows(256, &[fields]).build(),
        );
        rig.wait("1s");
    };
    report(&mut rig, 1, 100, 1);
    report(&mut rig, 2, 20, 2);
    report(&mut rig, 1, 150, 3);
    assert_eq!(rig.books(), "seen 270 = pending 120 + limit 150");
}

#[test]
fn a_session_counter_never_wraps() {
    let mut rig = with_alice("source = [{ name = 'dpi', address = '10.0.0.1', max_flow_rate = '18000Pbit/s' }]");
    for _ in 0..3 {
        rig.download(A, u64::MAX / 2);
        rig.wait("2s");
    }
    assert_eq!(rig.usage(A), (0, u64::MAX - 1));
    assert!(rig.books().ends_with(&format!("+ limit {}", u64::MAX / 2)));
}
