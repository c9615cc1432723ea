//! Traffic among real peers: a router's SNMP agent, a customer's collector, and a database for several gateways.

use std::net::UdpSocket;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::peers::{Dialect, Gateway, Process, SqlServer, free_port, peer, wait_for, wait_until};

const CUSTOMERS: &str = "traffic.enabled = true\ncustomer = [{ name = 'home', networks = ['100.64.0.0/24'] }]\n";

fn asking(port: u16) -> String {
    format!(
        "source = [{{ name = 'router', address = '127.0.0.1', snmp_community = 'n0t-public', snmp_port = {port} }}]
         interface = [{{ class = 'backbone', networks = ['127.0.0.0/8'] }}]
         rating_groups = {{ count = 2, max_subs = 9, default = true, rule = [{{ group = 1, interface_classes = ['backbone'] }}] }}"
    )
}

#[test]
#[ignore = "needs Net-SNMP: scripts/test --full"]
fn interfaces_are_learned_from_snmpd_and_classed_by_their_addresses() {
    let address = free_port();
    let mut gateway = Gateway::prepare(&asking(address.port()));
    std::fs::write(gateway.path("snmpd.conf"), "rocommunity n0t-public 127.0.0.1\nsysName edge-1\n").unwrap();
    let mut snmpd = peer("snmpd");
    snmpd.current_dir(gateway.path("")).env("SNMP_PERSISTENT_DIR", gateway.path("snmp")).env("MIBS", "");
    let _snmpd = Process::spawn(
        snmpd.args(format!("-f -Lo -C -I -smux -c snmpd.conf udp:{address}").split(' ')),
        &gateway.path("snmpd.log"),
    );
    wait_until("snmpd", || UdpSocket::bind(address).is_err());
    gateway.run();
    let exporter = wait_for("the interfaces", || {
        Some(gateway.json("source show router")["exporters"][0].clone()).filter(|own| own["name"] == "edge-1")
    });
    let loopback = exporter["interfaces"].as_array().unwrap().iter().find(|own| own["name"] == "lo").unwrap();
    assert_eq!((&loopback["class"], &loopback["addresses"][0]), (&json!("backbone"), &json!("127.0.0.1")));

    gateway.command("session start --ip 100.64.0.1");
    let index = (loopback["index"].as_u64().unwrap() as u32).to_be_bytes();
    gateway.exporter.send_record(&[(8, &[198, 51, 100, 9]), (12, &[100, 64, 0, 1]), (1, &[3, 0]), (10, &index)]);
    gateway.wait_for("flows/records", 1);
    let groups = &gateway.json("session show 100.64.0.1")["rating_groups"];
    assert_eq!((&groups[0]["group"], &groups[0]["download"]["octets"]), (&json!(1), &json!(768)));
    assert!(gateway.command("source show router").contains("backbone"));
}

#[test]
#[cfg_attr(not(feature = "snmp"), ignore = "needs the Cargo feature snmp")]
fn a_router_that_does_not_answer_delays_no_flow_and_is_named() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut gateway = Gateway::start(&format!("log.level = 'trace'\n{}", asking(silent.local_addr().unwrap().port())));
    gateway.command("session start --ip 100.64.0.1");
    gateway.download("100.64.0.1", 900);
    assert_eq!(gateway.json("session show 100.64.0.1")["download"]["octets"], 900);
    wait_until("the failure to show", || gateway.command("source show router").contains("check its snmp_community"));
    assert!(!gateway.log().contains("n0t-public"));
}

