//! HTTP over TCP, the metrics with their alert rules, and the SNMP agent.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::peers::{FreeRadius, Gateway, free_port, http, peer, wait_until};

const READ: &str = "Authorization: Bearer a-token-for-reading";
const CHANGE: &str = "Authorization: Bearer a-token-for-changing";
const TOKENS: &str = "http.read_token = 'a-token-for-reading'\nhttp.change_token = 'a-token-for-changing'\n";

fn listening(settings: &str) -> (Gateway, SocketAddr) {
    let address = free_port();
    (Gateway::start(&format!("http.listen = '{address}'\n{settings}")), address)
}

/// Whether `value` is what `schema` says, with no field that it does not name.
fn conform(value: &Value, schema: &Value, all: &Value, at: &str) -> Result<(), String> {
    fn parts<'a>(schema: &'a Value, all: &'a Value) -> Vec<&'a Value> {
        match (schema["$ref"].as_str(), schema["allOf"].as_array()) {
            (Some(name), _) => parts(all.pointer(&name[1..]).unwrap_or_else(|| panic!("{name} is missing")), all),
            (_, Some(each)) => each.iter().flat_map(|part| parts(part, all)).collect(),
            _ => vec![schema],
        }
    }
    let parts = parts(schema, all);
    if let Some(choices) = parts[0]["oneOf"].as_array() {
        return choices.iter().map(|choice| conform(value, choice, all, at)).reduce(Result::or).unwrap();
    }
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() || parts[0]["type"] == "number" => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(items) => {
            items.iter().try_for_each(|item| conform(item, &parts[0]["items"], all, at)).map(|()| "array")?
        }
        Value::Object(fields) => {
            for (name, field) in fields {
                let named = parts.iter().find_map(|part| part["properties"].get(name));
                let own = named.or_else(|| parts.iter().find_map(|part| part.get("additionalProperties")));
                conform(field, own.ok_or(format!("{at}.{name} is not described"))?, all, &format!("{at}.{name}"))?;
            }
            "object"
        }
    };
    parts[0]["type"].to_string().contains(kind).then_some(()).ok_or(format!("{at} is {value}, and not {}", parts[0]))
}

#[test]
fn no_route_changes_anything_without_its_token_even_on_loopback() {
    let (gateway, address) = listening("");
    let description = http(address, "GET /v1/openapi.json", &[], "").json();
    let changing = description["paths"].as_object().unwrap().iter().filter(|(_, path)| path["post"].is_object());
    let changing: Vec<String> = changing.map(|(path, _)| format!("POST {}", path.replace(['{', '}'], ""))).collect();
    assert!(changing.len() >= 11);
    assert!(changing.iter().all(|route| http(address, route, &[CHANGE], "").status == 403));

    gateway.configure(&format!("http.listen = '{address}'\n{TOKENS}"));
    assert!(!gateway.command("reload").contains("a-token"));
    // The token for changing, as a browser's password.
    let remembered = "Authorization: Basic eDphLXRva2VuLWZvci1jaGFuZ2luZw==";
    for route in &changing {
        let statuses = [&[][..], &["Authorization: Bearer a-token"], &[remembered], &[READ]]
            .map(|given| http(address, route, given, "").status);
        assert_eq!(statuses, [401, 401, 401, 403], "{route}");
    }
    let start = r#"{"addresses": ["100.64.0.1"], "user": "ann"}"#;
    assert_eq!(http(address, "POST /v1/sessions", &[CHANGE], start).json()["user"], "ann");
    for page in ["/", "/metrics", "/v1/sessions", "/traffic.csv", "/nothing"] {
        assert_eq!(http(address, &format!("GET {page}"), &[], "").status, 401, "{page}");
    }
    assert_eq!(
        [READ, CHANGE, remembered].map(|given| http(address, "GET /v1/sessions", &[given], "").status),
        [200; 3]
    );
    assert_eq!(http(address, "GET /healthz", &[], "").json(), json!({"status": "ok", "problems": []}));
    assert!(!gateway.log().contains("a-token"));
}

