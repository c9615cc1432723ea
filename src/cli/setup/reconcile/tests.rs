use flow::testing::seeded;
use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::Value;

use super::findings::Outcome;
use super::ledger::{Ending, Reading, Volume};
use super::*;

/// 2027-01-15 08:00:00 UTC. Other times are seconds after it.
const ZERO: u32 = 1_800_000_000;
const HEADER: &str = "acctsessionid,username,nasipaddress,acctstarttime,acctstoptime,acctinputoctets,acctoutputoctets";

fn read(text: impl Into<Vec<u8>>) -> Result<Vec<Session>, String> {
    let mut ledger = Ledger::new(Stamp(0));
    read_text(&text.into(), None, &TimeZone::fixed(jiff::tz::offset(3)), &mut ledger).map(|()| ledger.into_sessions())
}

/// A `detail` file from lines of `status id user second input output`.
fn detail(packets: &str) -> String {
    let packet = |line: &str| {
        let [status, id, user, second, input, output] = line.split_whitespace().collect::<Vec<&str>>()[..] else {
            panic!("{line}")
        };
        let [input, output] = [input, output].map(|text| text.parse::<u64>().unwrap());
        format!(
            "Fri Jan 15 11:00:00 2027\n\tAcct-Status-Type = {status}\n\tAcct-Session-Id = \"{id}\"\n\tUser-Name = \"{user}\"\n\
             \tNAS-IP-Address = 192.0.2.1\n\tAcct-Input-Octets = {}\n\tAcct-Input-Gigawords = {}\n\
             \tAcct-Output-Octets = {}\n\tAcct-Output-Gigawords = {}\n\tAcct-Delay-Time = 5\n\
             \tEvent-Timestamp = \"Jan 15 2027 11:00:00 MSK\"\n\tTimestamp = {}\n\n",
            input as u32,
            input >> 32,
            output as u32,
            output >> 32,
            ZERO + 5 + second.parse::<u32>().unwrap()
        )
    };
    packets.split(';').map(packet).collect()
}

/// A session from second 0 to 100.
fn finished(id: &str, user: &str, input: u64, output: u64) -> String {
    format!("Start {id} {user} 0 0 0; Stop {id} {user} 100 {input} {output}")
}

fn outcome(ours: &[String], billing: &[String], criteria: Criteria) -> Outcome {
    let [ours, billing] = [ours, billing].map(|side| read(detail(&side.join(";"))).unwrap());
    compare(&ours, &billing, &criteria)
}

fn between(from: u32, to: u32) -> Criteria {
    Criteria { from: Stamp(ZERO + from), to: Stamp(ZERO + to), ..Criteria::default() }
}

fn found(outcome: &Outcome) -> Vec<String> {
    let line = |one: Value| format!("{} {}", one["kind"].as_str().unwrap(), one["user"].as_str().unwrap_or("all"));
    outcome.findings.iter().map(|finding| line(serde_json::to_value(finding).unwrap())).collect()
}

#[test]
fn sessions_with_one_id_must_agree_to_the_octet() {
    let ours = ["a", "b", "c", "d", "e"].map(|user| finished(user, user, 9_000_000, 500));
    let billing = [
        finished("a", "a", 9_000_000, 500),
        finished("b", "b", 9_000_001, 500),
        "Start c c 0 0 0; Interim-Update c c 50 9000000 500".into(),
        finished("d", "d", 500, 9_000_000),
        finished("x", "x", 1, 1),
    ];
    let expected = ["open c", "missing e", "unknown x", "swapped d", "difference e", "difference x", "difference b"];
    assert_eq!(found(&outcome(&ours, &billing, between(0, 200))), expected);
    let lenient = Criteria { tolerance: vec!["0.001%".parse().unwrap(), "1".parse().unwrap()], ..between(0, 200) };
    assert_eq!(found(&outcome(&ours, &billing, lenient)), expected[..5]);
    assert_eq!(found(&outcome(&ours, &billing[..2], between(101, 200))), [""; 0]);
}

#[test]
fn two_sessions_with_one_id_are_kept_apart_and_repeated_records_make_no_third() {
    let totals = |packets: &str| -> Vec<(u32, u64)> {
        let sessions = read(detail(packets)).unwrap();
        sessions.iter().map(|session| (session.started.0 - ZERO, session.last().volume.input)).collect()
    };
    let first = "Start 7 ann 0 0 0; Start 7 ann 3 0 0; Interim-Update 7 ann 60 500 5";
    let second = "Start 7 ann 200 0 0; Stop 7 ann 300 800 8; Stop 7 ann 305 800 8";
    assert_eq!(totals(&format!("{first}; Stop 7 ann 200 600 6; {second}")), [(0, 600), (200, 800)]);
    assert_eq!(totals(&format!("{second}; {first}")), [(0, 500), (200, 800)]);
    assert_eq!(totals(&format!("{first}; Accounting-On - - 150 0 0; Stop 7 ann 300 800 8")), [(0, 500), (300, 800)]);
    assert_eq!(totals(&format!("{first}; Stop 7 ann 300 800 8")), [(0, 800)]);
}

