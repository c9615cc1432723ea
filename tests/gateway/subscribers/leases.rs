//! Real DHCP servers give leases to real clients, and FreeRADIUS gets each client's bill.

use std::fs;
use std::net::Ipv6Addr;
use std::time::SystemTime;

use nix::sys::signal::Signal;

use super::{sessions, wait_for_problem, wait_for_sessions};
use crate::peers::{DhcpClient, FreeRadius, Gateway, Lan, Totals, wait_until};

const POOL: &str = "100.64.0.10";
const LIST: &str = "user,dhcp_id,package\nann,0200.0000.000A,basic\nbob,02-00-00-00-00-0b,gold\n";

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64
}

fn gateway(billing: &FreeRadius, dhcp: &str) -> Gateway {
    let mut gateway =
        Gateway::prepare(&format!("{}subscribers.list = 'list.csv'\ndhcp = [{dhcp}]", billing.settings()));
    fs::write(gateway.path("list.csv"), LIST).unwrap();
    gateway.run();
    gateway
}

fn connect(client: &mut DhcpClient) -> u64 {
    client.connect("-4");
    keep_lease()
}

/// Returns a time well within the present lease, as flows are dated in whole seconds.
fn keep_lease() -> u64 {
    let within = now() + 1100;
    wait_until("the lease to have lasted", || now() > within + 1100);
    within
}

fn download_at(gateway: &mut Gateway, octets: u64, time: u64) {
    let records = gateway.figure("flows/records");
    gateway.exporter.send_timed(POOL, octets, time, time);
    gateway.wait_for("flows/records", records + 1);
}

fn download_v6(gateway: &mut Gateway, address: &str, octets: u64) {
    let [from, to] = ["2001:2::9", address].map(|address| address.parse::<Ipv6Addr>().unwrap().octets());
    let records = gateway.figure("flows/records");
    gateway.exporter.send_record(&[(27, &from), (28, &to), (1, &octets.to_be_bytes())]);
    gateway.wait_for("flows/records", records + 1);
}

fn assert_bills(mut gateway: Gateway, billing: &FreeRadius, downloads: &[(&str, u64)]) {
    let books = gateway.json("status")["books"].clone();
    gateway.stop();
    let expected: Totals = downloads.iter().map(|(user, octets)| (user.to_string(), (0, *octets))).collect();
    assert_eq!(billing.totals(), expected, "{books}");
}

#[test]
#[ignore = "needs Kea and dhclient; scripts/test --full runs it"]
fn keas_one_address_passes_by_release_and_by_expiry_through_its_clean_ups_and_a_crash() {
    let (billing, mut lan) = (FreeRadius::start(), Lan::new());
    let [mut ann, mut bob, mut stranger] = ['a', 'b', 'c'].map(|letter| lan.client(letter));
    lan.start_kea4(8);
    let mut gateway = gateway(&billing, &format!("{{ name = 'kea', kea_leases = {:?} }}", lan.path("leases4.csv")));

    let of_ann = connect(&mut ann);
    wait_for_sessions(&gateway, &["ann 100.64.0.10"]);
    gateway.download(POOL, 1);
    wait_until("a renewal", || ann.renewals() > 0);
    wait_until("a clean-up", || fs::read_to_string(lan.path("leases4.csv.2")).is_ok_and(|file| file.contains(POOL)));
    assert_eq!((billing.rows().len(), sessions(&gateway).len()), (1, 1));
    let story = gateway.command(&format!("explain {POOL}"));
    assert!(story.contains("because the DHCP server kea has leased 100.64.0.10 to 02:00:00:00:00:0a from"), "{story}");
    assert!(story.contains("named by the dhcp_id 02:00:00:00:00:0a on line 2 of"), "{story}");

    ann.release();
    let of_bob = connect(&mut bob);
    wait_for_sessions(&gateway, &["bob 100.64.0.10"]);
    download_at(&mut gateway, 20, of_ann);
    download_at(&mut gateway, 300, of_bob);
    assert_eq!(gateway.json("session show bob")["package"], "gold");

    bob.switch_off();
    wait_for_sessions(&gateway, &[]);
    gateway.command("reload");
    gateway.end(Signal::SIGKILL);
    let of_stranger = connect(&mut stranger);
    gateway.run();
    for (octets, time) in [(4000, of_bob), (50_000, of_stranger), (600_000, of_ann)] {
        download_at(&mut gateway, octets, time);
    }
    assert_bills(gateway, &billing, &[("ann", 600_021), ("bob", 4300), ("02:00:00:00:00:0c", 50_000)]);
}

