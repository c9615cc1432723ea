//! The command line, the shell, signals and the log.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::peers::{FreeRadius, Gateway, Process, SECRET, flowtally, free_port, peer, radclient, wait_until};

/// A billing server that is ours and never answers, with the line that names it.
fn silent_server() -> (std::net::UdpSocket, String) {
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let line = format!("billing.server = [{{ address = '{}', secret = 's' }}]\n", socket.local_addr().unwrap());
    (socket, line)
}

fn http(gateway: &Gateway, request: &[u8]) -> String {
    let (mut stream, mut answer) = (UnixStream::connect(gateway.path("state/control.sock")).unwrap(), Vec::new());
    let _ = stream.write_all(request);
    let _ = stream.read_to_end(&mut answer);
    String::from_utf8(answer).unwrap()
}

#[test]
fn sessions_and_meters_are_shown_to_people_and_to_programs() {
    let mut gateway = Gateway::start("");
    gateway.command("session start --ip 100.64.0.1 --ip 2001:db8::/64 --user alice");
    gateway.download("100.64.0.1", 3 << 20);
    gateway.download("100.64.0.9", 7);

    let session = gateway.json("session show login=alice");
    assert_eq!(
        (&session["addresses"], &session["download"]),
        (&json!(["100.64.0.1", "2001:db8::/64"]), &json!({"octets": 3 << 20, "packets": 1}))
    );
    assert_eq!(gateway.json("session list")[0]["session_id"], session["session_id"]);
    assert_eq!(
        gateway.json(&format!("session show session={}", session["session_id"].as_str().unwrap()))["user"],
        "alice"
    );
    assert!(
        gateway
            .command("session list")
            .lines()
            .nth(1)
            .unwrap()
            .starts_with("alice  100.64.0.1 2001:db8::/64  active     0 B   3.0 MiB")
    );
    assert_eq!(
        (
            &gateway.json("raw show 100.64.0.9")["download"]["octets"],
            gateway.json("raw list").as_array().unwrap().len()
        ),
        (&json!(7), 3)
    );
    assert!(gateway.command("status").contains("unbilled: no_session"));
    assert_eq!(gateway.json("session stop ip=100.64.0.1 --reason lost_service")["download"]["octets"], 3 << 20);
    assert_eq!((gateway.figure("stops/lost_service"), gateway.command("session list --json").as_str()), (1, "[]\n"));
    assert_eq!(gateway.path("state/control.sock").metadata().unwrap().permissions().mode() & 0o777, 0o660);
}

#[test]
fn a_failure_exits_with_1_and_wrong_usage_with_2() {
    let mut gateway = Gateway::start("");
    gateway.command("session start --ip 100.64.0.1 --user alice");
    assert!(gateway.refusal("session start --ip 100.64.0.1 --user bob").contains("100.64.0.1 is held by alice"));
    assert!(
        gateway.refusal(&format!("session start --ip 100.64.0.2 --user {}", "x".repeat(254))).contains("254 bytes")
    );
    assert!(gateway.refusal("session show user=bob").contains("no session has the user bob"));
    assert!(gateway.refusal("run").contains("is in use by another flowtally"));
    for usage in [
        "session start",
        "session start --ip 100.64.0.256",
        "session show 100.64.0",
        "session stop 100.64.0.1 --reason bored",
        "frobnicate",
    ] {
        assert_eq!(gateway.attempt(usage).code, 2, "{usage}");
    }
    gateway.stop();
    assert!(gateway.refusal("status").contains(&format!(
        "no gateway is running at the control socket {}",
        gateway.path("state/control.sock").display()
    )));
    assert!(gateway.command("check").contains("Traffic for an address that nobody holds is not billed."));
}

