//! The main job against stock FreeRADIUS.

use crate::exporters::{octets, softflowd, subscribers};
use crate::peers::{
    FreeRadius, Gateway, SECRET, Tap, Totals, flowtally, peer, radclient, wait_until, write_pcap, write_subscriber_pcap,
};

/// Each remote port below 256 is a group of its own.
pub fn groups_by_port() -> String {
    let rules: Vec<String> = (0..256).map(|group| format!("{{ group = {group}, remote_ports = [{group}] }}")).collect();
    format!("rating_groups = {{ count = 256, max_subs = 10, rule = [{}] }}\n", rules.join(", "))
}

/// Group `n` downloads `1000 + n` octets.
pub fn use_all_groups(gateway: &mut Gateway) -> u64 {
    let before = gateway.figure("flows/records");
    gateway.exporter.send(&(0..256).map(|group| ("100.64.0.1", 1000 + u64::from(group), group)).collect::<Vec<_>>());
    gateway.wait_for("flows/records", before + 256);
    (1000..1256).sum()
}

#[test]
fn a_session_goes_past_4_gib() {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::start(&billing.settings());
    gateway.command("session start --ip 100.64.0.1 --user alice");
    (0..3).for_each(|_| gateway.download("100.64.0.1", 3_000_000_001));
    gateway.stop();
    assert_eq!(billing.totals(), Totals::from([("alice".into(), (0, 9_000_000_003))]));
    assert_eq!(billing.statuses(), ["Accounting-On", "Start", "Stop", "Accounting-Off"]);
    assert_eq!(billing.detail()[2]["VasExperts-Acct-Terminate-Cause"], ["4"]);
}

#[test]
fn all_of_256_rating_groups_reach_the_detail_file_and_the_shipped_sql_and_radacct_stays_right() {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::start(&(billing.settings() + &groups_by_port()));
    gateway.command("session start --ip 100.64.0.1 --user alice --rating-groups");
    let mut total = use_all_groups(&mut gateway);
    gateway.command("session interim 100.64.0.1");
    wait_until("the Interim's groups", || billing.detail().len() == 3 + 8);
    total += use_all_groups(&mut gateway);
    gateway.stop();

    let packets = billing.detail();
    let column = |name: &str| -> Vec<u64> {
        packets[11..]
            .iter()
            .filter_map(|packet| packet.get(name))
            .flatten()
            .map(|value| value.parse().unwrap())
            .collect()
    };
    assert_eq!(column("VasExperts-Acct-Rating-Group"), (0..256).collect::<Vec<_>>());
    assert_eq!(column("VasExperts-Acct-Input-Octets-64"), (1000..1256).map(|octets| 2 * octets).collect::<Vec<_>>());
    assert_eq!(column("VasExperts-Acct-Input-Packets-64"), [2; 256]);
    assert_eq!(billing.totals()["alice"], (0, total));
    let right = "SELECT count(*) FROM radacct_rating_group g JOIN radacct USING (acctuniqueid)
                 WHERE g.inputoctets = 2 * (1000 + ratinggroup) AND g.outputoctets = 0 AND g.inputpackets = 2";
    assert_eq!(billing.database().query_row(right, [], |row| row.get::<_, i64>(0)), Ok(256));
}

