//! Rules 1, 2 and 6: disk before wire, order, retries and parking.

use engine::{RecordState, Refused};
use radius::{Attributes, Authenticator, Packet, Secret};

use super::*;

fn response(rig: &Rig, line: &str, secret: &str) -> Vec<u8> {
    let request = &rig.sends(line)[0].transmit.packet;
    Packet::new(Code::AccountingResponse, request[1], Attributes::default())
        .encode_reply(Authenticator::of(request), &Secret::new(secret))
        .to_vec()
}

#[test]
fn nothing_is_sent_or_answered_before_its_commit() {
    let mut rig = Rig::new("");
    rig.disk_stalled = true;
    rig.start("alice", B);
    let request = rig.packet(Code::AccountingRequest, &format!("Acct-Status-Type=1, {BOB}"), SECRET);
    assert_eq!(rig.request(engine::Port::Nas, BRAS, &request), None);
    rig.wait("1m");
    assert_eq!(rig.billed(), NOTHING);
    rig.disk_stalled = false;
    assert_eq!(rig.billed(), ["Start alice #1", "Start bob #2"]);
}

#[test]
fn retransmissions_back_off_and_each_new_delay_gets_a_new_identifier() {
    let mut rig = Rig::new("billing.dead_after = '10m'");
    rig.peers[0].mode = Mode::Silent;
    rig.start("alice", A);
    rig.wait("70s");

    let tries = rig.sends("Start");
    for (pair, expected) in tries.windows(2).zip([2000, 4000, 8000, 16_000, 16_000, 16_000]) {
        assert!(
            (expected * 9 / 10..=expected * 11 / 10).contains(&(pair[1].at - pair[0].at)),
            "{} after {}",
            pair[1].at,
            pair[0].at
        );
        assert_ne!(
            (pair[0].transmit.socket, pair[0].transmit.packet[1]),
            (pair[1].transmit.socket, pair[1].transmit.packet[1])
        );
        assert_eq!(
            (pair[1].stamp(), pair[1].number("Acct-Delay-Time")),
            (pair[0].stamp(), (pair[1].at - tries[0].at) / 1000)
        );
    }
    assert_eq!(tries.len(), 7);
}

#[test]
fn an_identical_retransmission_keeps_its_identifier() {
    let mut rig = Rig::new("billing.timeout = '200ms'");
    rig.peers[0].mode = Mode::Silent;
    rig.start("alice", A);
    rig.wait("700ms");
    let tries = rig.sends("Start");
    assert_eq!((tries.len(), &tries[1].transmit, &tries[2].transmit), (3, &tries[0].transmit, &tries[0].transmit));
}

#[test]
fn an_identifier_is_not_used_again_while_others_have_rested_longer_and_the_sockets_are_a_fixed_pool() {
    let mut rig = with_alice("");
    for _ in 0..3000 {
        rig.act(A, Action::Interim).unwrap();
    }
    let used: Vec<(u8, u8)> = rig.sent.iter().map(|sent| (sent.transmit.socket, sent.transmit.packet[1])).collect();
    assert_eq!(used.iter().collect::<std::collections::HashSet<_>>().len(), 8 * 256);
    assert_eq!(used[..900], used[2048..2948]);
}

#[test]
fn a_forged_reply_is_counted_and_acknowledges_nothing() {
    let mut rig = with_alice("");
    rig.download(A, 50);
    rig.peers[0].mode = Mode::Silent;
    rig.act(A, STOP).unwrap();
    let stop = rig.last("Stop").clone();
    for forged in [response(&rig, "Stop", "guessed"), response(&rig, "Start", SECRET), vec![5, 0, 0]] {
        rig.reply(&stop, &forged);
    }
    assert_eq!((rig.books().as_str(), rig.status().servers[0].bad_replies), ("seen 50 = pending 50", 3));
    rig.reply(&stop, &response(&rig, "Stop", SECRET));
    assert_eq!(rig.books(), "seen 50 = acknowledged 50");
}

#[test]
fn a_late_answer_counts_but_the_next_record_waits_for_the_try_in_flight() {
    let mut rig = Rig::new("");
    rig.peers[0].mode = Mode::Silent;
    rig.start("alice", A);
    rig.act(A, STOP).unwrap();
    rig.wait("3s");
    let first = rig.sends("Start")[0].clone();
    rig.reply(&first, &response(&rig, "Start", SECRET));
    assert_eq!((rig.sends("Start").len(), rig.sends("Stop").len()), (2, 0));
    rig.wait("4s");
    assert_eq!((rig.sends("Start").len(), rig.sends("Stop").len()), (2, 1));
}

