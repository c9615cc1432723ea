//! Headless Chromium, driven over WebDriver.

use std::net::{SocketAddr, TcpStream};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Process, free_port, http, peer, wait_until};

pub struct Browser {
    address: SocketAddr,
    session: String,
    _driver: Process,
    _folder: TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let (address, folder) = (free_port(), tempfile::tempdir().unwrap());
        let driver =
            Process::spawn(peer("chromedriver").arg(format!("--port={}", address.port())), &folder.path().join("log"));
        wait_until("chromedriver", || TcpStream::connect(address).is_ok());
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1280,1000";
        let mut flags: Vec<String> = flags.split(' ').map(String::from).collect();
        flags.push(format!("--user-data-dir={}", folder.path().join("profile").display()));
        flags.extend(rustix::process::geteuid().is_root().then(|| "--no-sandbox".into()));
        let options = json!({"binary": peer("chromium").get_program().to_str(), "args": flags});
        let wanted = json!({"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "ALL"}, "timeouts": {"implicit": 30_000}});
        let answer = http(address, "POST /session", &[], &json!({"capabilities": {"alwaysMatch": wanted}}).to_string());
        let session = answer.json()["value"]["sessionId"].as_str().unwrap_or_else(|| panic!("{}", answer.body)).into();
        Self { address, session, _driver: driver, _folder: folder }
    }

    pub fn open(&self, url: &str) {
        self.order("url", json!({"url": url}));
    }

    /// Elements are named by XPath, and waited for.
    pub fn click(&self, path: &str) {
        self.order(&format!("element/{}/click", self.id(path)), json!({}));
    }

    pub fn press(&self, path: &str, keys: &str) {
        self.order(&format!("element/{}/value", self.id(path)), json!({"text": keys}));
    }

    /// Moves the mouse to so many pixels from the element's middle, and clicks there if told to.
    pub fn point(&self, path: &str, [x, y]: [i32; 2], clicks: bool) {
        let moved = json!({"type": "pointerMove", "origin": self.find(path), "x": x, "y": y});
        let click = ["pointerDown", "pointerUp"].map(|kind| json!({"type": kind, "button": 0}));
        let actions: Vec<Value> = [moved].into_iter().chain(click.into_iter().filter(|_| clicks)).collect();
        self.order("actions", json!({"actions": [{"type": "pointer", "id": "mouse", "actions": actions}]}));
    }

    /// As it is shown.
    pub fn text(&self, path: &str) -> String {
        self.order("execute/sync", json!({"script": "return arguments[0].innerText", "args": [self.find(path)]}))
            .as_str()
            .unwrap()
            .into()
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        self.order("execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    pub fn be_a_phone(&self) {
        let screen = json!({"width": 375, "height": 700, "deviceScaleFactor": 2, "mobile": true});
        self.order("goog/cdp/execute", json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": screen}));
    }

    /// All that the console has shown since the last call.
    pub fn console(&self) -> Value {
        self.order("se/log", json!({"type": "browser"}))
    }

    fn find(&self, path: &str) -> Value {
        self.order("element", json!({"using": "xpath", "value": path}))
    }

    fn id(&self, path: &str) -> String {
        self.find(path).as_object().unwrap().values().next().unwrap().as_str().unwrap().into()
    }

    fn order(&self, path: &str, body: Value) -> Value {
        let answer = http(self.address, &format!("POST /session/{}/{path}", self.session), &[], &body.to_string());
        assert_eq!(answer.status, 200, "{path} {body}: {}", answer.json()["value"]["message"]);
        answer.json()["value"].take()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        http(self.address, &format!("DELETE /session/{}", self.session), &[], "");
    }
}