#[test]
fn an_accounting_off_does_not_hide_a_missing_stop() {
    let billing = ["Start a a 0 0 0; Interim-Update a a 50 7 7; Accounting-Off 0 - 150 0 0".into()];
    assert_eq!(found(&outcome(&[finished("a", "a", 7, 7)], &billing, between(0, 200))), ["closed_without_stop a"]);
}

#[test]
fn swapped_directions_are_one_finding_and_hide_no_other() {
    let ours = ["a", "b", "c"].map(|user| finished(user, user, 9000, 500));
    let billing = [("a", 9000), ("b", 9000), ("c", 8000)].map(|(user, output)| finished(user, user, 500, output));
    assert_eq!(found(&outcome(&ours, &billing, between(0, 200))), ["swapped_directions all", "difference c"]);
}

#[test]
fn another_systems_sessions_are_compared_by_user_within_one_percent() {
    let ours = ["a", "b", "ж+"].map(|user| finished(user, user, 10_000, 500));
    let billing = [
        "Start 1 a 1 0 0; Stop 1 a 40 4000 100; Start 2 a 40 0 0; Stop 2 a 102 6100 400".into(),
        finished("3", "b", 10_101, 500),
        finished("4", "ж=2B", 10_000, 500),
        finished("5", "idle", 0, 0),
    ];
    assert_eq!(found(&outcome(&ours, &billing, between(0, 200))), ["difference b"]);
}

#[test]
fn a_session_across_the_edges_differs_only_beyond_the_readings_around_them() {
    let steady = |id: &str, offset: u64, rate: u64| {
        let interims =
            (0..100).map(|n| offset + n * 10).map(|at| format!("Interim-Update {id} u {at} {} 0", at * rate));
        [format!("Start {id} u 0 0 0; {}", interims.collect::<Vec<String>>().join(";"))]
    };
    let same = outcome(&steady("a", 3, 100), &steady("b", 8, 100), between(200, 5000));
    assert_eq!((found(&same), same.counts.vague_users), (vec![], 0));
    assert_eq!((same.ours.input.least, same.ours.input.most), (79_000, 80_000));
    assert_eq!(found(&outcome(&steady("a", 3, 100), &steady("b", 8, 95), between(200, 5000))), ["difference u"]);

    let coarse = outcome(&[finished("a", "u", 9000, 0)], &[finished("b", "u", 5000, 0)], between(50, 200));
    assert_eq!((found(&coarse), coarse.counts.vague_users), (vec![], 1));
}

#[test]
fn a_detail_file_and_a_table_that_one_freeradius_wrote_agree() {
    let ours = read(include_bytes!("../../../../tests/samples/detail")).unwrap();
    let billing = read(include_bytes!("../../../../tests/samples/radacct.csv")).unwrap();
    let outcome = compare(&ours, &billing, &Criteria { to: Stamp(ZERO), ..Criteria::default() });
    assert_eq!((found(&outcome), outcome.counts.matched_by_id, outcome.counts.running), (vec![], 3, 1));
    assert_eq!(outcome.billing.most(), [821_066 + 274_818, 3_372_561 + 1_004_039]);
}

#[test]
fn rows_of_other_nases_are_left_out_unless_they_are_named() {
    let rows = format!("{HEADER}\na,a,192.0.2.1,{ZERO},{ZERO},1,1\nb,b,192.0.2.9,{ZERO},{ZERO},1,1\n");
    let ours = read(detail(&finished("a", "a", 1, 1))).unwrap();
    let billing = read(rows).unwrap();
    let plain = compare(&ours, &billing, &between(0, 200));
    assert_eq!((found(&plain), plain.counts.rows_of_other_nas), (vec![], 1));
    let named = Criteria { nas: vec!["192.0.2.9".parse().unwrap()], ..between(0, 200) };
    assert_eq!(found(&compare(&ours, &billing, &named)), ["unknown b", "difference b"]);
}

