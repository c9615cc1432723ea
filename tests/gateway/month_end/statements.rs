//! Statements against stock FreeRADIUS's rows, in the outputs, and over HTTP.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::{A, B};
use crate::peers::{FreeRadius, Gateway, free_port, http, wait_until};

fn millis_now() -> u64 {
    Timestamp::now().as_millisecond() as u64
}

fn second(time: &Value) -> i64 {
    time.as_str().unwrap().parse::<Timestamp>().unwrap().as_second()
}

#[test]
fn with_a_split_the_rows_of_each_month_add_up_to_its_statement_though_flows_arrive_after_midnight() {
    let billing = FreeRadius::start();
    let settings = "billing_period.boundary = 'split'
        accounting.late_flow_wait = '4s'
        reports.time_zone = 'UTC'
        subscribers.list = 'list.csv'
        output = [{ name = 'files', directory = 'files' }]
        route = [{ records = ['statements'], to = ['files'] }]";
    let mut gateway = Gateway::prepare(&(billing.settings() + settings));
    std::fs::write(gateway.path("list.csv"), format!("user,address,package\nalice,{A},home\n=bob,{B},\n")).unwrap();
    // The end of next January. The exporter's clock stays as it is.
    let year = jiff::tz::TimeZone::UTC.to_datetime(Timestamp::now()).year() + 1;
    let midnight: Timestamp = format!("{year}-02-01T00:00:00Z").parse().unwrap();
    let ahead = midnight.as_second() - Timestamp::now().as_second() - 10;
    let boundary = (midnight.as_second() - ahead) as u64 * 1000;
    gateway.run_with_clock(ahead);
    gateway.download(A, 65_000);
    gateway.download(B, 300);
    assert!(millis_now() < boundary, "the gateway took too long to start");

    wait_until("midnight", || millis_now() > boundary + 1500);
    gateway.exporter.send_timed(A, 500, boundary - 4000, boundary - 2000);
    gateway.exporter.send_timed(A, 9000, boundary - 8000, boundary + 1000);
    gateway.wait_for("flows/records", 4);
    gateway.download(A, 7000);
    let statement = |gateway: &Gateway, user: &str, month: &str| {
        gateway.json(&format!("report statement --user {user} --period {year}-{month}"))
    };
    wait_until("January to close", || statement(&gateway, "alice", "01")["closed"] == true);
    let january = statement(&gateway, "alice", "01");
    gateway.exporter.send_timed(A, 40, boundary - 3000, boundary - 2000);
    gateway.wait_for("flows/records", 6);
    let ranking = gateway.json(&format!("report top --cycle period --on {year}-01"));
    gateway.stop();

    let database = billing.database();
    let by_month =
        "SELECT username || ' ' || strftime('%m', acctstarttime, 'auto'), sum(acctinputoctets + acctoutputoctets)
                    FROM radacct GROUP BY 1";
    let mut query = database.prepare(by_month).unwrap();
    let rows: BTreeMap<String, i64> = query.query_map([], |row| row.try_into()).unwrap().map(Result::unwrap).collect();
    assert_eq!(rows.len(), 4);
    for (key, octets) in &rows {
        let (user, month) = key.split_once(' ').unwrap();
        // FreeRADIUS escapes the name.
        assert_eq!(statement(&gateway, &user.replace("=3D", "="), month)["total_octets"], *octets, "{key}");
    }
    // The header's whole seconds may date the divided flow up to a second later.
    assert!((72_400..=73_500).contains(&rows["alice 01"]), "{rows:?}");
    assert_eq!((rows["alice 01"] + rows["alice 02"], rows["=3Dbob 01"]), (81_540, 300));
    assert_eq!(statement(&gateway, "alice", "01"), january);
    assert_eq!((second(&january["period_end"]), &january["package"]), (midnight.as_second(), &json!("home")));
    assert_eq!([&ranking[0]["user"], &ranking[1]["user"]], ["alice", "=bob"]);

    let files = std::fs::read_dir(gateway.path("files")).unwrap().map(|file| file.unwrap().path());
    let text: String = files
        .filter(|path| path.extension().is_some_and(|own| own == "csv"))
        .map(|path| std::fs::read_to_string(path).unwrap())
        .collect();
    assert!(
        text.contains(&format!(",alice,home,0,{0},{0},0,", rows["alice 01"])) && text.contains(",'=bob,"),
        "{text}"
    );
}

/// Each page's rows, with `between` done after each.
fn pages(address: SocketAddr, query: &str, mut between: impl FnMut()) -> Vec<Value> {
    let mut rows = Vec::new();
    let mut cursor = String::new();
    loop {
        let mut page = http(address, &format!("GET {query}{cursor}"), &[], "").json();
        rows.append(page["rows"].as_array_mut().unwrap());
        let Some(next) = page["next"].as_str() else { return rows };
        cursor = format!("&cursor={next}");
        between();
    }
}

#[test]
fn cursors_skip_and_repeat_nothing_while_traffic_goes_on_and_periods_close() {
    let address = free_port();
    let settings = "billing_period.length = '10s'\nreports.usage_period = '10s'\nsubscribers.on_first_flow = 'start'";
    let mut gateway = Gateway::start(&format!("http.listen = '{address}'\n{settings}"));
    let addresses: Vec<String> = (1..=40).map(|host| format!("100.64.1.{host}")).collect();
    let flows: Vec<(&str, u64, u16)> = addresses.iter().map(|address| (address.as_str(), 100, 443)).collect();
    gateway.exporter.send(&flows);
    gateway.wait_for("sessions/active", 40);
    gateway.command("report usage");

    let key = |row: &Value| (row["user"].as_str().unwrap().to_string(), second(&row["period_start"]));
    let keys_of = |rows: &Value| rows.as_array().unwrap().iter().map(key).collect::<BTreeSet<_>>();
    let first_end = second(&gateway.json("report statement --from -1h")[0]["period_end"]);
    for (route, report) in [("statements", "statement"), ("usage", "usage")].into_iter().cycle() {
        let before = keys_of(&gateway.json(&format!("report {report} --from -1h")));
        let rows = pages(address, &format!("/v1/{route}?from=-1h&limit=7"), || gateway.exporter.send(&flows));
        let keys: Vec<_> = rows.iter().map(key).collect();
        assert!(keys.is_sorted_by(|a, b| a < b), "{keys:?}");
        assert!(before.is_subset(&keys.into_iter().collect()), "{rows:?}");
        if route == "usage" && Timestamp::now().as_second() > first_end + 1 {
            break;
        }
    }

    let closed = format!("to=@{first_end}&user=100.64.1.7");
    let options = format!("--to @{first_end} --user 100.64.1.7");
    assert_eq!(
        pages(address, &format!("/v1/statements?{closed}"), || ()),
        [gateway.json(&format!("report statement {options}"))]
    );
    assert_eq!(
        json!(pages(address, &format!("/v1/usage?{closed}"), || ())),
        gateway.json(&format!("report usage {options}"))
    );
    for bad in ["cursor=x", "limit=0", "period=soon", "from=today&on=today"] {
        assert_eq!(http(address, &format!("GET /v1/statements?{bad}"), &[], "").status, 400, "{bad}");
    }
}
