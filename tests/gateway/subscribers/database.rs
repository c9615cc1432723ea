//! The list from a query, and from a file that is refreshed.

use std::fs;

use nix::sys::signal::Signal;

use super::{sessions, wait_for_problem, wait_for_sessions};
use crate::peers::{Dialect, FreeRadius, Gateway, PASSWORD, SqlServer, wait_until};

const FOUR: [&str; 4] = ["ann 100.64.0.1", "bob 100.64.0.2", "eve 100.64.0.4", "иван 100.64.0.3"];

/// The query lasts as long as the table `pause` says, and `running` counts the server's sessions that are at it.
fn the_list_follows_the_database(dialect: Dialect, address_type: &str, sleep: &str, running: &str) {
    let (billing, mut database) = (FreeRadius::start(), SqlServer::start(dialect));
    let run = |database: &SqlServer, sql: &str| database.query(sql).unwrap();
    let charset = if dialect == Dialect::MariaDb { "CHARACTER SET utf8mb4" } else { "" };
    run(
        &database,
        &format!("CREATE TABLE accounts (login text, ip {address_type}, tariff int, groups_on boolean) {charset}"),
    );
    run(&database, "CREATE TABLE pause (seconds int); INSERT INTO pause VALUES (0)");
    let rows = "('ann', '100.64.0.1', 10, true), ('bob', '100.64.0.2', 10, false), ('иван', '100.64.0.3', NULL, NULL)";
    run(&database, &format!("INSERT INTO accounts VALUES {rows}, ('eve', '100.64.0.4', 10, NULL)"));
    if dialect == Dialect::Postgres {
        run(&database, "GRANT ALL ON accounts, pause TO gateway");
    }
    let settings = |query: &str| {
        format!(
            "{}[subscribers]\nlist_url = '{}'\nlist_query = {query:?}\nlist_refresh = '200ms'\nlist_timeout = '5s'",
            billing.settings(),
            database.url()
        )
    };
    let mut gateway = Gateway::prepare(&settings("SELECT tariff FROM accounts"));
    let mut said = gateway.refusal("check");
    assert!(said.contains("its columns are \"tariff\", and not a user and an address"), "{said}");
    for query in ["DELETE FROM accounts", "DELETE FROM accounts RETURNING login, ip", "COMMIT; DROP TABLE accounts"] {
        gateway.configure(&settings(query));
        said += &gateway.refusal("check");
    }
    let select = "SELECT login, ip, tariff, groups_on AS rating_groups FROM accounts";
    gateway.configure(&settings(&format!("{select} WHERE (SELECT {sleep} FROM pause) IS NOT NULL ORDER BY ip;")));
    gateway.run();
    wait_for_sessions(&gateway, &FOUR);
    assert!(gateway.command("explain bob").contains("it is in the subscriber list, on row 2 of the query on"));

    run(
        &database,
        "UPDATE accounts SET ip = CASE login WHEN 'ann' THEN '100.64.0.9' WHEN 'bob' THEN '10.9.9.9' ELSE ip END, login = NULLIF(login, 'eve')",
    );
    let moved = ["ann 100.64.0.9", FOUR[1], FOUR[2], FOUR[3]];
    wait_for_sessions(&gateway, &moved);
    wait_for_problem(
        &gateway,
        "list_rows_refused",
        "2 bad rows, whose subscribers stay as before. The first is row 1: for \"bob\", 10.9.9.9 is outside",
    );
    run(
        &database,
        "UPDATE accounts SET login = COALESCE(login, 'eve'), ip = CASE login WHEN 'bob' THEN '100.64.0.2' ELSE ip END",
    );
    wait_for_problem(&gateway, "list_rows_refused", "");

    run(&database, "CREATE TABLE kept AS SELECT * FROM accounts; DELETE FROM accounts WHERE login <> 'ann'");
    wait_for_problem(&gateway, "settings_refused", "lacks 3 of the 4 subscribers");
    run(&database, "INSERT INTO accounts SELECT * FROM kept WHERE login <> 'ann'; UPDATE pause SET seconds = 60");
    wait_for_problem(&gateway, "settings_refused", "the query for the subscriber list fails");

    wait_until("a refresh to be under way", || run(&database, running) != ["0"]);
    database.kill();
    wait_for_problem(&gateway, "settings_refused", "refused");
    gateway.download("100.64.0.2", 500);
    gateway.wait_for("books/pending", 500);
    said += &gateway.command("status");
    said += &gateway.attempt("doctor").stdout;
    said += &gateway.refusal("reload");
    gateway.command("session interim bob");
    gateway.end(Signal::SIGKILL);
    gateway.run();
    wait_for_problem(&gateway, "settings_refused", "the query for the subscriber list fails");
    wait_for_sessions(&gateway, &moved);
    gateway.download("100.64.0.2", 60);

    database.run();
    run(&database, "UPDATE pause SET seconds = 0; UPDATE accounts SET tariff = 20");
    wait_for_problem(&gateway, "settings_refused", "");
    wait_until("the new package", || gateway.json("session show bob")["package"] == "20");
    assert_eq!(sessions(&gateway), moved);
    gateway.stop();
    assert_eq!((billing.totals()["bob"], billing.rows().len()), ((0, 560), 9));
    assert!(!(said + &gateway.log()).contains(PASSWORD));
}

#[test]
#[ignore = "needs PostgreSQL; scripts/test --full runs it"]
fn the_list_follows_postgresql_through_bad_rows_few_rows_and_its_death() {
    let running = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    the_list_follows_the_database(Dialect::Postgres, "inet", "pg_sleep(seconds)", running);
}

#[test]
#[ignore = "needs MariaDB; scripts/test --full runs it"]
fn the_list_follows_mariadb_through_bad_rows_few_rows_and_its_death() {
    let running = "SELECT count(*) FROM information_schema.processlist WHERE state = 'User sleep'";
    the_list_follows_the_database(Dialect::MariaDb, "varchar(40)", "SLEEP(seconds)", running);
}

#[test]
fn a_changed_file_is_applied_by_itself_under_the_guards_of_a_reload() {
    let mut gateway = Gateway::prepare("subscribers = { list = 'list.csv', list_refresh = '100ms' }");
    let list = |rows: &[&str]| format!("user,ip\n{}\n", rows.join("\n").replace(' ', ","));
    let file = gateway.path("list.csv");
    fs::write(&file, list(&FOUR[..3])).unwrap();
    gateway.run();
    let session = gateway.json("session show ann")["session_id"].clone();
    let longer = list(&[FOUR[3], FOUR[0], FOUR[1], "eve 100.64.0.44"]);
    fs::write(&file, &longer).unwrap();
    let in_force = [FOUR[0], FOUR[1], "eve 100.64.0.44", FOUR[3]];
    wait_for_sessions(&gateway, &in_force);
    assert!(gateway.command("explain ann").contains("on line 3 of"));

    for (text, cause) in [
        (&longer[..longer.len() - 2], "cut short within a line"),
        (&list(&FOUR[..1]), "lacks 3 of the 4 subscribers"),
        ("user,ip\nann,nonsense\n", "line 2: \"nonsense\" is not an address"),
    ] {
        fs::write(&file, text).unwrap();
        wait_for_problem(&gateway, "settings_refused", cause);
    }
    fs::write(&file, longer).unwrap();
    wait_for_problem(&gateway, "settings_refused", "");
    assert_eq!(
        (sessions(&gateway), &gateway.json("session show ann")["session_id"]),
        (in_force.map(String::from).into(), &session)
    );
}