#[test]
fn an_export_gives_the_same_row_however_it_is_saved() {
    let expected = read(format!("{HEADER}\nA1,ж,192.0.2.1,{ZERO},,5000000000,1234")).unwrap();
    let volume = Volume { input: 5_000_000_000, output: 1234 };
    assert_eq!((expected[0].last(), expected[0].ending), (Reading { at: Stamp(ZERO), volume }, None));
    let with = |delimiter: &str| HEADER.replace(',', delimiter);
    for form in [
        format!("{}\r\nA1;ж;192.0.2.1;15.01.2027 11:00;NULL;5 000 000 000;1.234\r\n;;;;;;\r\n", with(";")),
        format!(
            "Export\n\n{}\nA1\tж\t192.0.2.1/32\t2027-01-15 11:00:00\t\\N\t5000000000.0\t1234",
            with("\t").to_uppercase()
        ),
        format!("{HEADER}\n\"A1\",\"ж\",192.0.2.1,2027-01-15T08:00:00Z,0000-00-00 00:00:00,\"5,000,000,000\",1234"),
        format!(
            " {}\n---+---\n A1 | ж | 192.0.2.1 | 2027-01-15 09:00:00+01 | | 5000000000 | 1234\n(1 row)",
            with(" | ")
        ),
        format!(
            "+--+\n| {} |\n+--+\n| A1 | ж | 192.0.2.1 | Jan 15 2027 08:00:00 UTC | NULL | 5000000000 | 1234 |",
            with("|")
        ),
    ] {
        assert_eq!(read(form.clone()).as_ref(), Ok(&expected), "{form}");
        assert_eq!(
            read(format!("\u{feff}{form}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>()).as_ref(),
            Ok(&expected)
        );
    }
}

#[test]
fn what_cannot_be_read_is_named_with_its_line() {
    for (row, message) in [
        ("a,u,,01/02/2027 10:00,,1,1", "acctstarttime \"01/02/2027 10:00\" may have the day or the month first"),
        ("a,u,,46402,,1,1", "acctstarttime \"46402\" is not a time"),
        ("a,u,,1800000000,,1.23457E+11,1", "acctinputoctets \"1.23457E+11\" was rounded by a spreadsheet"),
        ("a,u,,1800000000,,1,-1", "acctoutputoctets \"-1\" is not a whole number"),
        ("a,u,,1800000000,,1,234,567", "it has 8 cells, and the header has 7"),
        ("a,u,,1800000000", "it has 4 cells"),
        ("a,\"u,,1800000000,,1,1", "a quote opens here and is never closed"),
    ] {
        let error = read(format!("{HEADER}\n\n{row}\n")).unwrap_err();
        assert!(error.contains(&format!("line 3: {message}")), "{error}");
    }
    let error = read("username,acctsessionid,acctstarttime,acctstoptime").unwrap_err();
    assert!(error.ends_with("line 1: these columns are missing: acctinputoctets, acctoutputoctets"), "{error}");
    let error = read(detail("Stop a u 9 1 1").replace("Octets = 1", "Octets = x").replace("Time = ", "")).unwrap_err();
    let lines: Vec<&str> = error.lines().skip(1).filter_map(|line| line.split(':').next()).collect();
    assert_eq!(lines, ["line 6", "line 8", "line 10"]);
}

#[test]
fn a_packet_without_counters_keeps_the_last_ones_and_escapes_are_undone() {
    let bare = "Fri Jan 15 11:01:00 2027\n\tAcct-Status-Type = Stop\n\tAcct-Session-Id = \"a\"\n\
                \tUser-Name = \"\\320\\266\\\"\"\n\tNAS-IP-Address = 192.0.2.1\n";
    let [session] = &read(detail("Interim-Update a ж\\\" 9 7 8") + bare).unwrap()[..] else { panic!() };
    let last = Reading { at: Stamp(ZERO + 60), volume: Volume { input: 7, output: 8 } };
    assert_eq!((session.identity.user.as_str(), session.last(), session.ending), ("ж\"", last, Some(Ending::Stop)));
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn packets_in_any_order_agree_with_their_rows_and_any_wrong_total_is_found(
        totals in vec((0..u64::MAX / 16, 0..u64::MAX / 16), 1..8),
        seed in any::<u64>(),
    ) {
        let packets = |(n, (input, output)): (usize, &(u64, u64))| {
            let stop = format!("Stop {n} u{n} 100 {input} {output}");
            [format!("Start {n} u{n} 0 0 0"), format!("Interim-Update {n} u{n} 50 {} 0", input / 2), stop.clone(), stop]
        };
        let mut packets: Vec<String> = totals.iter().enumerate().flat_map(packets).collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut packets);
        let ours = read(detail(&packets.join(";"))).unwrap();
        for error in [0, 1] {
            let row = |(n, (input, output)): (usize, &(u64, u64))| {
                format!("{n},u{n},192.0.2.1,{ZERO},{},{},{output}\n", ZERO + 100, input + error * u64::from(n == 0))
            };
            let billing = read(format!("{HEADER}\n{}", totals.iter().enumerate().map(row).collect::<String>())).unwrap();
            prop_assert_eq!(found(&compare(&ours, &billing, &between(0, 200))), &["difference u0"][..error as usize]);
        }
    }
}
