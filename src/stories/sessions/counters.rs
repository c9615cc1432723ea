//! Batches of counters from a DPI.

use engine::BatchOutcome;

use super::*;

const GROUPS: &str = "rating_groups = { count = 8, max_subs = 8, default = true }";

fn feed(rig: &mut Rig, head: &str, counters: &str) -> Result<BatchOutcome, String> {
    let batch = serde_json::from_str(&format!(r#"{{"source": "dpi", {head}, "counters": [{counters}]}}"#)).unwrap();
    rig.command(|engine| engine.add_counters(&batch)).map_err(|error| error.to_string())
}

fn total(rig: &mut Rig, time: u64, octets: u64) {
    let counters =
        format!(r#"{{"address": "{A}", "rating_groups": [{{"group": 3, "download": {{"octets": {octets}}}}}]}}"#);
    feed(rig, &format!(r#""id": "{time}", "kind": "total", "time": {time}"#), &counters).unwrap();
}

#[test]
fn a_batch_counts_once_however_often_it_is_sent_and_across_a_crash() {
    let mut rig = with_alice(&format!("accounting.on_off = false\n{GROUPS}"));
    let counters = r#"{"address": "100.64.0.1", "upload": {"octets": 10, "packets": 1}, "download": {"octets": 500},
                       "rating_groups": [{"group": 7, "download": {"octets": 200}}]},
                      {"address": "100.64.0.2", "upload": {"octets": 3}}, {"address": "192.0.2.9", "upload": {"octets": 4}}"#;
    let first = feed(&mut rig, r#""id": "1""#, counters).unwrap();
    assert_eq!((first.duplicate, first.counted, first.outside_networks), (false, 2, 1));
    rig.crash("1s");
    assert!(feed(&mut rig, r#""id": "1", "delay": 30"#, counters).unwrap().duplicate);
    assert_eq!(
        feed(&mut rig, r#""id": "1""#, "").unwrap_err(),
        "the batch id \"1\" was used before for other counters; give each batch its own id"
    );
    rig.act(A, STOP).unwrap();
    assert_eq!(rig.billed(), ["Groups alice #1 0:10/300 7:0/200", "Stop alice #1 10/500 admin_reset"]);
    assert_eq!(rig.books(), "seen 513 = acknowledged 510 + no_session 3");
}

#[test]
fn running_totals_bill_their_growth_ignore_older_readings_and_split_at_a_reboot() {
    let mut rig = with_alice(GROUPS);
    for (time, octets) in [(100, 5000), (160, 5100), (130, 5050), (220, 5120), (280, 3)] {
        total(&mut rig, time, octets);
    }
    assert_eq!(rig.billed(), ["Groups alice #1 3:0/120", "Stop alice #1 0/120 source_reboot", "Start alice #2"]);
    assert_eq!(rig.usage(A), (0, 3));
}

#[test]
fn a_first_total_is_billed_if_its_counter_began_while_the_gateway_listened() {
    let mut rig = with_alice("");
    feed(
        &mut rig,
        r#""id": "1", "kind": "total", "time": 1000, "since": 995"#,
        r#"{"address": "100.64.0.1", "upload": {"octets": 70}}"#,
    )
    .unwrap();
    assert_eq!(rig.usage(A), (70, 0));
}

#[test]
fn a_bad_batch_is_refused_whole_and_may_be_sent_again_corrected() {
    let mut rig = with_alice(GROUPS);
    let good = r#"{"address": "100.64.0.1", "upload": {"octets": 1}}"#;
    for (bad, cause) in [
        (r#"{"address": "100.64.0.300"}"#, "\"100.64.0.300\" is not an address"),
        (r#"{"address": "100.64.0.1", "rating_groups": [{"group": 8}]}"#, "there is no rating group 8"),
        (
            r#"{"address": "100.64.0.1", "upload": {"octets": 1}, "rating_groups": [{"group": 1, "upload": {"octets": 2}}]}"#,
            "its rating groups hold more",
        ),
    ] {
        assert!(
            feed(&mut rig, r#""id": "1""#, &format!("{good}, {bad}"))
                .unwrap_err()
                .starts_with(&format!("counters[1]: {cause}"))
        );
    }
    feed(&mut rig, r#""id": "1""#, good).unwrap();
    assert_eq!(rig.usage(A), (1, 0));
}

#[test]
fn counters_for_a_prefix_go_to_its_holder_and_not_to_that_of_its_first_address() {
    let mut rig = Rig::new("");
    rig.start("office", "100.64.1.0/28");
    rig.start("host", "100.64.1.0");
    let batch = r#"{"id": "1", "source": "dpi", "counters": [{"address": "100.64.1.0/28", "upload": {"octets": 55}}]}"#;
    rig.command(|engine| engine.add_counters(&serde_json::from_str(batch).unwrap())).unwrap();
    assert_eq!((rig.usage("user=office"), rig.usage("user=host")), ((55, 0), (0, 0)));
}