#[test]
#[ignore = "needs tshark: scripts/test --full"]
fn tshark_finds_no_malformed_packet_in_what_we_send() {
    let billing = FreeRadius::with(
        "alice Cleartext-Password := \"flowtally\"\n\tMessage-Authenticator = 0x00, Class = 0x00ff, VasExperts-Service-Profile = \"9:RG\"\n",
        "",
    );
    let (accounting, auth) = (Tap::before(billing.accounting), Tap::before(billing.auth));
    let server = format!(
        "billing.server = [{{ address = '{}', auth_address = '{}', secret = '{SECRET}' }}]\n",
        accounting.address, auth.address
    );
    let mut gateway = Gateway::start(&(server + &groups_by_port()));
    gateway.command("session start --authorize --user alice --ip 100.64.0.1 --ip 100.65.0.0/24 --ip 2001:db8::/64 --ip 2001:db8:1::/48 --ip 2001:db8:2::1");
    gateway.wait_for("sessions/active", 1);
    use_all_groups(&mut gateway);
    gateway.command("session interim 100.64.0.1");
    gateway.drain();
    gateway.stop();

    let sent = [accounting, auth].map(|tap| tap.requests.lock().unwrap().clone()).concat();
    let packets: Vec<_> = sent
        .into_iter()
        .map(|packet| ("192.0.2.1:40000".parse().unwrap(), "192.0.2.2:1813".parse().unwrap(), packet))
        .collect();
    write_pcap(&gateway.path("sent.pcap"), &packets);
    let matching = |filter: &str| {
        let output = peer("tshark").args(["-n", "-Y", filter, "-r"]).arg(gateway.path("sent.pcap")).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout.iter().filter(|byte| **byte == b'\n').count()
    };
    assert!(packets.len() >= 14);
    assert_eq!([matching("radius"), matching("_ws.malformed || _ws.expert.severity >= warning")], [packets.len(), 0]);
    let decoded = flowtally(&["decode", "--json", gateway.path("sent.pcap").to_str().unwrap()], b"");
    assert_eq!(decoded.stdout.lines().count(), packets.len());
}

#[test]
fn killing_the_primary_leaves_every_total_exact_and_no_row_open() {
    let mut primary = FreeRadius::start();
    let secondary = primary.twin();
    let mut gateway = Gateway::start(&format!(
        "billing = {{ revive_period = '1s', server = [{}, {}] }}",
        primary.server(),
        secondary.server()
    ));
    let (addresses, mut expected) = (subscribers(false), Totals::new());
    let session = |status: &str, address: &str| {
        format!(
            "Acct-Status-Type = {status}, User-Name = \"{address}\", Framed-IP-Address = {address}, Acct-Session-Id = \"{address}\""
        )
    };
    let mut traffic = |gateway: &Gateway, addresses: &[String], seed: u64| {
        for (user, (upload, download)) in write_subscriber_pcap(&gateway.path("traffic.pcap"), addresses, seed) {
            let total = expected.entry(user).or_default();
            *total = (total.0 + upload, total.1 + download);
        }
        softflowd(gateway, &gateway.path("traffic.pcap"), "10");
        gateway.wait_for("books/seen", octets(&expected));
    };
    for address in &addresses {
        radclient(gateway.nas, "acct", "nas-secret", &session("Start", address)).unwrap();
    }
    traffic(&gateway, &addresses, 1);
    gateway.drain();

    primary.kill();
    traffic(&gateway, &addresses, 2);
    radclient(gateway.nas, "acct", "nas-secret", &session("Stop", &addresses[0])).unwrap();
    assert!(
        radclient(gateway.coa, "disconnect", SECRET, &format!("User-Name = \"{}\"", addresses[1]))
            .unwrap()
            .starts_with("Disconnect-ACK")
    );
    gateway.wait_for("stops/suspended", 6);
    gateway.drain();
    assert_eq!(gateway.json("server list")[0]["state"], "dead");
    traffic(&gateway, &addresses[2..], 3);

    primary.run();
    gateway.wait_for("stops/suspended", 12);
    traffic(&gateway, &addresses[2..], 4);
    gateway.stop();
    assert_eq!((primary.rows().len(), primary.totals()), (8 + 6 + 6, expected));
    assert_eq!(secondary.statuses().iter().filter(|status| *status == "Accounting-On").count(), 1);
}

#[test]
fn the_demo_bills_what_it_generates() {
    let demo = flowtally(&["demo", "--duration", "1s"], b"");
    assert_eq!((demo.code, demo.stdout.matches("  exact\n").count()), (0, 5), "{demo:?}");
    assert!(
        demo.stdout.contains("flowtally.toml shell") && demo.stdout.contains("rating groups 0, 1, 2"),
        "{}",
        demo.stdout
    );
}
