//! A source restarts, or falls silent.

use engine::Port;
use storage::store::Store;

use super::*;

/// Alice came by the BRAS, bob by an operator in the BRAS's name, and carol by the DPI's first flow.
fn with_three(settings: &str) -> Rig {
    let mut rig =
        with_nas_alice(&format!("subscribers.on_first_flow = 'start'\naccounting.late_flow_wait = 0\n{settings}"));
    rig.start_with("bob", B, StartRequest { source: Some("bras".into()), ..StartRequest::default() }).unwrap();
    [(A, 100), (B, 20), ("100.64.0.3", 3)].into_iter().for_each(|(address, octets)| rig.download(address, octets));
    rig.wait("5s");
    rig.billed();
    rig
}

#[test]
fn a_sources_on_ends_its_own_bindings_splits_the_operators_and_touches_no_others() {
    let mut rig = with_three("");
    rig.nas("On", "");
    assert_eq!(
        rig.billed(),
        ["Stop alice #1 0/100 fastdpi_acct_on", "Stop bob #2 0/20 fastdpi_acct_on", "On bras", "Start bob #4"]
    );
    assert_eq!((rig.usage("100.64.0.3"), rig.last("On").get("NAS-IP-Address")), ((0, 3), "192.0.2.12"));
    assert_eq!(rig.last("Start").stamp(), rig.last("On").stamp() + 1);
}

#[test]
fn without_source_session_stop_only_the_barrier_goes_and_the_rest_is_unreported() {
    let mut rig = with_three("accounting.source_session_stop = false");
    rig.act(A, Action::Interim).unwrap();
    rig.download(A, 4000);
    assert_eq!(rig.command(|engine| engine.switch_source("bras", false)), Ok(2));
    assert_eq!(rig.billed(), ["Interim alice #1 0/100", "Off bras", "Start bob #4"]);
    assert_eq!(rig.books(), "seen 4123 = acknowledged 100 + pending 3 + unreported 4020");
}

#[test]
fn a_source_that_shares_its_nas_address_gets_stops_in_place_of_its_barrier() {
    let sources = "source = [{ name = 'dpi', address = '10.0.0.1', nas_ip = '192.0.2.12' },
                             { name = 'bras', address = '10.0.0.2', nas_ip = '192.0.2.12', secret = 'testing123' }]";
    let mut rig = with_three(&format!("accounting.source_session_stop = false\n{sources}"));
    rig.nas("Off", "");
    assert_eq!(
        rig.billed(),
        ["Stop alice #1 0/100 fastdpi_acct_on", "Stop bob #2 0/20 fastdpi_acct_on", "Start bob #4"]
    );
}

#[test]
fn a_sources_unanswered_barrier_holds_up_no_other_source() {
    let mut rig = with_three("");
    rig.peers[0].deaf_to = vec!["On bras"];
    rig.nas("On", "");
    rig.act("100.64.0.3", Action::Interim).unwrap();
    assert_eq!(rig.billed()[2..], ["Interim 100.64.0.3 #3 0/3"]);
}

#[test]
fn a_retransmitted_on_does_not_end_the_sessions_that_began_after_it() {
    let mut rig = Rig::new("");
    rig.nas("On", "");
    rig.nas("Start", ALICE);
    rig.wait("3s");
    rig.nas("On", "Acct-Delay-Time=3");
    assert_eq!(rig.billed(), ["On bras", "Start alice #1"]);
}

const IDLE: &str = "accounting = { idle_timeout = '10m', source_silence = '1m', binding_timeout = '1h' }";

#[test]
fn idle_timers_pause_while_no_source_is_heard_and_go_on_where_they_stood() {
    let mut rig = with_alice(IDLE);
    rig.download(A, 1);
    rig.wait("30m");
    for _ in 0..17 {
        rig.download("203.0.113.1", 1);
        rig.wait("30s");
    }
    assert_eq!(rig.billed(), NOTHING);
    rig.download("203.0.113.1", 1);
    assert_eq!(rig.wait_for("Stop alice"), 31);
}