#[test]
#[ignore = "needs Kea and dhclient; scripts/test --full runs it"]
fn keas_ipv6_address_and_delegated_prefix_are_billed_to_the_user_of_the_mac_address() {
    let (billing, mut lan) = (FreeRadius::start(), Lan::new());
    let mut ann = lan.client('a');
    lan.start_kea6();
    let mut gateway = gateway(&billing, &format!("{{ name = 'kea', kea_leases = {:?} }}", lan.path("leases6.csv")));
    ann.connect("-6 -N -P");
    wait_for_sessions(&gateway, &["ann 2001:db8:100::/56", "ann 2001:db8::10"]);
    download_v6(&mut gateway, "2001:db8::10", 7);
    download_v6(&mut gateway, "2001:db8:100:ff::1", 80);
    assert!(gateway.attempt("doctor").stdout.contains("leases6.csv has 2 present leases"));
    assert_bills(gateway, &billing, &[("ann", 87)]);
    assert!(
        billing
            .detail()
            .iter()
            .any(|packet| packet.get("Delegated-IPv6-Prefix") == Some(&vec!["2001:db8:100::/56".into()]))
    );
}

#[test]
#[ignore = "needs Kea and BusyBox; scripts/test --full runs it"]
fn keas_record_of_option_82_names_the_client() {
    let mut lan = Lan::new();
    let client = lan.client('a');
    lan.start_kea4(600);
    client.connect_with_option_82("0106706f72742c3702060000005e0001");
    for (identify_by, session) in [("circuit_id", "port,7 100.64.0.10"), ("remote_id", "00:00:00:5e:00:01 100.64.0.10")]
    {
        let file = lan.path("leases4.csv");
        let gateway =
            Gateway::start(&format!("dhcp = [{{ name = 'k', kea_leases = {file:?}, identify_by = '{identify_by}' }}]"));
        wait_for_sessions(&gateway, &[session]);
    }
}

#[test]
#[ignore = "needs dnsmasq and dhclient; scripts/test --full runs it"]
fn dnsmasqs_one_address_passes_to_a_second_client_and_a_missing_file_shows_in_health() {
    let (billing, mut lan) = (FreeRadius::start(), Lan::new());
    let [mut ann, mut bob] = ['a', 'b'].map(|letter| lan.client(letter));
    lan.start_dnsmasq();
    let file = lan.path("dnsmasq.leases");
    let mut gateway = gateway(&billing, &format!("{{ name = 'lan', dnsmasq_leases = {file:?} }}"));
    ann.connect("-4");
    gateway.download(POOL, 1);
    let of_ann = keep_lease();
    ann.release();
    let of_bob = connect(&mut bob);
    bob.connect("-6");
    let of_both = ["bob 100.64.0.10", "bob 2001:db8::10"];
    wait_for_sessions(&gateway, &of_both);
    download_at(&mut gateway, 20, of_ann);
    download_at(&mut gateway, 300, of_bob);
    download_v6(&mut gateway, "2001:db8::10", 4000);

    fs::rename(&file, lan.path("away")).unwrap();
    wait_for_problem(&gateway, "leases_unreadable", "dnsmasq.leases cannot be read: No such file");
    gateway.command("restart");
    wait_for_problem(&gateway, "leases_unreadable", "No such file");
    assert_eq!(sessions(&gateway), of_both);
    fs::rename(lan.path("away"), &file).unwrap();
    wait_for_problem(&gateway, "leases_unreadable", "");
    bob.release();
    wait_for_sessions(&gateway, &of_both[1..]);
    assert_bills(gateway, &billing, &[("ann", 21), ("bob", 4300)]);
}

#[test]
fn init_writes_the_ways_that_are_named_and_a_bad_line_is_named_and_skipped() {
    let (billing, mut gateway) = (FreeRadius::start(), Gateway::prepare(""));
    let [list, leases] = ["list.csv", "leases"].map(|name| gateway.path(name).display().to_string());
    fs::write(&list, LIST).unwrap();
    fs::write(&leases, format!("0 02:00:00:00:00:0a {POOL} * *\n0 nonsense\n")).unwrap();
    let answers = format!(
        "192.0.2.1\n127.0.0.1\n100.64.0.0/10\n{}\ntesting123\nupload\nList, dnsmasq nas\n{list}\n{leases}\nof-the-nas\n",
        billing.accounting
    );
    let options = format!("init --force --listen {} --nas-listen {}", gateway.flows, gateway.nas);
    let outcome = gateway.attempt_with(&options.split(' ').collect::<Vec<_>>(), answers.as_bytes());
    let radius = format!("/radius add service=ppp,dhcp address=127.0.0.1 accounting-port={}", gateway.nas.port());
    assert!(outcome.stdout.contains(&radius) && !outcome.stdout.contains("of-the-nas"), "{outcome:?}");

    gateway.run();
    assert_eq!(sessions(&gateway), ["ann 100.64.0.10"]);
    gateway.wait_for_log("line 2: \"0 nonsense\" does not have the five fields of a lease");
    assert_eq!(gateway.figure("dhcp/0/bad_lines"), 1);
}