#[test]
fn in_an_outage_a_newer_record_replaces_a_waiting_interim_and_all_drains_in_order() {
    let mut rig = Rig::new("accounting.interim_interval = '60s'");
    rig.peers[0].mode = Mode::Closed;
    rig.start("alice", A);
    for _ in 0..100 {
        rig.download(A, 10);
        rig.wait("1m");
    }
    assert_eq!((rig.status().outbox.waiting, rig.status().outbox.parked), (2, 0));
    rig.act(A, STOP).unwrap();
    rig.start("bob", A);
    rig.peers[0].mode = Mode::Up;
    rig.wait("6s");

    assert_eq!(rig.billed(), ["Start alice #1", "Stop alice #1 0/1000 admin_reset", "Start bob #2"]);
    assert_eq!((rig.last("Start alice").stamp(), rig.last("Start alice").number("Acct-Delay-Time") / 100), (10, 60));
}

#[test]
fn the_window_and_the_rate_limit_hold() {
    let server = "billing.server = [{ address = '10.0.1.1:1813', secret = 'testing123', max_rate = 50, window = 7 }]";
    let mut rig = Rig::new(server);
    let addresses: Vec<String> = (0..200).map(|number| format!("100.64.0.{number}")).collect();
    rig.peers[0].mode = Mode::Silent;
    rig.load_list(&addresses.iter().map(|address| ("many", address.as_str())).collect::<Vec<_>>(), false).unwrap();
    let mut most = 0;
    for _ in 0..100 {
        rig.wait("100ms");
        most = most.max(rig.status().servers[0].in_flight);
    }
    assert_eq!(most, 5, "two are kept for kinds of record that billing may still take");

    rig.peers[0].mode = Mode::Up;
    rig.wait("30s");
    let times: Vec<u64> = rig.sends("Start").iter().map(|sent| sent.at).collect();
    assert_eq!(rig.billed().len(), 200);
    assert!(times.windows(52).all(|window| window[51] - window[0] >= 1000));
}

/// Billing takes alice and refuses all of mallory's records.
fn with_parked_stop() -> Rig {
    let mut rig = with_alice("");
    rig.peers[0].deaf_to = vec!["mallory"];
    rig.start("mallory", B);
    rig.download(B, 900);
    rig.act(B, STOP).unwrap();
    for _ in 0..12 {
        rig.act(A, Action::Interim).unwrap();
        rig.wait("10s");
    }
    rig.billed();
    assert_eq!(
        rig.outbox().iter().map(|record| (record.kind.as_str(), record.state)).collect::<Vec<_>>(),
        [("Start", RecordState::Parked), ("Stop", RecordState::Parked)]
    );
    rig
}

#[test]
fn a_refused_record_is_parked_after_five_tries_and_blocks_only_itself() {
    let mut rig = with_parked_stop();
    assert_eq!(rig.sends("Start mallory").len(), 5, "a Start is not sent again once its Stop has been");
    rig.start("carol", B);
    assert_eq!(rig.billed(), ["Start carol #3"]);

    rig.wait("2h");
    let tries: Vec<u64> = rig.sends("Stop mallory").iter().map(|sent| sent.at / 1000).collect();
    assert!(tries.windows(2).rev().take(10).all(|pair| (270..=330).contains(&(pair[1] - pair[0]))), "{tries:?}");
    assert_eq!(crate::cli::output::word(rig.status().servers[0].state), "alive");
    assert_eq!(rig.books(), "seen 900 = pending 900");
}

#[test]
fn a_parked_stop_outlives_a_crash_and_its_acknowledgement_drops_the_parked_start() {
    let mut rig = with_parked_stop();
    rig.crash("1s");
    assert_eq!(rig.billed(), ["Stop alice #1 0/0 source_reboot", "On flowtally", "Start alice #3"]);
    rig.peers[0].deaf_to.clear();
    rig.command(|engine| engine.retry_records(None)).unwrap();
    assert_eq!(rig.billed(), ["Stop mallory #2 0/900 admin_reset"]);
    assert_eq!((rig.outbox().len(), rig.books().as_str()), (0, "seen 900 = acknowledged 900"));
}

#[test]
fn after_a_crash_a_parked_start_waits_until_the_rest_of_its_session_is_read_in() {
    let mut rig = with_alice("limits.records_in_memory = 2\naccounting.on_off = false");
    rig.peers[0].deaf_to = vec!["mallory"];
    rig.start("mallory", B);
    for _ in 0..12 {
        rig.act(A, Action::Interim).unwrap();
        rig.wait("10s");
    }
    assert_eq!(rig.status().outbox.parked, 1);
    rig.peers[0].mode = Mode::Closed;
    (0..5).for_each(|_| _ = rig.act(A, Action::Restart).unwrap());
    rig.act(B, STOP).unwrap();
    rig.billed();
    rig.crash("1s");
    (rig.peers[0].mode, rig.peers[0].deaf_to) = (Mode::Up, Vec::new());
    rig.wait("5s");
    let own: Vec<String> = rig.billed().into_iter().filter(|line| line.contains("mallory")).collect();
    assert_eq!(own, ["Stop mallory #2 0/0 admin_reset"]);
}

