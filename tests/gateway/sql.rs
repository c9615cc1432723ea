//! The SQL output against real servers. `scripts/test --full` runs these.

use nix::sys::signal::Signal;

use crate::peers::{Dialect, Gateway, PASSWORD, Sce, SqlServer, free_port, wait_until};

const ROUND: u32 = 1500;

#[test]
#[ignore = "needs PostgreSQL; scripts/test --full runs it"]
fn postgresql_gets_every_record_once() {
    let mut server = SqlServer::start(Dialect::Postgres);
    survives_kills(&mut server);
    refuses_and_migrates(&server, "extract(epoch FROM stopped)::bigint");
}

#[test]
#[ignore = "needs MariaDB; scripts/test --full runs it"]
fn mariadb_gets_every_record_once() {
    let mut server = SqlServer::start(Dialect::MariaDb);
    survives_kills(&mut server);
    refuses_and_migrates(&server, "timestampdiff(SECOND, '1970-01-01', stopped)");
}

fn settings(server: &SqlServer, prefix: &str) -> String {
    format!(
        "output = [{{ name = 'sql', url = '{}', table_prefix = '{prefix}' }}]\nroute = [{{ records = ['all'], to = ['sql'] }}]\n",
        server.url()
    )
}

/// Each kill comes when a round has begun to arrive, and while the next is on its way.
fn survives_kills(server: &mut SqlServer) {
    let listen = free_port();
    let mut gateway = Gateway::start(&format!("{}rdr.listen = ['{listen}']", settings(server, "kills_")));
    let counts = |server: &SqlServer| -> Vec<u32> {
        let rows = server.query("SELECT count(*), count(DISTINCT upstream_volume) FROM kills_rdr_transaction_usage");
        rows.map_or(vec![0, 0], |rows| rows[0].split('\t').map(|count| count.parse().unwrap()).collect())
    };
    let mut sent = 0;
    let mut send = |gateway: &Gateway| {
        let (mut sce, before) = (Sce::connect(listen), gateway.figure("rdr/records"));
        (sent..sent + ROUND).for_each(|serial| sce.transaction("100.64.0.1", 0, "example.com", serial, 0));
        gateway.wait_for("rdr/records", before + u64::from(ROUND));
        sent += ROUND;
        sent
    };
    for kills_gateway in [false, true] {
        let first = send(&gateway) - ROUND;
        wait_until("the round to begin to arrive", || counts(server)[0] > first);
        send(&gateway);
        server.kill();
        wait_until("the failure to show", || {
            send(&gateway);
            gateway.command("report sessions");
            gateway.json("output list")["outputs"][1]["error"].is_string()
        });
        assert_eq!(gateway.figure("reports/outputs/0/waiting"), 0, "the report database is not held up");
        server.run();
        if kills_gateway {
            let before = counts(server)[0];
            wait_until("the backlog to begin to arrive", || counts(server)[0] > before);
            gateway.end(Signal::SIGKILL);
            gateway.run();
        }
    }
    let total = send(&gateway);
    gateway.wait_for("reports/outputs/1/written", total.into());
    assert_eq!(counts(server), [total, total]);
    assert!(!gateway.log().contains(PASSWORD));
}

fn refuses_and_migrates(server: &SqlServer, seconds: &str) {
    let mut gateway = Gateway::start(&settings(server, "isp_"));
    let session = |gateway: &Gateway, user: &str| {
        assert_eq!(gateway.attempt_with(&["session", "start", "--ip", "100.64.0.1", "--user", user], b"").code, 0);
        gateway.command("session stop 100.64.0.1");
    };
    let users = || server.query("SELECT username FROM isp_sessions ORDER BY record_key").unwrap_or_default();
    let odd = "Ж😀'); DROP TABLE isp_sessions; --\\";
    session(&gateway, odd);
    wait_until("the first session", || users() == [odd]);
    let stopped: jiff::Timestamp = gateway.json("report sessions")[0]["stopped"].as_str().unwrap().parse().unwrap();
    assert_eq!(
        server.query(&format!("SELECT {seconds} FROM isp_sessions")).unwrap(),
        [stopped.as_second().to_string()]
    );

    gateway.stop();
    server.query("DELETE FROM isp_sessions; ALTER TABLE isp_sessions DROP COLUMN reason, ADD CONSTRAINT picky CHECK (username <> 'bob')").unwrap();
    assert!(server.query("INSERT INTO isp_format VALUES (1)").is_err(), "it has a primary key");
    server.query("UPDATE isp_format SET version = 2").unwrap();
    gateway.run();
    ["ann", "bob", "cy"].iter().for_each(|user| session(&gateway, user));
    gateway.wait_for("reports/outputs/1/waiting", 6);
    gateway.wait_for_log("its tables have format 2");
    server.query("UPDATE isp_format SET version = 1").unwrap();
    gateway.wait_for("reports/outputs/1/set_aside", 1);
    assert_eq!(users(), ["ann", "cy"]);
    assert_eq!(server.query("SELECT DISTINCT reason FROM isp_sessions").unwrap(), ["admin_reset"]);
    let shown = gateway.command("output show sql");
    assert!(shown.contains("picky") && shown.contains("\"user\":\"bob\""), "{shown}");

    server.query("ALTER TABLE isp_sessions DROP CONSTRAINT picky").unwrap();
    assert_eq!(gateway.command("output retry sql"), "Queued 1 record again.\n");
    wait_until("the refused record", || users() == ["ann", "bob", "cy"]);
}