#[test]
fn the_shell_reads_a_pipe_goes_on_after_a_failure_and_says_so() {
    let gateway = Gateway::start("");
    let script = b"# a comment\r\nsession start --ip 100.64.0.1 --user 'two words'\n\nsession stop user=nobody\nsession show 100.64.0.1 --json\nhelp\nexit\nstatus\n";
    let outcome = gateway.attempt_with(&["shell"], script);
    assert_eq!(serde_json::from_str::<Value>(outcome.stdout.lines().nth(1).unwrap()).unwrap()["user"], "two words");
    assert!(outcome.stdout.contains("Commands:") && !outcome.stdout.contains("Books"));
    assert_eq!((outcome.code, outcome.stderr.lines().last()), (1, Some("error: 1 of the commands failed")));
}

#[test]
fn at_the_prompt_ctrl_c_ends_a_trace_and_check_and_doctor_work() {
    let gateway = Gateway::start("");
    gateway.command("session start --ip 100.64.0.1 --user ann");
    let shell =
        format!("exec {} -c {} shell", env!("CARGO_BIN_EXE_flowtally"), gateway.path("flowtally.toml").display());
    let screen = gateway.path("screen");
    let mut terminal = peer("script");
    terminal.args(["-qefc", &shell]).arg(&screen).env("HOME", gateway.path("")).env("TERM", "dumb");
    let mut terminal = Process(terminal.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap());
    let mut keyboard = terminal.0.stdin.take().unwrap();
    let mut press = |keys: &str, text: &str, times: usize| {
        keyboard.write_all(keys.as_bytes()).unwrap();
        wait_until(text, || std::fs::read_to_string(&screen).unwrap_or_default().matches(text).count() >= times);
    };
    press("", "flowtally> ", 1);
    for round in 1..=2 {
        press("trace ann\n", "Following ann", round);
        press("\x03", "flowtally> ", round + 1);
    }
    press("check\n", "Flows are received", 1);
    press("doctor\n", "the source router has sent nothing", 1);
    press("exit\n", "flowtally> ", 5);
    assert!(terminal.wait().success());
}

#[test]
fn explain_knows_a_listed_address_whose_row_is_not_in_force_and_check_knows_idle_settings() {
    let mut gateway = Gateway::prepare("subscribers.list = 'list.csv'");
    std::fs::write(gateway.path("list.csv"), "user,address\n").unwrap();
    gateway.run();
    assert!(gateway.command("explain 100.64.0.1").contains("list it"));
    std::fs::write(gateway.path("list.csv"), "user,address\nann,100.64.0.1\n").unwrap();
    assert!(gateway.command("explain 100.64.0.1").contains("The subscriber list gives it to ann"));

    std::fs::write(gateway.path("flowtally.toml"), "source = [{ name = 'a', address = '192.0.2.1', bill = false }]")
        .unwrap();
    let said = gateway.command("check");
    assert!(said.contains("warning: nothing starts a session") && said.contains("nothing is billed"), "{said}");
}

#[test]
fn a_long_list_is_whole_in_json_and_a_closed_pipe_ends_it_quietly() {
    let (_server, settings) = silent_server();
    let mut gateway = Gateway::prepare(&(settings + "subscribers.list = 'list.csv'\nlimits.records_in_memory = 100"));
    std::fs::write(gateway.path("list.csv"), gateway.command("generate --list --subscribers 3000")).unwrap();
    gateway.run();
    gateway.wait_for("outbox/waiting", 3001);
    gateway.command("reload");
    let lengths = ["session list", "raw list", "outbox list", "session list --limit 5"]
        .map(|list| gateway.json(list).as_array().unwrap().len());
    assert_eq!((lengths, &gateway.json("outbox show 3001")["user"]), ([3000, 3000, 3001, 5], &json!("user2999")));
    assert!(gateway.attempt("session list").stderr.contains("These are the first 1,000 rows"));

    for list in [&["session", "list"][..], &["session", "list", "--json"]] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_flowtally"));
        let mut child = command
            .arg("-c")
            .arg(gateway.path("flowtally.toml"))
            .args(list)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        drop(child.stdout.take());
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
    }
}

