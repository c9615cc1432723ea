//! Quotas, and getting a NAS to act on them.

use std::collections::BTreeSet;

use analytics::report::QuotaRecord;

use super::*;

const SOURCES: &str = "source = [
    { name = 'dpi', address = '10.0.0.1' },
    { name = 'bras', address = '10.0.0.2', nas_ip = '192.0.2.12', secret = 'testing123', coa_address = '10.0.0.2:3799', coa_max_rate = 20 },
]
";
const THROTTLE: &str = "exceeded.coa.Filter-Id = 'slow', restored.coa.Filter-Id = 'full'";
const SLOW: &str = "CoA alice a1 slow";
const FULL: &str = "CoA alice a1 full";

fn with_quotas(quotas: &str) -> String {
    ten_minutes("none") + SOURCES + &format!("quota = [{quotas}]\n")
}

fn cap() -> String {
    with_quotas(&format!("{{ name = 'cap', volume = 1000, notify_at = [50, 80], {THROTTLE} }}"))
}

fn throttled(settings: &str) -> Rig {
    let mut rig = with_nas_alice(settings);
    rig.download(A, 1000);
    assert!(rig.wait_for("CoA") < 2);
    assert_eq!(rig.billed(), [SLOW]);
    rig
}

/// What the NAS has been asked, after a few seconds.
fn requests(rig: &mut Rig) -> Vec<String> {
    rig.wait("3s");
    rig.billed().into_iter().filter(|line| line.starts_with("CoA") || line.starts_with("Disconnect")).collect()
}

fn top_up(rig: &mut Rig, octets: u64) {
    rig.command(|engine| engine.top_up(&"alice".parse().unwrap(), None, octets)).unwrap();
}

#[test]
fn a_user_is_counted_across_sessions_and_each_of_them_is_throttled_until_the_next_period() {
    let mut rig = with_nas_alice(&cap());
    rig.nas("Start", "User-Name=alice, Framed-IP-Address=100.64.0.2, Acct-Session-Id=a2");
    rig.download(A, 600);
    rig.upload(B, 399);
    assert_eq!(requests(&mut rig), NOTHING);
    rig.download(B, 1);
    assert_eq!(
        requests(&mut rig).into_iter().collect::<BTreeSet<_>>(),
        [SLOW.into(), "CoA alice a2 slow".into()].into()
    );
    rig.nas("Stop", "User-Name=alice, Framed-IP-Address=100.64.0.2, Acct-Session-Id=a2");
    rig.wait_until(596);
    assert_eq!(requests(&mut rig), NOTHING);
    assert_eq!(requests(&mut rig), [FULL]);

    let events = reports(&mut rig).records::<QuotaRecord>().into_iter().map(|own| (own.event, own.threshold));
    let expected = [("threshold", Some(50)), ("threshold", Some(80)), ("exceeded", None), ("restored", None)];
    assert_eq!(events.collect::<Vec<_>>(), expected.map(|(event, threshold)| (format!("quota.{event}"), threshold)));
}

#[test]
fn a_new_session_is_throttled_before_it_has_traffic() {
    let mut rig = throttled(&cap());
    rig.nas("Stop", ALICE);
    rig.nas("Start", "User-Name=alice, Framed-IP-Address=100.64.0.2, Acct-Session-Id=a2");
    assert_eq!(requests(&mut rig), ["CoA alice a2 slow"]);
}

#[test]
fn a_session_that_may_be_the_next_under_the_same_id_is_throttled_again() {
    let mut rig = throttled(&cap());
    for (second, lasted, expected) in [(30, 29, NOTHING.as_slice()), (200, 100, &[SLOW]), (260, 160, &[])] {
        rig.wait_until(second);
        rig.nas("Interim", &format!("{ALICE}, Acct-Session-Time={lasted}"));
        assert_eq!(requests(&mut rig), expected, "at {second}");
    }
}

#[test]
fn a_session_that_has_ended_only_at_the_gateway_is_restored_at_its_next_record() {
    let mut rig = throttled(&cap());
    rig.act(A, Action::Stop(StopReason::AdminReset)).unwrap();
    top_up(&mut rig, 500);
    assert_eq!(requests(&mut rig), NOTHING);
    rig.crash("1s");
    rig.wait_until(60);
    rig.nas("Interim", &format!("{ALICE}, Acct-Session-Time=59"));
    assert_eq!(requests(&mut rig), [FULL]);
}

#[test]
fn a_session_that_was_given_up_for_its_silence_is_restored_at_its_next_record() {
    let mut rig = throttled(&(cap() + "accounting.binding_timeout = '5m'"));
    rig.wait_until(700);
    assert_eq!((requests(&mut rig), rig.status().sessions.active), (vec![], 0));
    rig.crash("1s");
    rig.wait_until(720);
    rig.nas("Interim", &format!("{ALICE}, Acct-Session-Time=719"));
    assert_eq!(requests(&mut rig), [FULL]);
}

