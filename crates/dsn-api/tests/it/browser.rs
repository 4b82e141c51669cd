//! Just enough WebDriver to use a page in headless Chromium.

use std::process::Stdio;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::support::{DEADLINE, http, until};

pub(crate) struct Browser {
    session: String,
    pub(crate) downloads: TempDir,
    _driver: Child,
}

impl Browser {
    pub(crate) async fn start() -> Self {
        let mut driver = Command::new("chromedriver")
            .arg("--port=0")
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .expect("chromedriver: install Debian's chromium-driver");
        let mut lines = BufReader::new(driver.stdout.as_mut().unwrap()).lines();
        let port = loop {
            let line = tokio::time::timeout(DEADLINE, lines.next_line()).await.unwrap();
            if let Some((_, port)) = line.unwrap().unwrap().split_once("successfully on port ") {
                break port.trim_end_matches('.').to_owned();
            }
        };
        let downloads = tempfile::tempdir().unwrap();
        let options = json!({
            "args": [
                "--headless",
                "--no-sandbox",
                "--disable-gpu",
                "--disable-dev-shm-usage",
                "--hide-scrollbars",
                "--no-proxy-server",
                // With a pipe, the browser exits when its driver does, even after a panic.
                "--remote-debugging-pipe",
                // Names under .test lead to loopback, and no other name leads anywhere.
                "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            ],
            "prefs": { "download.default_directory": downloads.path() },
        });
        let wanted =
            json!({ "goog:chromeOptions": options, "goog:loggingPrefs": { "browser": "ALL" } });
        let url = format!("http://127.0.0.1:{port}/session");
        let session = post(&url, json!({ "capabilities": { "alwaysMatch": wanted } })).await;
        let session = format!("{url}/{}", session["sessionId"].as_str().unwrap());
        Self { session, downloads, _driver: driver }
    }

    async fn command(&self, name: &str, body: Value) -> Value {
        post(&format!("{}/{name}", self.session), body).await
    }

    pub(crate) async fn open(&self, url: &str) {
        self.command("url", json!({ "url": url })).await;
    }

    /// The value of a JavaScript expression, awaited if it is a promise.
    pub(crate) async fn eval(&self, expression: &str) -> Value {
        let script = format!("return {expression}");
        self.command("execute/sync", json!({ "script": script, "args": [] })).await
    }

    pub(crate) async fn count(&self, selector: &str) -> u64 {
        self.eval(&format!("document.querySelectorAll({selector:?}).length"))
            .await
            .as_u64()
            .unwrap()
    }

    /// What a person can read in the element: nothing if it is hidden.
    pub(crate) async fn text(&self, selector: &str) -> String {
        let read = format!(
            "(e => e?.checkVisibility() ? e.innerText : '')(document.querySelector({selector:?}))"
        );
        self.eval(&read).await.as_str().unwrap().to_owned()
    }

    pub(crate) async fn wait_for(&self, selector: &str, text: &str) {
        let what = format!("{text:?} in {selector}");
        until(&what, async || self.text(selector).await.contains(text)).await;
    }

    async fn act(&self, selector: &str, action: &str, body: Value) {
        let found =
            self.command("element", json!({ "using": "css selector", "value": selector })).await;
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.command(&format!("element/{id}/{action}"), body).await;
    }

    pub(crate) async fn click(&self, selector: &str) {
        self.act(selector, "click", json!({})).await;
    }

    pub(crate) async fn fill(&self, selector: &str, text: &str) {
        self.act(selector, "clear", json!({})).await;
        self.act(selector, "value", json!({ "text": text })).await;
    }

    /// What the console has gained: script errors, failed loads and refusals by the page's policy.
    pub(crate) async fn console(&self) -> Value {
        self.command("se/log", json!({ "type": "browser" })).await
    }

    async fn devtools(&self, command: &str, params: Value) -> Value {
        self.command("goog/cdp/execute", json!({ "cmd": command, "params": params })).await
    }

    pub(crate) async fn emulate(&self, width: u32, scheme: &str) {
        let phone = width < 500;
        let scale = if phone { 2 } else { 1 };
        let screen =
            json!({ "width": width, "height": 800, "deviceScaleFactor": scale, "mobile": phone });
        self.devtools("Emulation.setDeviceMetricsOverride", screen).await;
        let media = json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] });
        self.devtools("Emulation.setEmulatedMedia", media).await;
        self.eval("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
            .await;
    }

    /// Saves the whole page in the directory `DSN_SCREENSHOTS`, if that is set.
    pub(crate) async fn screenshot(&self, name: &str) {
        let Ok(dir) = std::env::var("DSN_SCREENSHOTS") else { return };
        let page =
            "{ x: 0, y: 0, scale: 1, width: innerWidth, height: document.body.scrollHeight }";
        let area = json!({ "clip": self.eval(page).await, "captureBeyondViewport": true });
        let png = self.devtools("Page.captureScreenshot", area).await;
        let png = BASE64_STANDARD.decode(png["data"].as_str().unwrap()).unwrap();
        std::fs::write(format!("{dir}/{name}.png"), png).unwrap();
    }

    pub(crate) async fn quit(self) {
        http().delete(&self.session).send().await.unwrap();
    }
}

async fn post(url: &str, body: Value) -> Value {
    let response = http().post(url).json(&body).send().await.unwrap();
    let ok = response.status().is_success();
    let value = response.json::<Value>().await.unwrap()["value"].take();
    assert!(ok, "{url} with {body}: {}", value["message"]);
    value
}
