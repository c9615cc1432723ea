//! Headless Chromium, driven over WebDriver.

use std::net::{SocketAddr, TcpStream};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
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

    /// Moves the mouse to so many pixels from the element's middle.
    pub fn point(&self, path: &str, [x, y]: [i32; 2]) {
        self.use_mouse(json!([{"type": "pointerMove", "origin": self.find(path), "x": x, "y": y}]));
    }

    /// Presses the button where the mouse is, moves it to a point of the window if one is given, and lets go.
    pub fn press_button(&self, drag_to: Option<[i32; 2]>) {
        let moved = drag_to.map(|[x, y]| json!({"type": "pointerMove", "origin": "viewport", "x": x, "y": y}));
        let [down, up] = ["pointerDown", "pointerUp"].map(|kind| json!({"type": kind, "button": 0}));
        self.use_mouse([down].into_iter().chain(moved).chain([up]).collect());
    }

    /// Presses these keys together, on whatever has the focus.
    pub fn chord(&self, keys: &[&str]) {
        let each = |kind| keys.iter().map(move |key| json!({"type": kind, "value": key}));
        let actions: Vec<Value> = each("keyDown").chain(each("keyUp")).collect();
        self.order("actions", json!({"actions": [{"type": "key", "id": "keys", "actions": actions}]}));
    }

    pub fn back(&self) {
        self.order("back", json!({}));
    }

    /// Runs a script in which `found` is the element.
    pub fn evaluate_on(&self, path: &str, expression: &str) -> Value {
        let script = format!("const found = arguments[0]; return {expression}");
        self.order("execute/sync", json!({"script": script, "args": [self.find(path)]}))
    }

    /// As it is shown.
    pub fn text(&self, path: &str) -> String {
        self.evaluate_on(path, "found.innerText").as_str().unwrap().into()
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        self.order("execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    pub fn set_width(&self, width: u32) {
        let screen = json!({"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": width < 600});
        self.use_devtools("Emulation.setDeviceMetricsOverride", screen);
    }

    /// `media` is `screen` or `print`, and `scheme` is `light` or `dark`.
    pub fn set_media(&self, media: &str, scheme: &str) {
        let features = json!([{"name": "prefers-color-scheme", "value": scheme}]);
        self.use_devtools("Emulation.setEmulatedMedia", json!({"media": media, "features": features}));
    }

    /// The whole page as a PNG.
    pub fn screenshot(&self) -> Vec<u8> {
        let clip = self.evaluate("({x: 0, y: 0, scale: 1, width: innerWidth, height: document.body.scrollHeight})");
        let taken = self.use_devtools("Page.captureScreenshot", json!({"captureBeyondViewport": true, "clip": clip}));
        STANDARD.decode(taken["data"].as_str().unwrap()).unwrap()
    }

    /// All that the console has shown since the last call.
    pub fn console(&self) -> Value {
        self.order("se/log", json!({"type": "browser"}))
    }

    fn use_mouse(&self, actions: Value) {
        self.order("actions", json!({"actions": [{"type": "pointer", "id": "mouse", "actions": actions}]}));
    }

    fn use_devtools(&self, command: &str, parameters: Value) -> Value {
        self.order("goog/cdp/execute", json!({"cmd": command, "params": parameters}))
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