#[test]
fn sighup_applies_a_file_as_a_whole_or_not_at_all() {
    let mut gateway = Gateway::start("");
    let id = gateway.json("session start --ip 100.64.0.1")["session_id"].clone();
    gateway.configure("subscribers.on_first_flow = 'start'\naccounting.idle_timeout = 'soon'");
    gateway.process().signal(Signal::SIGHUP);
    gateway.wait_for_log("the reload is refused, and the old settings stay in force");
    assert!(gateway.refusal("reload").contains("accounting.idle_timeout: \"soon\" is not a duration"));
    gateway.download("100.64.0.2", 1);
    assert_eq!(gateway.figure("sessions/active"), 1);

    gateway.configure(&format!("subscribers.on_first_flow = 'start'\nflows.listen = ['{}']", free_port()));
    gateway.process().signal(Signal::SIGHUP);
    gateway.wait_for_log("take effect only after a restart: flows.listen");
    assert!(gateway.log().contains("changed subscribers.on_first_flow: (not set) -> \"start\""));
    gateway.download("100.64.0.2", 1);
    assert_eq!((gateway.figure("sessions/active"), &gateway.json("session show 100.64.0.1")["session_id"]), (2, &id));
}

#[test]
fn without_on_off_sigterm_sends_final_interims_and_the_session_goes_on() {
    let billing = FreeRadius::start();
    let mut gateway = Gateway::start(&(billing.settings() + "accounting.on_off = false\nstore.commit_interval = '1h'"));
    gateway.command("session start --ip 100.64.0.1 --user alice");
    gateway.exporter.send(&[("100.64.0.1", 100, 1)]);
    gateway.stop();
    gateway.run();
    gateway.download("100.64.0.1", 20);
    gateway.command("session stop user=alice");
    assert_eq!(gateway.end(Signal::SIGINT), Some(0));
    assert_eq!(
        (billing.statuses(), billing.totals()["alice"]),
        (["Start", "Interim-Update", "Stop"].map(String::from).into(), (0, 120))
    );
}

#[test]
fn the_log_can_be_json_and_a_flood_of_faults_is_counted_whole_and_logged_in_part() {
    let mut gateway = Gateway::start("log.format = 'json'");
    (0..500_u16).for_each(|number| gateway.exporter.send_bytes(&[0, 9, (number >> 8) as u8, number as u8]));
    gateway.wait_for("flows/malformed", 500);
    gateway.stop();
    let lines: Vec<Value> = gateway.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let about_it: Vec<&str> = lines
        .iter()
        .map(|line| line["message"].as_str().unwrap())
        .filter(|text| text.contains("is malformed"))
        .collect();
    assert_eq!(about_it.len(), 11);
    assert!(about_it[10].starts_with("suppressed 490 more messages like: a message from 127.0.0.1"));
}