#[test]
fn only_the_listeners_own_names_are_answered_and_another_address_needs_credentials() {
    let (gateway, address) = listening("http.hosts = ['Billing.example']");
    let hosts =
        ["localhost:1", "billing.EXAMPLE", "127.0.0.1", "rebound.example", "127.0.0.1.example", "127.0.0.2", ""];
    assert_eq!(
        hosts.map(|host| http(address, "GET /healthz", &[&format!("Host: {host}")], "").status),
        [200, 200, 200, 403, 403, 403, 403]
    );
    gateway.configure("http.listen = '0.0.0.0:8080'");
    assert!(gateway.refusal("check").contains("set http.read_token"));
    gateway.configure("snmp.listen = '0.0.0.0:1161'");
    let expected = if cfg!(feature = "snmp") { "set snmp.community" } else { "built without the Cargo feature snmp" };
    assert!(gateway.refusal("check").contains(expected));
}

#[test]
fn the_answers_are_what_the_openapi_description_says() {
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let server = format!("billing.server = [{{ address = '{}', secret = 's' }}]", silent.local_addr().unwrap());
    let (mut gateway, address) = listening(&format!(
        "{server}\ntraffic.enabled = true\nrating_groups = {{ count = 2, max_subs = 1 }}\nquota = [{{ name = 'cap', volume = 50 }}]"
    ));
    gateway.command("session start --ip 100.64.0.1 --rating-groups");
    gateway.download("100.64.0.1", 100);
    gateway.download("100.64.0.2", 100);
    gateway.download("100.64.0.3", 100);
    gateway.command("claim --address 100.64.0.3 --user ann --note why");
    gateway.command("report traffic");
    gateway.command("report usage");
    let all = http(address, "GET /v1/openapi.json", &[], "").json();
    for route in [
        "status",
        "sessions",
        "sessions/{key}",
        "raw",
        "raw/{address}",
        "outbox",
        "servers",
        "sources",
        "sources/{name}",
        "holders/{address}",
        "traffic",
        "statements",
        "usage",
        "unbilled",
        "claims",
        "quotas",
        "quotas/{key}",
        "outputs",
    ] {
        let path = route.replace("{key}", "100.64.0.1").replace("{address}", "100.64.0.1").replace("{name}", "router");
        let schema =
            &all["paths"][format!("/v1/{route}")]["get"]["responses"]["200"]["content"]["application/json"]["schema"];
        conform(&http(address, &format!("GET /v1/{path}"), &[], "").json(), schema, &all, route).unwrap();
    }
    wait_until("the server to be dead", || {
        http(address, "GET /healthz", &[], "").json() == json!({"status": "degraded", "problems": ["server_dead"]})
    });
}

#[test]
fn clients_that_take_every_connection_and_say_nothing_delay_neither_billing_nor_commands() {
    let billing = FreeRadius::start();
    let (mut gateway, address) = listening(&billing.settings());
    let mut idle: Vec<TcpStream> = (0..256).map(|_| TcpStream::connect(address).unwrap()).collect();
    idle.iter_mut().for_each(|stream| stream.write_all(b"GET /v1/sessions HTTP/1.1\r\nHo").unwrap());
    assert_eq!(["GET /v1/sessions", "GET /healthz"].map(|request| http(address, request, &[], "").status), [503, 200]);
    gateway.command("session start --ip 100.64.0.1 --user ann");
    gateway.download("100.64.0.1", 700);
    gateway.command("session stop 100.64.0.1");
    gateway.drain();
    assert_eq!(billing.totals()["ann"], (0, 700));
}