#[test]
#[ignore = "needs nfdump: scripts/test --full"]
fn nfcapd_reads_a_customers_own_records_and_no_others() {
    let collector = free_port();
    let mut gateway = Gateway::start(&format!(
        "customer = [{{ name = 'home', networks = ['100.64.0.0/24'], collector = '{collector}' }}]"
    ));
    std::fs::create_dir(gateway.path("flows")).unwrap();
    let mut nfcapd = peer("nfcapd");
    nfcapd.args(["-b", "127.0.0.1", "-t", "2", "-p", &collector.port().to_string(), "-w"]).arg(gateway.path("flows"));
    let _nfcapd = Process::spawn(&mut nfcapd, &gateway.path("nfcapd.log"));
    wait_until("nfcapd", || UdpSocket::bind(collector).is_err());
    let downloads: Vec<(&str, u64, u16)> = (1..=60)
        .map(|port| (if port % 3 == 0 { "100.64.1.7" } else { "100.64.0.7" }, 1000 + u64::from(port), port))
        .collect();
    gateway.exporter.send(&downloads);
    gateway.wait_for("forwarded/sent", 40);

    let read = wait_for("nfcapd's files", || {
        let dumped = peer("nfdump")
            .args(["-q", "-N", "-o", "fmt:%sa %sp %da %byt", "-R"])
            .arg(gateway.path("flows"))
            .output()
            .unwrap();
        let lines = String::from_utf8(dumped.stdout)
            .unwrap()
            .lines()
            .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
            .collect::<Vec<_>>();
        (lines.len() >= 40).then_some(lines)
    });
    let own = downloads.iter().filter(|download| download.0 == "100.64.0.7");
    assert_eq!(
        read,
        own.map(|(address, octets, port)| format!("198.51.100.9 {port} {address} {octets}")).collect::<Vec<_>>()
    );
}

#[test]
fn slices_sum_to_the_generated_traffic_across_kills() {
    let (mut gateway, mut generated) = (Gateway::start(CUSTOMERS), 0);
    for seed in 1..=3 {
        let sent = gateway.json(&format!(
            "generate --to {} --network 100.64.0.0/23 --subscribers 300 --rate 20000 --duration 100ms --seed {seed}",
            gateway.flows
        ));
        generated += sent["octets"].as_u64().unwrap();
        gateway.wait_for("flows/records", 2000);
        gateway.command("report traffic");
        gateway.end(Signal::SIGKILL);
        gateway.run();
    }
    for options in ["--by customer", "--by application,as,net --step 5m", "--by source --step day"] {
        let rows = gateway.json(&format!("report traffic --from yesterday {options}"));
        let octets = rows.as_array().unwrap().iter().flat_map(|row| [&row["in_octets"], &row["out_octets"]]);
        assert_eq!(octets.filter_map(Value::as_u64).sum::<u64>(), generated, "{options}");
    }
    assert!(gateway.command("report traffic").starts_with("Customer"));
    assert_eq!(gateway.attempt("report traffic --by colour").code, 2);
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB: scripts/test --full"]
fn a_report_over_one_database_sums_the_gateways_that_write_to_it() {
    for dialect in [Dialect::Postgres, Dialect::MariaDb] {
        let server = SqlServer::start(dialect);
        let gateways = [("north", 1000), ("south", 20)].map(|(name, octets)| {
            let output = format!(
                "output = [{{ name = 'sql', url = '{}' }}]\nroute = [{{ records = ['traffic'], to = ['sql'] }}]",
                server.url()
            );
            let mut gateway = Gateway::start(&format!(
                "gateway.nas_id = '{name}'\ngateway.shutdown_wait = '30s'\n{CUSTOMERS}{output}"
            ));
            gateway.download("100.64.0.1", octets);
            gateway.stop();
            gateway
        });
        let report = |options: &str| {
            gateways[0]
                .command(&format!("report traffic --csv --output sql --from 2h-ago {options}").replace("2h-ago", "-2h"))
        };
        assert_eq!(
            report("--by gateway --application other"),
            "gateway,in_octets,out_octets\nnorth,1000,0\nsouth,20,0\n"
        );
        assert_eq!(report("--by customer"), "customer,in_octets,out_octets,in_p95,out_p95\nhome,1020,0,0,0\n");
    }
}