#[test]
fn names_stay_text_and_no_secret_shows_at_the_most_verbose_level() {
    let billing = FreeRadius::start();
    let secrets = "log.level = 'trace'\nauth.password = 'auth-secret'\ncoa.client = [{ address = '192.0.2.40', secret = 'coa-secret' }]";
    let mut gateway = Gateway::start(&(billing.settings() + secrets));
    let name = r#""eve\033[2J\n\377';--""#;
    radclient(
        gateway.nas,
        "acct",
        "nas-secret",
        &format!("Acct-Status-Type = Start, User-Name = {name}, Framed-IP-Address = 100.64.0.1, Acct-Session-Id = a"),
    )
    .unwrap();
    gateway.drain();
    gateway.command("session reauth 100.64.0.1");
    // A running session's Reject is believed only when it comes again after the Stop.
    gateway.wait_for("authorization/rejected", 2);
    gateway.configure(&(billing.settings().replace(SECRET, "new-secret") + &secrets.replace("-secret", "2-secret")));
    let mut seen = gateway.command("reload");
    gateway.command("session start --ip 100.64.0.2");

    let waiting = gateway.json("outbox list").as_array().unwrap().last().unwrap()["id"].to_string();
    let outbox_show = format!("outbox show {waiting}");
    for command in [
        "status",
        "check",
        "session list --all",
        "raw list",
        "raw show 100.64.0.1",
        "server list",
        "source list",
        "source show router",
        "outbox list",
        &outbox_show,
        "state check",
    ] {
        seen += &(gateway.command(command) + &gateway.command(&format!("{command} --json")));
    }
    seen += &(gateway.refusal("session show 100.64.0.1") + &gateway.log());
    assert!(seen.contains(r"eve\u{1b}[2J\n\xff';--") && !seen.contains('\x1b'));
    assert!(!seen.contains("-secret"), "{}", seen.lines().find(|line| line.contains("-secret")).unwrap());
    assert_eq!(billing.detail()[1]["User-Name"], [name.trim_matches('"')]);
    gateway.end(Signal::SIGKILL);
    assert!(
        std::fs::read_dir(gateway.path("state"))
            .unwrap()
            .filter_map(|file| std::fs::read(file.unwrap().path()).ok())
            .all(|bytes| !bytes.windows(7).any(|part| part == b"-secret"))
    );
}

#[test]
fn feed_counts_a_batch_once_and_names_the_line_that_it_cannot_take() {
    let gateway = Gateway::start("");
    gateway.command("session start --ip 100.64.0.1");
    let batch = |id: &str| {
        json!({"id": id, "counters": [{"address": "100.64.0.1", "upload": {"octets": 50, "packets": 1}}]}).to_string()
    };
    let outcome = gateway.attempt_with(
        &["feed"],
        format!("\u{feff}{}\r\n\n{}\n{{\"id\": 3}}\n{}\n", batch("a"), batch("a"), batch("b")).as_bytes(),
    );
    assert_eq!((outcome.code, outcome.stdout.as_str()), (1, "a: 1 counted\na: counted before\n"));
    assert!(
        outcome.stderr.starts_with("error: standard input, line 4: the JSON is refused: id: invalid type"),
        "{}",
        outcome.stderr
    );

    let body = batch("c");
    let answer = http(
        &gateway,
        format!("POST /v1/counters HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes(),
    );
    assert!(answer.starts_with("HTTP/1.0 200") && answer.contains("\"counted\":1"), "{answer}");
    assert_eq!(gateway.json("session show 100.64.0.1")["upload"]["octets"], 100);
}

#[test]
fn the_api_refuses_a_huge_body_deep_nesting_and_too_many_clients() {
    let gateway = Gateway::start("");
    for (body, refusal) in [
        (" ".repeat(17 << 20), "larger than the limit of 16777216 bytes"),
        ("[".repeat(1 << 20), "the JSON is refused"),
    ] {
        let answer = http(
            &gateway,
            format!("POST /v1/counters HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes(),
        );
        assert!(answer.contains(refusal), "{answer}");
    }
    let idle: Vec<UnixStream> =
        (0..200).map(|_| UnixStream::connect(gateway.path("state/control.sock")).unwrap()).collect();
    assert!(gateway.refusal("session list").contains("has 64 clients already"));
    gateway.command("status");
    drop(idle);
    wait_until("room for a client", || gateway.attempt("session list").code == 0);
}

#[test]
fn a_state_directory_may_be_too_deep_for_a_socket_address() {
    let gateway = Gateway::start(&format!("gateway.state_dir = '{}'", "deep/".repeat(30)));
    assert_eq!(gateway.figure("sessions/active"), 0);
}

#[test]
fn a_missing_settings_file_is_named() {
    let outcome = flowtally(&["check", "-c", "absent.toml"], b"");
    assert_eq!(outcome.code, 1);
    assert!(outcome.stderr.starts_with("error: the settings file absent.toml cannot be read"));
}