#[test]
#[ignore = "needs promtool: scripts/test --full"]
fn promtool_takes_the_metrics_and_the_alert_rules_fire_on_metrics_that_exist() {
    let settings = "source = [{ name = 'a \"b\" \\', address = '127.0.0.1' }]\nbilling.server = [{ address = '127.0.0.1:@', secret = 's' }]";
    let (mut gateway, address) = listening(&settings.replace('@', &free_port().port().to_string()));
    gateway.download("100.64.0.1", 4321);
    let metrics = http(address, "GET /metrics", &[], "").body;
    assert!(metrics.lines().all(|line| line.starts_with('#') || line.starts_with("flowtally_")));
    assert!(
        metrics.contains("flowtally_unbilled_octets_total{reason=\"no_session\"} 4321")
            || metrics.contains("flowtally_pending_octets 4321"),
        "{metrics}"
    );
    let mut check =
        peer("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    check.stdin.take().unwrap().write_all(metrics.as_bytes()).unwrap();
    let checked = check.wait_with_output().unwrap();
    assert!(checked.status.success(), "{}", String::from_utf8_lossy(&checked.stderr));

    let root = env!("CARGO_MANIFEST_DIR");
    for arguments in ["check rules config/prometheus/alerts.yml", "test rules tests/prometheus/alerts.yml"] {
        let tested = peer("promtool").current_dir(root).args(arguments.split(' ')).output().unwrap();
        assert!(tested.status.success(), "{}", String::from_utf8_lossy(&[tested.stdout, tested.stderr].concat()));
    }
    let rules = std::fs::read_to_string(format!("{root}/config/prometheus/alerts.yml")).unwrap();
    for name in rules.split(|c: char| !c.is_ascii_lowercase() && c != '_').filter(|word| word.starts_with("flowtally_"))
    {
        // The tests of groups look for those that only a node has.
        let is_a_nodes = ["flowtally_node_active", "flowtally_node_standbys_ready"].contains(&name);
        assert!(is_a_nodes || metrics.contains(&format!("# TYPE {name} ")), "there is no metric {name}");
    }
}

#[test]
#[ignore = "needs Net-SNMP: scripts/test --full"]
fn snmpwalk_reads_the_agent_by_name_wherever_its_mib_hangs_and_can_change_nothing() {
    for base in ["", "snmp.base_oid = '1.3.6.1.4.1.32473.7'"] {
        let address = free_port();
        let mut gateway = Gateway::start(&format!("snmp.listen = '{address}'\nsnmp.community = 'n0t-public'\n{base}"));
        gateway.download("100.64.0.1", 600);
        gateway.exporter.message(&[("100.64.0.1", 1, 1); 3]);
        gateway.download("100.64.0.1", 50);
        std::fs::write(gateway.path("FLOWTALLY-MIB.txt"), gateway.command("mib")).unwrap();
        let ask = |program: &str, community: &str, what: &str| {
            let options = format!("-v2c -c {community} -r0 -t1 -m FLOWTALLY-MIB -OQs {address} {what}");
            let said = peer(program).arg("-M").arg(gateway.path("")).args(options.split(' ')).output().unwrap();
            (said.status.success(), String::from_utf8(said.stdout).unwrap())
        };
        let (_, walked) = ask("snmpwalk", "n0t-public", "FLOWTALLY-MIB::flowtally");
        let row =
            |column: &str| walked.lines().find(|line| line.starts_with(column)).unwrap_or_else(|| panic!("{walked}"));
        assert_eq!(
            ["ftRecords", "ftSeenOctets", "ftStoreFailing"].map(row),
            ["ftRecords.0 = 2", "ftSeenOctets.0 = 650", "ftStoreFailing.0 = false"]
        );
        let columns = [
            "ftEngineSource",
            "ftEnginePackets",
            "ftEngineRecords",
            "ftEngineNextSequence",
            "ftEngineLostFlows",
            "ftEngineLostUnit",
        ];
        assert_eq!(
            columns.map(|column| row(column).split_once(".ipfix.0 = ").unwrap().1),
            ["router", "2", "2", "5", "3", "flows"]
        );
        assert_eq!(walked.lines().filter(|line| !line.contains("No more variables")).count(), 22);
        assert!(ask("snmpbulkwalk", "n0t-public", "iso").1.contains(row("ftEngineLostFlows")));
        assert_eq!(ask("snmpget", "public", "ftRecords.0"), (false, String::new()));
        assert!(!ask("snmpset", "n0t-public", "-Ir ftSessions.0 u 1").0);
    }
}
