//! Groups of nodes on a real PostgreSQL, which bill to a real FreeRADIUS.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::json;

use crate::peers::{
    Dialect, Exporter, FreeRadius, Gateway, PASSWORD, SqlServer, Totals, free_port, http, pace, radclient, wait_for,
    wait_until,
};
use crate::switching::certificates::Authority;

const SUBSCRIBERS: u64 = 20;
const DATAGRAMS_PER_SECOND: u32 = 25;

struct Site {
    database: SqlServer,
    billing: FreeRadius,
}

struct Node {
    gateway: Gateway,
    api: SocketAddr,
}

impl Site {
    fn new() -> Self {
        Self { database: SqlServer::start(Dialect::Postgres), billing: FreeRadius::start() }
    }

    fn settings(&self, group: &str, node: &str) -> String {
        let (billing, url) = (self.billing.settings(), self.database.url());
        format!("{billing}\nstore = {{ url = '{url}', group = '{group}', node = '{node}', lease = '2s' }}\n")
    }

    /// Of the group `main`, with a list of subscribers who are named after their addresses.
    fn node(&self, name: &str) -> Node {
        let api = free_port();
        let more = format!("accounting.interim_interval = '1s'\nsubscribers.list = 'list.csv'\nhttp.listen = '{api}'");
        let mut gateway = Gateway::prepare(&(self.settings("main", name) + &more));
        let rows: String = addresses().iter().map(|address| format!("{address},{address}\n")).collect();
        std::fs::write(gateway.path("list.csv"), format!("user,ip\n{rows}")).unwrap();
        gateway.run();
        Node { gateway, api }
    }

    /// The first is active.
    fn pair(&self) -> [Node; 2] {
        let nodes = [self.node("a"), self.node("b")];
        nodes[0].wait_for_standby();
        nodes
    }

    /// Billing has exactly these totals, from one session each, whose counters never fell.
    fn assert_exact(&self, active: &Node, sent: &Totals) {
        active.gateway.wait_for("books/acknowledged", sent.values().map(|(_, download)| download).sum());
        let rows = self.billing.rows();
        assert_eq!(&rows.iter().map(|row| (row.user.clone(), (row.output, row.input))).collect::<Totals>(), sent);
        assert!(rows.len() == sent.len() && rows.iter().all(|row| row.stopped.is_none()), "{rows:?}");
        let mut statuses = self.billing.statuses();
        statuses.retain(|status| status != "Start" && status != "Interim-Update");
        statuses.dedup();
        assert_eq!(statuses, ["Accounting-On"]);
        let mut last = HashMap::new();
        for packet in self.billing.detail().iter().filter(|packet| packet.contains_key("Acct-Input-Octets")) {
            let octets: u64 = packet["Acct-Input-Octets"][0].parse().unwrap();
            let before = last.insert(packet["Acct-Session-Id"][0].clone(), octets);
            assert!(before <= Some(octets), "{octets} follows {before:?}");
        }
    }
}

impl Node {
    fn wait_for_role(&self, role: &str) {
        wait_until(role, || self.has_role(role));
    }

    fn has_role(&self, role: &str) -> bool {
        self.gateway.attempt("status --json").stdout.contains(&format!("\"role\":\"{role}\""))
    }

    fn wait_for_standby(&self) {
        self.wait_for_role("active");
        self.gateway.wait_for("cluster/standbys_ready", 1);
    }

    /// Returns once billing has acknowledged traffic that came after this call.
    fn wait_until_more_is_billed(&self) {
        let seen = self.gateway.figure("books/seen");
        wait_until("billing to acknowledge new traffic", || self.gateway.figure("books/acknowledged") > seen);
    }

    fn wait_until_more_is_buffered(&self, datagrams: u32) {
        let buffered = || self.gateway.figure("cluster/kept_datagrams");
        let wanted = buffered() + u64::from(datagrams);
        wait_until("more datagrams to be buffered", || buffered() >= wanted);
    }

    fn health(&self) -> String {
        http(self.api, "GET /healthz", &[], "").body
    }
}

fn active_node(nodes: &[Node; 2]) -> &Node {
    wait_for("a node to be active", || nodes.iter().find(|node| node.has_role("active")))
}

fn addresses() -> Vec<String> {
    (1..=SUBSCRIBERS).map(|host| format!("100.64.0.{host}")).collect()
}