#[test]
fn the_pause_lasts_at_most_binding_timeout() {
    let mut rig = with_alice(IDLE);
    rig.download(A, 1);
    assert_eq!(rig.wait_for("Stop alice") / 60, 70);
}

#[test]
fn a_silent_source_pauses_its_own_subscribers_only_if_it_serves_several() {
    for (addresses, stopped) in [(&[A][..], 2), (&[A, B], 0)] {
        let mut rig = with_alice(IDLE);
        rig.start("bob", B);
        addresses.iter().for_each(|address| rig.download(address, 1));
        for _ in 0..40 {
            rig.flow(BRAS, record(OUTSIDE, "203.0.113.1", 1, 1));
            rig.wait("30s");
        }
        assert_eq!(rig.sends("Stop").len(), stopped);
    }
}

/// Settings in which the BRAS is the only source, under this name.
fn bras_named(name: &str) -> String {
    format!("accounting.late_flow_wait = 0\nsource = [{{ name = '{name}', address = '{BRAS}', secret = '{SECRET}' }}]")
}

#[test]
fn a_renamed_source_keeps_its_sessions_even_under_the_name_of_one_that_has_left() {
    let mut rig = with_nas_alice("");
    for name in ["edge", "dpi"] {
        rig.reload(&bras_named(name));
        assert_eq!(rig.engine.view().left_behind(), []);
    }
    rig.nas("Stop", ALICE);
    assert_eq!(rig.billed(), ["Stop alice #1 0/0 unspecified"]);
}

#[test]
fn a_source_that_is_renamed_between_two_runs_keeps_its_sessions() {
    let mut rig = with_nas_alice(&bras_named("bras"));
    rig.config.engine.sources[0].name = "edge".into();
    rig.config.routes.clear();
    rig.crash("1s");
    rig.wait("10s");
    rig.billed();
    rig.nas("Stop", ALICE);
    assert_eq!(rig.billed(), ["Stop alice #2 0/0 unspecified"]);
}

#[test]
fn the_bindings_of_a_removed_source_are_counted_once() {
    let mut rig = with_three("");
    let only_dpi = "source = [{ name = 'dpi', address = '10.0.0.1' }]";
    rig.reload(only_dpi);
    assert_eq!(rig.engine.view().left_behind(), [("bras".to_string(), 2)]);
    rig.reload(only_dpi);
    assert_eq!(rig.engine.view().left_behind(), []);
}

#[test]
fn a_large_sources_on_is_worked_through_in_steps_and_answered_when_it_is_all_on_disk() {
    let mut rig = Rig::new("accounting.late_flow_wait = 0");
    rig.start("other", "100.65.0.1");
    for number in 0..4500 {
        let start = format!(
            "Acct-Status-Type=1, Acct-Session-Id=s{number}, Framed-IP-Address=100.64.{}.{}",
            number / 250,
            number % 250
        );
        let datagram = rig.packet(Code::AccountingRequest, &start, SECRET);
        rig.hand_in(Port::Nas, BRAS, &datagram);
    }
    rig.wait("10s");
    rig.billed();

    // The Start reuses an id and an address of the last boot.
    for text in [
        "Acct-Status-Type=7",
        "Acct-Status-Type=1, User-Name=next, Acct-Session-Id=s4499, Framed-IP-Address=100.64.17.249",
    ] {
        let datagram = rig.packet(Code::AccountingRequest, text, SECRET);
        rig.hand_in(Port::Nas, BRAS, &datagram);
    }
    let mut steps = Vec::new();
    while rig.status().sessions.active > 2 {
        rig.engine.handle_timeout();
        let commit = rig.engine.poll_commit().unwrap();
        rig.engine.handle_committed(rig.store.commit(&commit).unwrap());
        steps.push((rig.status().sessions.active, std::iter::from_fn(|| rig.engine.poll_answer()).count()));
        rig.engine.commit_soon();
    }
    assert_eq!(steps, [(2453, 0), (405, 0), (2, 2)]);

    rig.wait("10s");
    let billed = rig.billed();
    assert_eq!(billed.iter().filter(|line| line.ends_with("fastdpi_acct_on")).count(), 4500);
    assert_eq!(billed[4500..], ["On bras", "Start next #4502"]);
}