#[test]
fn an_operator_can_drop_a_parked_record_and_no_other() {
    let mut rig = with_parked_stop();
    rig.peers[0].mode = Mode::Silent;
    rig.act(A, Action::Interim).unwrap();
    let [_, stop, interim] = rig.outbox().iter().map(|record| record.id).collect::<Vec<_>>()[..] else { panic!() };
    let mut drop = |seq| rig.command(|engine| engine.drop_record(seq)).map(|view| view.kind);
    assert_eq!(drop(interim), Err(Refused::NotParked(interim)));
    assert_eq!(drop(stop), Ok("Stop".into()));
    assert_eq!((rig.outbox().len(), rig.books().as_str()), (1, "seen 900 = dropped 900"));
}

#[test]
fn a_refused_start_does_not_suppress_the_rest_of_its_session() {
    let mut rig = with_alice("");
    rig.peers[0].deaf_to = vec!["Start bob"];
    rig.start("bob", B);
    rig.download(B, 70);
    rig.act(B, STOP).unwrap();
    rig.act(A, Action::Interim).unwrap();
    rig.wait("1m");
    assert_eq!(rig.billed(), ["Interim alice #1 0/0", "Stop bob #2 0/70 admin_reset"]);
    assert_eq!(rig.outbox().len(), 0);
}

#[test]
fn an_answer_to_status_server_parks_nothing() {
    let mut rig = with_alice(TWO_SERVERS);
    rig.peers.iter_mut().for_each(|peer| peer.mode = Mode::DatabaseDown);
    rig.act(A, STOP).unwrap();
    rig.wait("1h");
    assert_eq!((rig.status().outbox.waiting, rig.status().outbox.parked, rig.status().servers[0].in_use), (1, 0, true));
}

#[test]
fn bad_records_do_not_hold_a_barrier_for_ever_and_their_stop_is_tried_again_ahead_of_what_follows() {
    let mut rig = with_alice("");
    rig.download(A, 40);
    rig.wait("2s");
    rig.peers[0].deaf_to = vec!["Stop alice"];
    rig.crash("1s");
    rig.wait_for("On");
    let on = rig.sent.iter().rposition(|sent| sent.taken).unwrap();
    rig.wait("1m");
    assert_eq!(
        (rig.sent[on + 1].line.as_str(), rig.sent[on + 1].at - rig.sent[on].at),
        ("Stop alice #1 0/40 source_reboot", 0)
    );
    assert_eq!(rig.billed(), ["On flowtally", "Start alice #2"]);
    assert_eq!((rig.status().outbox.parked, rig.books().as_str()), (1, "seen 40 = pending 40"));
}

#[test]
fn an_unanswered_barrier_is_probed_by_the_record_after_it_and_dropped_after_five_more_tries() {
    let mut rig = Rig::cold("");
    rig.peers[0].deaf_to = vec!["On "];
    rig.start("alice", A);
    rig.download(A, 8);
    rig.wait_for("Start");
    let before = rig.sends("On").len();
    rig.wait("2m");
    assert_eq!(rig.billed(), ["Start alice #1", "Stop alice #1 0/8 suspended", "Start alice #2"]);
    assert_eq!((rig.sends("On").len() - before, rig.status().outbox.barriers_dropped, rig.outbox().len()), (5, 1, 0));
}

#[test]
fn bad_records_that_fill_the_memory_do_not_hide_a_good_one_on_disk() {
    let mut rig = Rig::new("limits.records_in_memory = 8");
    rig.peers[0].deaf_to = vec!["mallory"];
    (10..30).for_each(|host| rig.start("mallory", &format!("100.64.0.{host}")));
    rig.start("alice", A);
    assert!(rig.wait_for("Start alice") < 120);
}

#[test]
fn a_backlog_longer_than_memory_waits_on_disk_and_keeps_its_order_through_a_crash() {
    let mut rig = Rig::new("limits.records_in_memory = 4\naccounting = { on_off = false, interim_interval = '60s' }");
    rig.peers[0].mode = Mode::Closed;
    let mut expected = Vec::new();
    for number in 1..=30 {
        rig.start("alice", A);
        rig.download(A, number);
        rig.wait("3m");
        rig.act(A, STOP).unwrap();
        expected.extend([format!("Start alice #{number}"), format!("Stop alice #{number} 0/{number} admin_reset")]);
    }
    assert_eq!((rig.outbox().len(), rig.status().outbox.waiting), (4, 60));
    rig.crash("1s");
    rig.peers[0].mode = Mode::Up;
    rig.wait("5s");
    assert_eq!(rig.billed(), expected);
}

#[test]
fn a_refused_barrier_behind_a_refused_stop_holds_up_nobody() {
    for settings in ["", TWO_SERVERS] {
        let mut rig = with_alice(settings);
        rig.start("bob", B);
        rig.billed();
        rig.peers.iter_mut().for_each(|peer| peer.deaf_to = vec!["alice", "On "]);
        rig.crash("5s");
        assert!(rig.wait_for("Start bob") < 300);
        rig.wait("10m");
        assert_eq!((rig.status().outbox.waiting, rig.status().outbox.barriers_dropped), (0, 1));
    }
}
