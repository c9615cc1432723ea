use std::path::Path;

use super::*;
use crate::config::Config;

fn server(identify_by: &str) -> DhcpServer {
    let text = format!("dhcp = [{{ name = 'a', kea_leases = 'f', identify_by = '{identify_by}' }}]");
    Config::parse(Path::new("f.toml"), &text).unwrap().dhcp.servers.remove(0)
}

/// Each row as its address, its client's id and the last digits of its expiry.
fn shown(rows: &[row::LeaseRow]) -> Vec<String> {
    let show = |row: &row::LeaseRow| {
        let id = row.client.as_ref().map_or("-".into(), |client| client.id.text());
        let expiry = row.expires.map_or("never".into(), |stamp| (stamp.0 % 10_000).to_string());
        format!("{}{} {id} {expiry}", row.address.prefix, if row.address.delegated { " delegated" } else { "" })
    };
    rows.iter().map(show).collect()
}

fn kea(file: &str, identify_by: &str) -> Vec<String> {
    let mut parser = KeaParser::new(&server(identify_by));
    shown(&file.lines().filter_map(|line| parser.parse(line.as_bytes()).unwrap()).collect::<Vec<_>>())
}

fn ids(file: &str, identify_by: &str) -> [String; 2] {
    let rows = kea(file, identify_by);
    [0, 1].map(|index| rows[index].rsplit(' ').nth(1).unwrap().into())
}

const KEA4: &str = include_str!("../../tests/samples/leases/kea4.csv");
const KEA6: &str = include_str!("../../tests/samples/leases/kea6.csv");
const DNSMASQ: &str = include_str!("../../tests/samples/leases/dnsmasq");

#[test]
fn keas_rows_are_read_by_their_header_however_the_file_was_saved() {
    let expected = [
        "10.0.0.1 02:00:00:00:00:0a 3600",
        "10.0.0.2 02:00:00:00:00:0b 70",
        "10.0.0.1 - never",
        "10.0.0.1 02:00:00:00:00:0c never",
    ];
    assert_eq!(kea(KEA4, "mac"), expected);
    assert_eq!(kea(&format!("\u{feff}{}\r\n", KEA4.replace('\n', "\r\n")), "mac"), expected);
    assert_eq!(
        kea(KEA6, "mac"),
        ["2001:db8::10 02:00:00:00:00:0a 60", "2001:db8:100::/56 delegated 02:00:00:00:00:0b 60"]
    );
}

#[test]
fn a_client_is_known_by_what_is_asked_for_or_else_by_its_mac_address() {
    assert_eq!(ids(KEA4, "client_id")[0], "01:02:00:00:00:00:0a");
    assert_eq!(ids(KEA4, "duid"), ["02:00:00:00:00:0a", "00:03:00:01:02:00:00:00:00:0b"]);
    assert_eq!(ids(KEA4, "circuit_id"), ["eth1", "00:07"]);
    assert_eq!(ids(KEA4, "remote_id"), ["aa:bb:cc", "02:00:00:00:00:0b"]);
    assert_eq!(ids(KEA4, "hostname"), ["a,b", "02:00:00:00:00:0b"]);
    assert_eq!(ids(KEA6, "duid")[1], "00:02:00:00:00:09:01");
    assert_eq!(ids(KEA6, "circuit_id"), ["02:00:00:00:00:0a", "po1"]);
    assert_eq!(ids(KEA6, "remote_id")[1], "61:ff");
}

#[test]
fn a_bad_row_of_keas_names_its_cause() {
    let mut parser = KeaParser::new(&server("mac"));
    assert_eq!(parser.parse(b"10.0.0.1,,1,2").unwrap_err(), "it comes before the header");
    parser.parse(b"address,hwaddr,valid_lifetime,expire").unwrap();
    for (line, cause) in [
        ("10.0.0.1,02:00,60", "\"10.0.0.1,02:00,60\" has fewer columns than the header"),
        ("10.0.0.256,02:00,60,70", "\"10.0.0.256\" is not an address"),
        ("10.0.0.1,02:zz,60,70", "\"02:zz\" is not a MAC address"),
        ("10.0.0.1,02:00,60,\x1b", "expire is \"\\u{1b}\", and not a number"),
        ("10.0.0.1,,60,70", "the client's id is unusable: it has 0 bytes, and a RADIUS attribute holds 1 to 253"),
    ] {
        assert_eq!(parser.parse(line.as_bytes()).unwrap_err(), cause);
    }
}

#[test]
fn dnsmasqs_file_has_both_families_and_is_not_whole_when_it_is_cut() {
    let read = |file: &str| {
        let Reading { rows: Rows::Snapshot(rows), problem, bad_lines, .. } =
            dnsmasq::read(file.as_bytes(), &server("mac"))
        else {
            panic!("it is always read whole");
        };
        (shown(&rows), problem.unwrap_or_default(), bad_lines.to_string())
    };
    let all =
        ["10.0.0.1 02:00:00:00:00:0a 120", "10.0.0.2 02:00:00:00:00:0b never", "2001:db8::10 02:00:00:00:00:0c 120"];
    assert_eq!(read(DNSMASQ), (all.map(String::from).into(), String::new(), String::new()));
    let cut = &DNSMASQ[..DNSMASQ.find(".2 *").unwrap()];
    assert_eq!(read(cut), (vec![all[0].into()], "ends within a line".into(), String::new()));
    let (rows, problem, bad_lines) = read(&format!("soon * 10.0.0.9 * *\n{DNSMASQ}"));
    assert_eq!((rows.len(), &*problem, &*bad_lines), (3, "", "line 1: \"soon\" is not a time in seconds"));
    assert_eq!(read(KEA6).1, "has no line that is a lease of dnsmasq's");
}
