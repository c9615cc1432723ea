//! The dashboard, as a browser gets it. Each look at a page is taken at a desktop's width and at a phone's.

mod clusters;
mod overview;
mod search;
mod subscriber;
mod top;
mod traffic;
mod unbilled;

use std::cell::Cell;
use std::net::SocketAddr;
use std::ops::Deref;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use jiff::civil::{DateTime, time};
use serde_json::json;
use tempfile::NamedTempFile;

use crate::peers::{Answer, Browser, Gateway, Process, free_port, http, radclient, wait_for, wait_until};

const ZONE: &str = "Asia/Tokyo";
const WIDTHS: [u32; 2] = [1280, 390];
const PLOT: &str = "//*[@id='plot']";
const VALUES: &str = "//*[starts-with(@class, 'values')]";
const ENTER: &str = "\u{e007}";
const LEFT: &str = "\u{e012}";
const ALT: &str = "\u{e00a}";
/// What reaches past the screen's edge or its table's, and the cells that are not shown at all.
const OUT_OF_REACH: &str = "[...document.querySelectorAll('main :is(td, input, a, button, .values, .times span)')]
    .filter(own => !own.closest('[hidden]'))
    .filter(own => {
        const edge = own.closest('.table')?.getBoundingClientRect().right ?? document.documentElement.clientWidth;
        const box = own.getBoundingClientRect();
        return box.left < 0 || box.right > edge + 1 || own.matches('td') && (!own.checkVisibility() || own.closest('.table') && own.scrollWidth > own.clientWidth + 1);
    })
    .map(own => own.outerHTML)";

pub struct Dashboard {
    browser: Browser,
    address: SocketAddr,
    width: Cell<u32>,
}

/// `flowtally demo`, for its weeks of history.
struct Demo {
    address: SocketAddr,
    _process: Process,
}

impl Dashboard {
    fn at(address: SocketAddr) -> Self {
        keep_clear_of_midnight();
        Self { browser: Browser::start(), address, width: Cell::new(WIDTHS[0]) }
    }

    /// With a gateway of its own.
    fn start(settings: &str) -> (Self, Gateway) {
        let dashboard = Self::at(free_port());
        let gateway = Gateway::start(&dashboard.settings(settings));
        (dashboard, gateway)
    }

    fn start_demo() -> (Self, Demo) {
        let dashboard = Self::at(free_port());
        let demo = Demo::start();
        (Self { address: demo.address, ..dashboard }, demo)
    }

    fn settings(&self, more: &str) -> String {
        format!("http.listen = '{}'\nreports.time_zone = '{ZONE}'\n{more}", self.address)
    }

    fn at_both_widths(&self, look: impl Fn()) {
        for width in WIDTHS {
            self.width.set(width);
            self.set_width(width);
            look();
        }
    }

    /// Returns the page's text, once it has made sure that all of it can be reached.
    #[track_caller]
    fn visit(&self, path: &str) -> String {
        self.open("about:blank");
        self.open(&format!("http://{}{path}", self.address));
        self.save_screenshots(path);
        self.assert_all_is_in_reach();
        let console = self.console();
        let is_status = |line: &&serde_json::Value| line["source"] == "network";
        assert_eq!(console.as_array().unwrap().iter().find(|line| !is_status(line)), None, "{path}");
        self.text("//main")
    }

    #[track_caller]
    fn assert_all_is_in_reach(&self) {
        let needed = self.evaluate("document.documentElement.scrollWidth").as_u64().unwrap();
        assert!(needed <= self.width.get().into(), "the page is {needed} px wide");
        assert_eq!(self.evaluate(OUT_OF_REACH), json!([]), "at {} px", self.width.get());
    }

    /// The cells of the tables in the card whose title begins so, each on one line.
    fn rows(&self, title: &str) -> Vec<Vec<String>> {
        let cells = r"[...found.querySelectorAll('.table tbody tr')].map(row => [...row.cells].map(cell => cell.innerText.replace(/\s+/g, ' ').trim()))";
        serde_json::from_value(self.evaluate_on(&card(title), cells)).unwrap()
    }