#[test]
fn a_request_names_its_nas_where_the_source_has_several() {
    let mut rig = Rig::new(&cap());
    rig.nas("Start", &format!("{ALICE}, NAS-IP-Address=10.1.0.1, NAS-Identifier=north"));
    rig.download(A, 1000);
    assert_eq!(requests(&mut rig), [SLOW]);
    rig.nas("Start", "User-Name=alice, Framed-IP-Address=100.64.0.2, Acct-Session-Id=a1, NAS-IP-Address=10.1.0.2");
    assert_eq!(requests(&mut rig), ["CoA alice a1 10.1.0.2 slow"]);
    top_up(&mut rig, 500);
    assert_eq!(
        requests(&mut rig).into_iter().collect::<BTreeSet<_>>(),
        ["CoA alice a1 10.1.0.1 north full".into(), "CoA alice a1 10.1.0.2 full".into()].into()
    );
}

#[test]
fn a_top_up_a_larger_package_or_the_end_of_the_quota_restores() {
    let quota = |name, volume| format!("{{ name = '{name}', packages = ['{name}'], volume = {volume}, {THROTTLE} }}");
    let mut rig = with_nas_alice(&with_quotas(&[quota("basic", 1000), quota("gold", 5000)].join(", ")));
    rig.load_plans(&[("alice", "basic", None)]);
    rig.download(A, 1200);
    assert_eq!(requests(&mut rig), [SLOW]);
    top_up(&mut rig, 200);
    assert_eq!(requests(&mut rig), NOTHING);
    top_up(&mut rig, 100);
    assert_eq!(requests(&mut rig), [FULL]);
    rig.download(A, 100);
    assert_eq!(requests(&mut rig), [SLOW]);
    rig.load_plans(&[("alice", "gold", None)]);
    assert_eq!(requests(&mut rig), [FULL]);
    rig.download(A, 3700);
    assert_eq!(requests(&mut rig), [SLOW]);
    rig.reload(&(ten_minutes("none") + SOURCES));
    assert_eq!(requests(&mut rig), [FULL]);
}

#[test]
fn late_flows_count_in_their_own_period_and_throttle_nobody_in_the_next() {
    let mut rig = with_nas_alice(&cap());
    rig.wait_until(610);
    rig.late_download(A, 5000, 30, 20);
    assert_eq!(requests(&mut rig), NOTHING);
    assert_eq!(rig.engine.view().quotas(&A.parse().unwrap()).unwrap()[0].used, 0);
}

#[test]
fn a_crash_forgets_neither_the_usage_nor_a_request_whose_answer_was_lost() {
    let mut rig = with_nas_alice(&cap());
    rig.download(A, 900);
    rig.wait("2s");
    rig.crash("5s");
    rig.peers[0].deaf_to = vec!["CoA"];
    rig.download(A, 100);
    rig.wait("2s");
    assert_eq!(rig.last("CoA").line, SLOW);
    rig.peers[0].deaf_to.clear();
    rig.crash("10m");
    assert_eq!(requests(&mut rig), [FULL]);
}

#[test]
fn a_nas_that_refuses_is_named_and_asked_until_it_obeys() {
    let mut rig = with_nas_alice(&cap());
    rig.peers[0].refuses_coa = true;
    rig.download(A, 1000);
    rig.wait("2m");
    let problem = rig.status().quotas.example.and_then(|session| session.problem);
    assert_eq!(problem.as_deref(), Some("the NAS answers with a NAK"));
    assert!((5..12).contains(&rig.sends("CoA").len()), "{:?}", rig.billed());
    rig.peers[0].refuses_coa = false;
    rig.wait("40s");
    assert_eq!((rig.status().quotas.disobeyed, rig.status().quotas.waiting), (0, 0));
}

#[test]
fn of_several_quotas_the_one_that_still_holds_is_applied_again_after_the_other_is_undone() {
    let daily =
        "{ name = 'daily', volume = 2000, counts = 'download', period = 'day', exceeded.coa.Filter-Id = 'crawl' }";
    let mut rig = throttled(&with_quotas(&format!("{{ name = 'cap', volume = 1000, {THROTTLE} }}, {daily}")));
    rig.upload(A, 5000);
    assert_eq!(requests(&mut rig), NOTHING);
    rig.download(A, 1000);
    assert_eq!(requests(&mut rig), ["CoA alice a1 crawl"]);
    rig.wait_until(599);
    assert_eq!(requests(&mut rig), [FULL, "CoA alice a1 crawl"]);
}

#[test]
fn a_session_that_no_nas_has_announced_is_named_by_its_user_and_address() {
    let mut rig = with_alice(&with_quotas("{ name = 'cap', volume = 1000, exceeded.disconnect = true }"));
    rig.download(A, 1000);
    assert_eq!(requests(&mut rig), ["Disconnect alice 100.64.0.1"]);
}

#[test]
fn requests_go_at_the_nass_pace() {
    let mut rig = Rig::new(&cap());
    for host in 1..=100 {
        rig.nas("Start", &format!("User-Name=alice, Framed-IP-Address=100.64.0.{host}, Acct-Session-Id=a{host}"));
    }
    rig.download(A, 1000);
    rig.wait("10s");
    let times: Vec<u64> = rig.sends("CoA").iter().map(|sent| sent.at).collect();
    assert_eq!(times.len(), 100);
    assert!(times[99] - times[0] > 4500, "{times:?}");
}

#[test]
fn a_shadow_run_has_the_events_and_sends_no_request() {
    let mut rig = with_nas_alice(&(cap() + "billing.shadow = 'detail'"));
    rig.download(A, 1000);
    assert_eq!((requests(&mut rig), rig.status().quotas.exceeded), (vec![], 1));
}
