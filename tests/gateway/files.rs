//! Lists, dictionaries and captures, through the real commands.

use std::fs;

use serde_json::Value;

use crate::peers::{Gateway, Outcome, flowtally, write_pcap};

const LIST: &str = "subscribers.list = 'list.csv'";

fn bindings(gateway: &Gateway) -> Vec<String> {
    let line = |session: &Value| format!("{} {}", session["user"].as_str().unwrap(), session["addresses"]);
    let mut lines: Vec<String> = gateway.json("session list").as_array().unwrap().iter().map(line).collect();
    lines.sort();
    lines
}

#[test]
fn the_sample_list_gives_the_same_sessions_however_it_is_saved() {
    let sample = include_str!("../../config/subscribers.csv");
    let mut gateway = Gateway::prepare(LIST);
    fs::write(gateway.path("list.csv"), sample).unwrap();
    gateway.run();
    let expected = bindings(&gateway);
    assert_eq!(expected[3], r#"school ["100.64.2.8/29","100.64.2.16/30"]"#);

    let windows = |text: &str| text.replace('\n', "\r\n");
    let reversed: String =
        sample.lines().map(|line| line.split(',').rev().collect::<Vec<_>>().join(",") + "\n").collect();
    let forms = [
        format!("\u{feff}{}", windows(sample)).into_bytes(),
        format!("sep=;\n{}", sample.replace(',', ";")).into_bytes(),
        format!("\u{feff}{}", windows(&sample.replace(',', "\t"))).encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("Subscribers, December,,,\n,,,\n{}\n,,,\n", sample.replace(',', " , ")).into_bytes(),
        reversed.replace("user", "LOGIN").replace("address", "IP").into_bytes(),
    ];
    for form in forms {
        fs::write(gateway.path("list.csv"), form).unwrap();
        assert!(gateway.command("reload").starts_with("Reloaded; nothing changed.\n"));
        assert_eq!(bindings(&gateway), expected);
    }
}

#[test]
fn a_bad_or_half_written_list_is_refused_whole_and_the_old_one_stays_in_force() {
    let mut gateway = Gateway::prepare(LIST);
    let list = |gateway: &Gateway, rows: &[u8]| {
        fs::write(gateway.path("list.csv"), [b"user,address\n", rows].concat()).unwrap()
    };
    list(&gateway, b"a,100.64.0.1\nb,100.64.0.2\nc,100.64.0.3\nd,100.64.0.4\n");
    gateway.run();
    let before = bindings(&gateway);

    list(&gateway, b"a,100.64.0.1\nnew,100.64.0.9\nb,100.64.0.1\n");
    for command in ["check", "reload"] {
        let error = gateway.refusal(command);
        assert!(error.contains("line 4") && error.contains("line 2"), "{error}");
    }
    list(&gateway, b"\xe6\xe0,100.64.0.1\n");
    assert!(gateway.refusal("reload").contains("subscribers.list_encoding"));
    list(&gateway, b"a,100.64.0.1\n");
    assert!(gateway.refusal("reload").contains("lacks 3 of the 4 subscribers"));
    gateway.stop();
    gateway.run();
    assert_eq!(bindings(&gateway), before, "a restart is no way around the guard");
    assert!(gateway.command("reload --force").contains("adds 0 sessions and removes 3"));
    assert_eq!(bindings(&gateway), before[..1]);
}

#[test]
fn the_last_list_cut_within_a_line_is_refused_and_one_without_a_final_line_end_loads() {
    let whole = "user,address,note\na,100.64.0.1,\nb,100.64.0.2,\nc,100.64.0.160,flat 7\nd,100.64.0.4,\n";
    let cut_before = |text: &str| &whole[..whole.find(text).unwrap()];
    let mut gateway = Gateway::prepare(LIST);
    let list = gateway.path("list.csv");
    fs::write(&list, whole).unwrap();
    gateway.run();
    let before = bindings(&gateway);

    for cut in [cut_before(" 7"), cut_before("0,flat")] {
        fs::write(&list, cut).unwrap();
        assert!(gateway.refusal("reload").contains("cut short within a line"));
    }
    gateway.stop();
    gateway.run();
    assert_eq!(bindings(&gateway), before, "a restart is no way around the guard");

    fs::write(&list, cut_before("\nd,")).unwrap();
    assert!(gateway.command("reload").contains("adds 0 sessions and removes 1"));
    fs::write(&list, cut_before("60,").to_owned() + "7").unwrap();
    assert!(gateway.command("reload").contains("adds 1 session and removes 1"));
    fs::write(&list, cut_before("60,").to_owned() + "70").unwrap();
    gateway.command("reload");
    fs::write(&list, cut_before("60,").to_owned() + "7").unwrap();
    gateway.refusal("reload");
    assert!(gateway.command("reload --force").contains("adds 1 session and removes 1"));
}

#[test]
fn a_file_in_another_encoding_is_refused_until_that_is_named() {
    let gateway = Gateway::prepare("");
    let file = gateway.path("theirs").display().to_string();
    let utf16 = |text: &str| -> Vec<u8> { text.encode_utf16().flat_map(u16::to_le_bytes).collect() };
    let refusal = format!(
        "error: {file} is not UTF-8 text on line 1; save it as plain text or CSV, in UTF-8, or name its encoding with --encoding\n"
    );

    fs::write(&file, b"radius_attr_nas_id=\xf5\xda\xc5\xcc").unwrap();
    assert_eq!(gateway.refusal(&format!("import fastpcrf {file}")), refusal);
    assert!(gateway.command(&format!("import fastpcrf {file} --encoding koi8-r")).contains("nas_id = \"Узел\""));

    let detail = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/detail");
    let reconcile =
        |more: &[&str]| gateway.attempt_with(&[&["reconcile", &file, "--shadow", detail], more].concat(), b"");
    let radacct = include_str!("../samples/radacct.csv");
    fs::write(&file, radacct).unwrap();
    let expected = reconcile(&[]).stdout;
    assert!(expected.contains("3 rows"), "{expected}");
    fs::write(&file, utf16(radacct)).unwrap();
    assert_eq!(reconcile(&[]).stderr, refusal);
    assert_eq!(reconcile(&["--encoding", "utf-16le"]).stdout, expected);

    fs::write(gateway.path("list.csv"), utf16("user,ip\nann,100.64.0.1")).unwrap();
    gateway.configure(LIST);
    assert!(gateway.refusal("check").contains("name its encoding in `subscribers.list_encoding`"));
    gateway.configure(&format!("{LIST}\nsubscribers.list_encoding = 'utf-16le'"));
    assert!(gateway.command("check").contains("list.csv starts 1 session."));
}

#[test]
fn all_of_debians_dictionaries_load() {
    let gateway = Gateway::prepare(
        "billing.dictionaries = ['/usr/share/freeradius/dictionary']\nnas.pass_on = ['Cisco-AVPair', 'USR-Connect-Speed', 'WiMAX-BS-Id']",
    );
    assert!(!gateway.command("check").contains("dictionar"));
}

#[test]
fn a_capture_is_decoded_and_replayed() {
    let mut gateway = Gateway::start("");
    let (router, collector) = ("192.0.2.5:999".parse().unwrap(), "192.0.2.6:2055".parse().unwrap());
    let mut packets: Vec<_> =
        [100, 20].map(|octets| (router, collector, gateway.exporter.message(&[("100.64.0.1", octets, 443)]))).into();
    packets.push((router, "192.0.2.6:5000".parse().unwrap(), b"other traffic".to_vec()));
    let path = gateway.path("export.pcap");
    write_pcap(&path, &packets);

    let Outcome { stdout, .. } = flowtally(&["decode", "--json", "-"], &fs::read(&path).unwrap());
    let first: Value = serde_json::from_str(stdout.lines().next().unwrap()).unwrap();
    let fields = ["src", "dst", "octets", "packets", "reverse_octets", "reverse_packets", "sampling_rate"]
        .map(|field| first[field].to_string());
    assert_eq!((stdout.lines().count(), fields.join(" ").as_str()), (2, r#""198.51.100.9" "100.64.0.1" 100 1 0 0 1"#));
    assert!(gateway.command(&format!("replay {}", path.display())).starts_with("Sent 2 datagrams of 1 exporter"));
    gateway.wait_for("books/seen", 120);
    assert!(
        gateway
            .command("source show router")
            .contains("counts: octets from octetDeltaCount (1), packets from packetDeltaCount (2)")
    );

    fs::write(&path, &fs::read(&path).unwrap()[..200]).unwrap();
    let cut = gateway.attempt(&format!("decode {}", path.display()));
    assert_eq!(
        (cut.code, cut.stdout.lines().count(), cut.stderr.contains("is cut short after 1 packet")),
        (1, 1, true)
    );
}