    fn column(&self, title: &str, index: usize) -> Vec<String> {
        self.rows(title).into_iter().map(|mut row| row.remove(index)).collect()
    }

    fn get(&self, path: &str) -> Answer {
        http(self.address, &format!("GET {path}"), &[], "")
    }

    fn save_screenshots(&self, path: &str) {
        let Some(folder) = std::env::var_os("FLOWTALLY_SCREENSHOTS") else { return };
        let test = std::thread::current().name().unwrap_or_default().chars().skip(11).take(30).collect::<String>();
        let name: String = format!("{test}{path}")
            .chars()
            .take(70)
            .map(|it| if it.is_ascii_alphanumeric() { it } else { '_' })
            .collect();
        for scheme in ["dark", "light"] {
            self.set_media("screen", scheme);
            let file = Path::new(&folder).join(format!("{name}-{}-{scheme}.png", self.width.get()));
            std::fs::write(file, self.screenshot()).unwrap();
        }
    }
}

impl Deref for Dashboard {
    type Target = Browser;

    fn deref(&self) -> &Browser {
        &self.browser
    }
}

impl Demo {
    fn start() -> Self {
        let log = NamedTempFile::new().unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_flowtally"));
        let process = Process::spawn(command.args(["demo", "--duration", "10m"]).env("TZ", ZONE), log.path());
        let address: SocketAddr = wait_for("the dashboard's address", || {
            let text = std::fs::read_to_string(&log).unwrap();
            text.split_whitespace().find_map(|word| word.strip_prefix("http://")?.trim_end_matches('/').parse().ok())
        });
        wait_until("the history", || http(address, "GET /v1/outputs", &[], "").json()["outputs"][0]["waiting"] == 0);
        Self { address, _process: process }
    }
}

fn local_time() -> DateTime {
    jiff::Timestamp::now().in_tz(ZONE).unwrap().datetime()
}

/// The tests name days, so the date must not change during one.
fn keep_clear_of_midnight() {
    while local_time().time() >= time(23, 57, 0, 0) {
        std::thread::sleep(Duration::from_secs(1));
    }
}

fn card(title: &str) -> String {
    format!("//section[starts-with(normalize-space(.//h2), '{title}')]")
}

/// The exact octets that a cell or a figure ends with.
fn exact(shown: &str) -> u64 {
    shown.split_whitespace().last().unwrap().replace(',', "").parse().unwrap()
}

/// `user` is as radclient takes it between quotes.
fn account(gateway: &Gateway, status: &str, user: &str, address: &str, id: &str) {
    let record = format!(
        "Acct-Status-Type = {status}, User-Name = \"{user}\", Framed-IP-Address = {address}, Acct-Session-Id = \"{id}\""
    );
    radclient(gateway.nas, "acct", "nas-secret", &record).unwrap();
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    let line = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for part in parts {
        assert!(line.contains(part), "{part:?} is not in: {line}");
    }
}

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn each_empty_page_says_what_to_do() {
    let (dashboard, _gateway) = Dashboard::start("source = []");
    dashboard.at_both_widths(|| {
        for (page, advice) in [
            ("/", &["[[billing.server]]", "[[source]]"][..]),
            ("/sessions", &["subscribers.on_first_flow"]),
            ("/subscriber?user=ann", &["This subscriber is unknown", "reports.retention"]),
            ("/subscriber", &["That is no user's name"]),
            ("/unbilled", &["The books have no unbilled traffic."]),
            ("/traffic", &["traffic.enabled = true"]),
            ("/top", &["No traffic is recorded for it yet."]),
        ] {
            assert_has(&dashboard.visit(page), advice);
        }
    });
}

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn the_longest_names_push_nothing_out_of_reach() {
    let name = "W".repeat(253);
    let label = "M".repeat(64);
    let (dashboard, mut gateway) = Dashboard::start(&format!(
        "traffic.enabled = true\ncustomer = [{{ name = '{label}', networks = ['100.64.0.0/24'] }}]
         source = [{{ name = '{label}', address = '127.0.0.1', secret = 'nas-secret', max_flow_rate = '1000Tbit/s' }}]"
    ));
    account(&gateway, "Start", &name, "100.64.0.1", &name);
    gateway.command(&format!("session start --ip 2001:db8:ffff:ffff:ffff:ffff:ffff:ffff --user {name}"));
    gateway.download("100.64.0.1", 999_999_999_999);
    gateway.command("session restart 100.64.0.1");
    dashboard.at_both_widths(|| {
        let subscriber = format!("/subscriber?user={name}&session={name}");
        for page in ["/sessions", "/sessions?q=100.64.0.1", &format!("/sessions?q={name}"), &subscriber, "/top"] {
            assert_has(&dashboard.visit(page), &[&name]);
        }
        for page in ["/", &format!("/traffic?customer={label}"), "/traffic?stack=customer"] {
            assert_has(&dashboard.visit(page), &[&label]);
        }
        dashboard.press(PLOT, LEFT);
        assert_has(&dashboard.text(VALUES), &["bit/s"]);
        dashboard.assert_all_is_in_reach();
    });
}