/// Sends the same datagrams to both nodes while `events` runs, and returns what they hold.
fn under_a_stream(nodes: &mut [Node; 2], events: impl FnOnce(&mut [Node; 2])) -> Totals {
    struct Ends<'a>(&'a AtomicBool);
    impl Drop for Ends<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let (is_over, mut exporters) =
        (AtomicBool::new(false), nodes.each_ref().map(|node| Exporter::new(node.gateway.flows)));
    std::thread::scope(|scope| {
        let stream = scope.spawn(|| {
            let (began, addresses, mut rng, mut sent) =
                (Instant::now(), addresses(), fastrand::Rng::with_seed(9), Totals::new());
            while !is_over.load(Ordering::Relaxed) && began.elapsed() < Duration::from_secs(240) {
                let downloads: Vec<_> = addresses.iter().map(|own| (own.as_str(), rng.u64(1..2000), 443)).collect();
                let message = exporters[0].message(&downloads);
                exporters.iter().for_each(|exporter| exporter.send_bytes(&message));
                downloads.into_iter().for_each(|(own, octets, _)| sent.entry(own.into()).or_default().1 += octets);
                pace(DATAGRAMS_PER_SECOND);
            }
            sent
        });
        let ends = Ends(&is_over);
        active_node(nodes).wait_until_more_is_billed();
        events(nodes);
        active_node(nodes).wait_until_more_is_billed();
        drop(ends);
        stream.join().unwrap()
    })
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_standby_that_takes_over_catches_up_on_leases_and_on_the_lists_query() {
    let (site, folder) = (Site::new(), tempfile::tempdir().unwrap());
    let leases = folder.path().join("leases");
    std::fs::write(&leases, "0 02:00:00:00:00:0a 100.64.0.1 * *\n0 02:00:00:00:00:0b 100.64.0.2 * *\n").unwrap();
    let table = "CREATE TABLE accounts AS SELECT 'ann' AS login, '02:00:00:00:00:0a'::macaddr AS dhcp_id";
    site.database.query(&format!("{table}; GRANT SELECT ON accounts TO gateway")).unwrap();
    let more = format!(
        "subscribers = {{ list_url = '{}', list_query = 'SELECT * FROM accounts' }}\ndhcp = [{{ name = 'd', dnsmasq_leases = {leases:?} }}]",
        site.database.url()
    );
    let [mut active, mut standby] = ["a", "b"].map(|name| Gateway::start(&(site.settings("main", name) + &more)));
    active.wait_for("cluster/standbys_ready", 1);
    active.wait_for("sessions/active", 2);
    let session = active.json("session show ann")["session_id"].clone();
    active.command("session interim ann");

    active.end(Signal::SIGKILL);
    site.database.query("INSERT INTO accounts VALUES ('carol', '02:00:00:00:00:0c')").unwrap();
    std::fs::write(&leases, "0 02:00:00:00:00:0a 100.64.0.1 * *\n0 02:00:00:00:00:0c 100.64.0.2 * *\n").unwrap();
    wait_until("the new client's session", || standby.attempt("session show carol").code == 0);
    assert_eq!(standby.json("session show ann")["session_id"], session);
    standby.download("100.64.0.2", 900);
    standby.stop();
    assert_eq!(site.billing.totals()["carol"], (0, 900));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn when_the_active_node_is_killed_the_standby_goes_on_and_every_total_is_exact() {
    let site = Site::new();
    let mut nodes = site.pair();
    let sent = under_a_stream(&mut nodes, |nodes| {
        for (active, standby) in [(0, 1), (1, 0)] {
            nodes[active].gateway.end(Signal::SIGKILL);
            nodes[standby].wait_for_role("active");
            nodes[active].gateway.run();
            nodes[standby].wait_for_standby();
            nodes[standby].wait_until_more_is_billed();
        }
    });
    site.assert_exact(&nodes[0], &sent);
    for node in &nodes {
        wait_until("each node's reports to have everything", || {
            let usage = node.gateway.json("report usage");
            let octets = usage.as_array().unwrap().iter().map(|row| row["download"]["octets"].as_u64().unwrap());
            octets.sum::<u64>() == sent.values().map(|(_, download)| download).sum::<u64>()
        });
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_node_that_is_frozen_past_its_lease_wakes_as_a_standby_and_bills_nothing_twice() {
    let site = Site::new();
    let mut nodes = site.pair();
    let sent = under_a_stream(&mut nodes, |nodes| {
        for (active, standby) in [(0, 1), (1, 0)] {
            nodes[active].gateway.process().signal(Signal::SIGSTOP);
            nodes[standby].wait_for_role("active");
            nodes[standby].wait_until_more_is_billed();
            nodes[active].gateway.process().signal(Signal::SIGCONT);
            nodes[active].wait_for_role("standby");
            nodes[standby].wait_for_standby();
        }
    });
    site.assert_exact(&nodes[0], &sent);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn while_the_database_is_away_nodes_say_so_and_afterwards_they_catch_up() {
    let mut site = Site::new();
    let mut nodes = site.pair();
    let sent = under_a_stream(&mut nodes, |nodes| {
        site.database.kill();
        for node in nodes.iter() {
            wait_until("/healthz to say so", || node.health().contains("database_away"));
            let status = node.gateway.command("status");
            assert!(status.contains("FAILING") && !status.contains(PASSWORD), "{status}");
        }
        // The stream of two seconds outlasts the lease, and that of two more an interim interval.
        nodes[0].wait_until_more_is_buffered(2 * DATAGRAMS_PER_SECOND);
        let packets = site.billing.statuses().len();
        nodes[0].wait_until_more_is_buffered(2 * DATAGRAMS_PER_SECOND);
        assert_eq!(site.billing.statuses().len(), packets);
        site.database.run();
        wait_until("/healthz to recover", || nodes.iter().all(|node| !node.health().contains("database_away")));
    });
    site.assert_exact(active_node(&nodes), &sent);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_upgrade_goes_node_by_node_and_a_standby_sends_everybody_to_the_active_node() {
    let site = Site::new();
    let mut nodes = site.pair();
    let sent = under_a_stream(&mut nodes, |[a, b]| {
        let metrics = http(a.api, "GET /metrics", &[], "").body;
        assert!(metrics.contains("\nflowtally_node_active 1") && metrics.contains("\nflowtally_node_standbys_ready 1"));
        assert!(b.gateway.refusal("session start --ip 100.64.1.1").contains("ask the active node, a"));
        let start = "Acct-Status-Type = Start, Acct-Session-Id = x, User-Name = nobody, Framed-IP-Address = 100.64.1.2";
        assert_eq!(radclient(b.gateway.nas, "acct", "nas-secret", start), None);
        assert!(a.gateway.refusal("cluster handover --to c").contains("no standby named \"c\" is ready"));
        assert!(a.gateway.command("cluster handover").contains("The node b has taken the lease"));
        b.wait_for_standby();
        let view = a.gateway.json("cluster status");
        assert_eq!((&view["role"], &view["groups"][0]["active"]), (&json!("standby"), &json!("b")));
        b.gateway.stop();
        a.wait_for_role("active");
        assert!(a.gateway.refusal("cluster handover").contains("no standby is ready"));
        b.gateway.run();
        a.wait_for_standby();
    });
    site.assert_exact(&nodes[0], &sent);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn groups_that_overlap_are_refused_and_those_that_do_not_answer_together() {
    let site = Site::new();
    let settings = |name: &str, nas: u8, network: &str| {
        format!(
            "{}gateway = {{ nas_ip = '192.0.2.{nas}', nas_id = '{name}' }}\nsubscribers.networks = ['{network}']
             source = [{{ name = 'router', address = '127.0.0.1' }}]",
            site.settings(name, &format!("{name}-1"))
        )
    };
    let mut north = Gateway::start(&settings("north", 1, "100.64.0.0/16"));
    for (nas, network, cause) in
        [(1, "100.65.0.0/16", "NAS-IP-Address 192.0.2.1"), (2, "100.64.9.0/24", "100.64.9.0/24")]
    {
        let error = Gateway::prepare(&settings("south", nas, network)).refusal("run");
        assert!(error.contains("the clusters south and north overlap") && error.contains(cause), "{error}");
    }
    let mut south = Gateway::start(&settings("south", 2, "100.65.0.0/16"));
    // The one who is first in neither group is first in both together.
    for (gateway, network, best) in [(&mut north, 64, ("ann", 500)), (&mut south, 65, ("bob", 400))] {
        for (host, (user, octets)) in [(1, best), (2, ("cy", 300))] {
            gateway.command(&format!("session start --ip 100.{network}.0.{host} --user {user}"));
            gateway.download(&format!("100.{network}.0.{host}"), octets);
            gateway.command(&format!("session interim user={user}"));
        }
    }
    assert!(north.command("session show user=bob --all-groups").contains("100.65.0.1"));
    wait_until("the top of both groups", || {
        let top = north.json("report top --all-groups").to_string();
        ["\"cy\"", "\"ann\"", "\"bob\""].map(|user| top.find(user)).is_sorted_by(|a, b| a.is_some() && a < b)
            && top.contains("600")
    });
    assert_eq!(north.json("report usage --all-groups").as_array().unwrap().len(), 4);

    assert!(north.refusal("cluster forget south").contains("is in use by the node south-1"));
    south.stop();
    assert!(!north.command("cluster forget south").contains("south-1"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_state_moves_into_the_database_and_back_with_its_sessions_and_its_backlog() {
    let mut site = Site::new();
    site.billing.kill();
    let hurry = "gateway.shutdown_wait = '100ms'";
    let (alone, grouped) = (site.billing.settings() + hurry, site.settings("main", "a") + hurry);
    let mut gateway = Gateway::start(&alone);
    gateway.command("session start --ip 100.64.0.1 --user alice");
    gateway.download("100.64.0.1", 100);
    gateway.stop();
    let before = gateway.json("state check");

    gateway.configure(&grouped);
    assert!(gateway.refusal("run").contains("state migrate"));
    gateway.command("state migrate --to postgres");
    assert_eq!(gateway.json("state check"), before);
    gateway.run();
    gateway.download("100.64.0.1", 20);
    assert!(gateway.refusal("state migrate --to sqlite").contains("in use"));
    gateway.stop();
    let before = gateway.json("state check");
    gateway.command("state migrate --to sqlite");
    gateway.configure(&alone);
    assert_eq!(gateway.json("state check"), before);

    site.billing.run();
    gateway.run();
    gateway.download("100.64.0.1", 3);
    gateway.command("session stop user=alice");
    gateway.drain();
    assert_eq!(site.billing.totals()["alice"], (0, 123));
    wait_until("the reports", || gateway.json("report sessions").as_array().unwrap().len() == 3);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_store_speaks_tls_and_checks_the_certificate() {
    let (mut database, authority) = (SqlServer::start(Dialect::Postgres), Authority::new("ours"));
    let credentials = authority.valid("127.0.0.1");
    database.require_tls(&credentials.certificate, &credentials.key);
    let settings = |ca: &str| format!("store.url = '{}?sslmode=verify-full&sslrootcert={ca}'", database.url());
    let stranger = Authority::new("theirs");
    let error = Gateway::prepare(&settings(&stranger.file())).refusal("state check");
    assert!(error.contains("certificate") && !error.contains(PASSWORD), "{error}");
    let report = Gateway::prepare(&settings(&stranger.file())).attempt("doctor");
    assert!(report.code == 1 && report.stdout.contains("check store.url"), "{report:?}");
    Gateway::start(&settings(&authority.file())).command("session start --ip 100.64.0.1");
    assert_eq!(database.query("SELECT commits > 0 FROM flowtally_store_heads").unwrap(), ["t"]);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/test --full"]
fn a_node_restarts_without_ending_a_session_alone_as_the_active_one_and_as_a_standby() {
    let site = Site::new();
    let first = site.node("a");
    first.wait_for_role("active");
    let mut exporter = Exporter::new(first.gateway.flows);
    let address = &addresses()[0];
    std::thread::scope(|scope| {
        scope.spawn(|| first.gateway.command("restart"));
        for _ in 0..200 {
            exporter.send(&[(address, 1, 1)]);
            pace(100);
        }
    });
    first.gateway.wait_for("books/seen", 200);
    let second = site.node("b");
    first.wait_for_standby();
    first.gateway.command("restart");
    second.wait_for_standby();
    first.gateway.command("restart");
    second.wait_for_standby();
    assert_eq!(first.gateway.json("report gaps"), json!([]));
    let mut sent: Totals = addresses().into_iter().map(|address| (address, (0, 0))).collect();
    sent.insert(address.clone(), (0, 200));
    site.assert_exact(&second, &sent);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/test --full"]
fn a_standby_with_a_wrong_clock_is_not_ready_and_lengthens_no_session_if_it_must_take_over() {
    let site = Site::new();
    let [mut active, mut standby] = site.pair();
    standby.gateway.stop();
    standby.gateway.run_with_clock(365 * 86_400);
    wait_until("it to say so", || standby.health().contains("standby_not_ready"));
    assert!(standby.gateway.command("status").contains("its clock is 36"));
    active.gateway.wait_for("cluster/standbys_ready", 0);
    active.gateway.end(Signal::SIGKILL);
    standby.wait_for_role("active");
    standby.gateway.command(&format!("session stop {}", addresses()[0]));
    wait_until("the Stop", || site.billing.rows().iter().any(|row| row.stopped.is_some()));
    assert!(site.billing.rows().iter().all(|row| row.session_time < Some(600)), "{:?}", site.billing.rows());
}
