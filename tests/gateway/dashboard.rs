//! The dashboard, as a browser gets it.

use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::peers::{Browser, Gateway, Process, free_port, http, wait_for, wait_until};

const ENTER: &str = "\u{e007}";
const LEFT: &str = "\u{e012}";

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn a_browser_finds_a_subscriber_and_drills_into_the_chart_with_nothing_on_its_console() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let mut demo =
        Process::spawn(Command::new(env!("CARGO_BIN_EXE_flowtally")).args(["demo", "--duration", "10m"]), log.path());
    let home = wait_for("the dashboard's address", || {
        std::fs::read_to_string(&log)
            .unwrap()
            .split_whitespace()
            .find(|word| word.starts_with("http://"))
            .map(String::from)
    });
    let address = home["http://".len()..home.len() - 1].parse().unwrap();
    wait_until("the history", || http(address, "GET /v1/outputs", &[], "").json()["outputs"][0]["waiting"] == 0);
    let browser = Browser::start();
    browser.open(&home);
    assert_eq!(browser.text("//*[@role='status']/h2"), "Billing is healthy");
    assert!(browser.text("//*[@class='notice']").contains("history is generated"));

    browser.click("//nav/a[.='Sessions']");
    browser.press("//input[@name='q']", &format!("BER-1{ENTER}"));
    browser.click("//input[@value='BER-1']/following::a[.='subscriber-1']");
    assert!(browser.text("//section[h2='Rating groups']").contains("iB"));
    assert!(browser.text("//section[h2='Past sessions']").contains("100.64.1.1"));

    browser.click("//nav/a[.='Traffic']");
    browser.point("//*[@class='plot']", [-100, 0], false);
    let values = browser.text("//*[@class='values']");
    assert!(values.contains("QUIC") && values.contains("Mbit/s"), "{values}");
    browser.press("//*[@class='plot']", LEFT);
    assert_ne!(browser.text("//*[@class='values']"), values);
    assert!(browser.text("//section[h2='Anomalies']").contains("application UDP-other"));
    assert!(browser.evaluate("document.querySelectorAll('.plot .mark').length").as_u64() > Some(0));

    let axis = "(b => a => Math.round(a.top - b.top - b.height / 2))(document.querySelector('.plot').getBoundingClientRect())(document.querySelector('.axis').getBoundingClientRect())";
    browser.point("//*[@class='plot']", [-100, browser.evaluate(axis).as_i64().unwrap() as i32 - 4], true);
    browser.click("//h2[contains(., 'by customer')]/following::figcaption/a[.='campus']");
    browser.click("//h2[contains(., 'by peer')]/following::figcaption/a[.='AS64496']");
    assert_eq!(browser.text("//nav[@class='filters'][contains(., 'AS64496')]/a[1]"), "application WWW ✕");
    browser.click("//nav/div/a[.='Week']");
    browser.press("//h2[contains(., 'per hour')]/following::*[@class='plot']", ENTER);
    browser.text("//h2[contains(., 'per 5 minutes')]");

    browser.click("//nav/a[.='Top subscribers']");
    assert!(browser.text("//tbody/tr[1]").contains("subscriber-"));
    browser.be_a_phone();
    for page in ["", "sessions", "subscriber?user=subscriber-1", "traffic", "top"] {
        browser.open(&format!("{home}{page}"));
        assert_eq!(browser.evaluate("document.documentElement.scrollWidth"), 375, "{page}");
    }
    assert_eq!(browser.console(), json!([]));
    demo.signal(Signal::SIGINT);
    assert!(demo.wait().success());
}

#[test]
fn each_empty_page_says_what_to_configure() {
    let address = free_port();
    let _gateway = Gateway::start(&format!("http.listen = '{address}'\nsource = []"));
    for (page, setting) in [
        ("/", "[[billing.server]]"),
        ("/", "[[source]]"),
        ("/sessions", "subscribers.on_first_flow"),
        ("/subscriber?user=ann", "reports.retention"),
        ("/traffic", "traffic.enabled = true"),
        ("/top", "reports.top.count"),
    ] {
        let answer = http(address, &format!("GET {page}"), &[], "");
        assert!(answer.status == 200 && answer.body.contains(setting), "{page}: {}", answer.body);
    }
    let refused = http(address, "GET /traffic?from=whenever", &[], "");
    assert!(refused.body.contains("is not understood as a time"), "{}", refused.body);
}

#[test]
fn names_stay_text_on_every_page_and_in_the_csv() {
    let (address, name) = (free_port(), "=<img/src=x>\"");
    let mut gateway = Gateway::start(&format!(
        "http.listen = '{address}'\ntraffic.enabled = true\ncustomer = [{{ name = '{name}', networks = ['100.64.0.0/24'] }}]
         source = [{{ name = '{name}', address = '127.0.0.1' }}]"
    ));
    gateway.command(&format!("session start --ip 100.64.0.1 --user {name}\u{202e}"));
    gateway.download("100.64.0.1", 5000);
    gateway.command("session restart 100.64.0.1");
    gateway.command("report traffic");
    let typed = "%3D%3Cimg/src%3Dx%3E%22";
    for page in [
        "/",
        "/sessions?q=",
        "/sessions?q=@",
        "/subscriber?user=@%E2%80%AE",
        "/traffic?stack=customer",
        "/traffic?customer=@",
        "/traffic?from=@",
        "/top",
    ] {
        let answer = http(address, &format!("GET {}", page.replace('@', typed)), &[], "");
        let body = answer.body.replace("<img src=\"/icon.svg\"", "");
        assert!(
            body.contains("=&lt;img/src=x&gt;") && !body.contains("<img") && !body.contains('\u{202e}'),
            "{page}: {body}"
        );
        assert!(answer.head.contains("content-security-policy: default-src 'none'"));
    }
    let csv = http(address, "GET /traffic.csv?stack=customer", &[], "").body;
    assert!(
        csv.starts_with("period_start,customer,in_octets,out_octets\n")
            && csv.ends_with(",\"'=<img/src=x>\"\"\",5000,0\n"),
        "{csv}"
    );
}