#[test]
#[ignore = "needs Chromium: scripts/test --full"]
fn outside_the_api_a_wrong_path_or_a_missing_token_gets_a_page() {
    let (dashboard, gateway) = Dashboard::start("");
    dashboard.at_both_widths(|| assert_has(&dashboard.visit("/subscribers"), &["No such page"]));
    assert_eq!((dashboard.get("/subscribers").status, dashboard.get("/v1/subscribers").status), (404, 404));
    assert!(dashboard.get("/v1/subscribers").json()["error"].is_string());

    gateway.configure(&dashboard.settings("http.read_token = 'a-long-enough-token'"));
    gateway.command("reload");
    let refused = dashboard.get("/sessions");
    assert_eq!(refused.status, 401);
    assert_has(&refused.head, &["text/html", "www-authenticate: basic"]);
    assert_has(&refused.body, &["<h1>A token is needed</h1>", "http.read_token"]);
    assert!(dashboard.get("/v1/status").json()["error"].is_string());
    assert_eq!(dashboard.get("/style.css").status, 200);

    dashboard.open(&format!("http://anybody:a-long-enough-token@{}/", dashboard.address));
    let shown = dashboard.text("//*[@class='age']/time");
    wait_until("a refresh with the password", || {
        dashboard.evaluate("document.querySelector('.age time').innerText") != shown.as_str()
    });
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
        "/top?at=@",
        "/top?cycle=period",
        "/unbilled?from=@",
        "/subscriber?user=@",
        "/subscriber?user=@%E2%80%AE&session=@",
        "/sessions?q=100.64.0.1",
    ] {
        let answer = http(address, &format!("GET {}", page.replace('@', typed)), &[], "");
        let body = answer.body.replace("<img src=\"/icon.svg\"", "");
        assert!(
            body.contains("=&lt;img/src=x&gt;") && !body.contains("<img") && !body.contains('\u{202e}'),
            "{page}: {body}"
        );
        assert!(answer.head.contains("content-security-policy: default-src 'none'"));
    }
    let statement = http(address, &format!("GET /statement.csv?user={typed}%E2%80%AE"), &[], "");
    assert!(statement.body.contains("\n\"'=<img/src=x>\"\"\u{202e}\",total,open,"), "{}", statement.body);
    assert!(statement.head.contains("filename=\"statement-__img_src_x___-20"), "{}", statement.head);
    let csv = http(address, "GET /traffic.csv?stack=customer", &[], "").body;
    assert!(
        csv.starts_with("period_start,customer,in_octets,out_octets\n")
            && csv.ends_with(",\"'=<img/src=x>\"\"\",5000,0\n"),
        "{csv}"
    );
}
