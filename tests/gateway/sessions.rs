//! Authorization, a NAS and CoA, with FreeRADIUS and radclient.

use crate::peers::{Dialect, FreeRadius, Gateway, SECRET, SqlServer, radclient, wait_until};

const USERS: &str = r#"
100.64.0.1 Cleartext-Password := "a password that is longer than sixteen bytes"
	Message-Authenticator = 0x00, VasExperts-UserName = "alice", Class = 0x00ff, Framed-Route = "100.65.0.0/24 0.0.0.0 1"

100.64.0.2 Cleartext-Password := "a password that is longer than sixteen bytes"
	Reply-Message = "no Message-Authenticator"
"#;
const AUTHORIZE: &str =
    "subscribers.on_first_flow = 'authorize'\nauth.password = 'a password that is longer than sixteen bytes'";

#[test]
fn freeradius_accepts_rejects_and_is_not_believed_without_message_authenticator() {
    let billing = FreeRadius::with(USERS, "");
    let mut gateway = Gateway::start(&(billing.settings() + AUTHORIZE));
    [("100.64.0.1", 1), ("100.64.0.2", 20), ("100.64.0.3", 300)]
        .into_iter()
        .for_each(|(address, octets)| gateway.download(address, octets));
    gateway.wait_for("books/unbilled/rejected", 300);
    gateway.wait_for_log("set require_message_authenticator = false");
    gateway.wait_for("sessions/active", 1);
    gateway.download("100.65.0.77", 4000);
    gateway.command("session reauth user=alice");
    gateway.wait_for("authorization/accepted", 2);
    gateway.stop();
    assert_eq!((billing.rows().len(), billing.totals()["alice"]), (1, (0, 4001)));
    assert_eq!(billing.detail()[2]["Class"], ["0x00ff"]);
}

#[test]
#[ignore = "needs MariaDB; scripts/test --full runs it"]
fn our_own_open_row_fails_no_reauthorization_under_simultaneous_use() {
    let database = SqlServer::start(Dialect::MariaDb);
    let users = "100.64.0.1 Auth-Type := Accept, Simultaneous-Use := 1\n\tMessage-Authenticator = 0x00\n";
    let billing = FreeRadius::on_mariadb(&database, users);
    let mut gateway = Gateway::start(&format!(
        "{}{AUTHORIZE}\naccounting.auth_sync = false\nrating_groups.count = 0",
        billing.settings()
    ));
    let rows =
        || database.query("SELECT acctinputoctets, acctstoptime IS NULL FROM radacct ORDER BY radacctid").unwrap();
    gateway.download("100.64.0.1", 100);
    wait_until("the row to be open", || rows() == ["0\t1"]);
    gateway.command("session reauth 100.64.0.1");
    gateway.wait_for("authorization/rejected", 1);
    gateway.download("100.64.0.1", 20);
    gateway.wait_for("authorization/accepted", 2);
    gateway.stop();
    assert_eq!(rows(), ["100\t0", "20\t0"]);
}

#[test]
fn radclient_changes_checks_and_disconnects_a_session() {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::start(&billing.settings());
    let id = gateway.json("session start --ip 100.64.0.1 --user alice")["session_id"].as_str().unwrap().to_string();
    let coa = gateway.coa;
    let ask = |kind: &str, attributes: &str| {
        radclient(coa, kind, SECRET, &format!("Message-Authenticator = 0x00, {attributes}")).unwrap()
    };
    assert!(ask("coa", "Framed-IP-Address = 100.64.0.1, VasExperts-Command-Code = Check-Acct").contains(&id));
    assert!(
        ask("coa", "User-Name = nobody, Acct-Interim-Interval = 60")
            .contains("Error-Cause = Session-Context-Not-Found")
    );
    gateway.download("100.64.0.1", 100);
    assert!(
        ask("coa", &format!("Acct-Session-Id = \"{id}\", VasExperts-Enable-Service = \"9:off\""))
            .starts_with("CoA-ACK")
    );
    gateway.download("100.64.0.1", 20);
    assert!(ask("coa", "User-Name = alice, VasExperts-Enable-Service = \"9:on\"").starts_with("CoA-ACK"));
    gateway.download("100.64.0.1", 3);
    assert!(ask("disconnect", "User-Name = alice, Proxy-State = 0x01").contains("Proxy-State = 0x01"));
    gateway.drain();
    assert_eq!(
        billing.rows().iter().map(|row| (row.input, row.cause.as_str())).collect::<Vec<_>>(),
        [(100, "Lost-Service"), (3, "Admin-Reset")]
    );
    assert_eq!(gateway.figure("books/unbilled/service_off"), 20);
}

#[test]
fn a_wrong_secret_is_dropped_and_counted_and_the_log_names_the_sender_and_the_cause() {
    let gateway = Gateway::start("");
    assert_eq!(
        radclient(
            gateway.nas,
            "acct",
            "guessed",
            "Acct-Status-Type = Start, Framed-IP-Address = 100.64.0.1, Acct-Session-Id = a"
        ),
        None
    );
    assert_eq!([gateway.figure("nas/wrong_secret"), gateway.figure("sessions/active")], [3, 0]);
    let line =
        gateway.log().lines().find(|line| line.contains("dropped RADIUS accounting from 127.0.0.1:")).map(String::from);
    assert!(
        line.unwrap()
            .ends_with("(source router): its authenticator is wrong; the two sides probably have different secrets")
    );
}

#[test]
fn an_answer_comes_from_the_address_that_was_asked() {
    let gateway = Gateway::start(
        "nas.listen = '127.0.0.7:0'\nsource = [{ name = 'all', address = '127.0.0.0/8', secret = 's' }]",
    );
    let port = gateway.json("status")["listeners"]["nas"].as_str().unwrap().parse().unwrap();
    assert!(radclient(port, "status", "s", "Message-Authenticator = 0x00").unwrap().contains("from 127.0.0.7:"));
}

#[test]
fn an_operator_sees_retries_and_drops_a_parked_record() {
    let billing = FreeRadius::with("", "&User-Name == \"mallory\" && &Acct-Status-Type == Stop");
    let mut gateway = Gateway::start(
        &(billing.settings()
            + "billing.timeout = '50ms'\nbilling.dead_after = '500ms'\naccounting.interim_interval = '200ms'"),
    );
    gateway.command("session start --ip 100.64.0.1 --user alice");
    gateway.command("session start --ip 100.64.0.2 --user mallory");
    gateway.command("session stop user=mallory");
    gateway.wait_for("outbox/parked", 1);
    let id = gateway.json("outbox list --parked")[0]["id"].as_u64().unwrap();
    assert!(
        gateway
            .command("outbox list")
            .lines()
            .any(|line| line.contains("Stop") && line.contains("parked") && line.contains("mallory"))
    );
    assert!(gateway.command(&format!("outbox show {id}")).contains("Acct-Terminate-Cause             Admin-Reset"));

    let tries = gateway.json(&format!("outbox show {id}"))["tries"].as_u64().unwrap();
    assert_eq!(gateway.command("outbox retry"), "Trying 1 record again.\n");
    wait_until("another try", || gateway.json(&format!("outbox show {id}"))["tries"].as_u64().unwrap() > tries);
    assert_eq!(
        gateway.command(&format!("outbox drop {id}")),
        "Dropped the Stop of mallory, with 0 octets that billing never acknowledged.\n"
    );
    assert!(gateway.refusal(&format!("outbox drop {id}")).contains("the outbox has no record"));
    gateway.stop();
}
