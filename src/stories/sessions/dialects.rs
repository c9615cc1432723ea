//! What each server's dialect does to the records, and what a reload may not do to it.

use super::*;
use crate::config::Config;

const GROUPS: &str = "rating_groups = { count = 4, max_subs = 9, default = true }\n";

fn server(dialect: &str) -> String {
    format!(
        "[[billing.server]]\naddress = '10.0.1.1:1813'\nauth_address = '10.0.1.1:1812'\nsecret = 'testing123'\n{dialect}\n"
    )
}

#[test]
fn attributes_are_left_out_renamed_and_added() {
    let rig = with_alice(&server(
        r#"omit = ["Acct-Authentic"]
           rename = { NAS-Identifier = "Called-Station-Id" }
           [billing.server.add]
           Service-Type = "Framed-User"
           NAS-Port = 7
           NAS-Port-Id = "${user}@${nas_id}/${address}"
           Login-IP-Host = "${address}"
           Filter-Id = "${package}""#,
    ));
    let names =
        "Acct-Authentic NAS-Identifier Called-Station-Id Service-Type NAS-Port NAS-Port-Id Login-IP-Host Filter-Id";
    let values: Vec<&str> = names.split(' ').map(|name| rig.last("Start").get(name)).collect();
    assert_eq!(values, ["", "", "flowtally", "Framed-User", "7", "alice@flowtally/100.64.0.1", A, ""]);
}

#[test]
fn a_server_that_takes_standard_attributes_gets_no_vendors_and_the_whole_totals() {
    let mut rig = with_authorized_alice(&format!("{GROUPS}{}", server("standard_only = true")), "Class=gold");
    rig.download(A, 1000);
    rig.act(A, Action::Interim).unwrap();
    assert_eq!(rig.billed(), ["Interim alice #1 0/1000 plain"]);
    rig.download(A, 5);
    rig.act(A, STOP).unwrap();
    assert_eq!(rig.billed(), ["Stop alice #1 0/1005 plain"]);
    assert_eq!(rig.last("Stop").get("Acct-Terminate-Cause"), "Admin-Reset");
    assert!(rig.sent.iter().flat_map(|sent| sent.names()).all(|name| !name.starts_with("VasExperts")));
    assert_eq!(rig.books(), "seen 1005 = acknowledged 1005");
}

#[test]
fn a_session_keeps_its_dialect_through_a_reload_and_a_crash() {
    let port = |number: u32| format!("accounting.on_off = false\n{}", server(&format!("add.NAS-Port = {number}")));
    let mut rig = with_alice(&port(1));
    rig.reload(&port(2));
    rig.start("bob", B);
    rig.reload(&port(3));
    rig.crash("1m");
    for address in [A, B] {
        rig.act(address, Action::Restart).unwrap();
    }
    rig.wait("2s");
    let ports = ["Stop alice", "Stop bob", "Start alice", "Start bob"].map(|line| rig.last(line).number("NAS-Port"));
    assert_eq!(ports, [1, 2, 3, 3]);
}

#[test]
fn each_server_gets_a_waiting_record_in_its_own_dialect() {
    let second = server("add.NAS-Port = 2").replace("10.0.1.1", "10.0.1.2");
    let mut rig = with_alice(&(server("add.NAS-Port = 1") + &second));
    rig.peers[0].mode = Mode::Closed;
    rig.act(A, STOP).unwrap();
    rig.wait_for("Stop alice");
    let stops = rig.sends("Stop alice");
    assert_eq!([stops[0], stops[stops.len() - 1]].map(|stop| stop.number("NAS-Port")), [1, 2]);
}

#[test]
fn a_dialect_that_cannot_work_is_refused_with_its_cause() {
    for (dialect, cause) in [
        ("omit = ['Acct-Session-Id']", "belongs to the protocol"),
        ("omit = ['NAS-Identifer']", "NAS-Identifier"),
        ("omit = ['VasExperts-Acct-Input-Octets-64']", "is a part of a rating group"),
        ("rename.NAS-Identifier = 'NAS-Port'", "NAS-Port has another type than NAS-Identifier"),
        ("add.NAS-Port = 'seven'", "NAS-Port takes a whole number"),
        ("add.NAS-Port = '${user}'", "does not hold text"),
        ("add.NAS-IP-Address = '2001:db8::1'", "NAS-IP-Address takes an IPv4 address"),
        ("add.Framed-IPv6-Address = '${address}'", "does not hold text"),
        ("add.Framed-IPv6-Prefix = '192.0.2.0/24'", "takes an IPv6 prefix"),
        ("add.Filter-Id = '${login}'", "names ${login}"),
        ("add.User-Password = 'x'", "hidden with the secret"),
    ] {
        let text = format!("gateway.nas_ip = '192.0.2.1'\n{}", server(dialect));
        let error = Config::parse("f".as_ref(), &text).map(drop).expect_err(dialect).to_string();
        assert!(error.starts_with("f:6:") && error.contains(cause), "{error}");
    }
}
