//! Headless Chromium, driven by its DevTools protocol over a pipe. It can reach nothing but 127.0.0.1.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};

use serde_json::{Value, json};

use super::{Sandbox, eventually};

pub struct Browser {
    process: Child,
    answers: BufReader<ChildStdout>,
    last_id: u64,
    /// That of its one tab.
    session: Option<Value>,
    /// What pages have reported: exceptions, dialogs, and all that was refused or failed to load.
    pub complaints: Vec<String>,
}

impl Browser {
    pub fn start(sandbox: &Sandbox) -> Browser {
        let line = "exec chromium --headless --no-sandbox --disable-gpu --user-data-dir=browser --no-first-run \
            --disable-background-networking --disable-component-update --no-proxy-server --window-size=1280,800 \
            --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --remote-debugging-pipe \
            3<&0 4>&1 </dev/null &>browser.log";
        let mut process =
            sandbox.script(line).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(process.stdout.take().unwrap());
        let mut browser =
            Browser { process, answers, last_id: 0, session: None, complaints: Vec::new() };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let attach = json!({ "targetId": tab["targetId"], "flatten": true });
        browser.session = Some(browser.call("Target.attachToTarget", attach)["sessionId"].take());
        for domain in ["Log", "Page", "Runtime"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser
    }

    /// The result, which is null if the call failed.
    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.last_id += 1;
        let mut message = json!({ "id": self.last_id, "method": method, "params": params });
        if let Some(session) = &self.session {
            message["sessionId"] = session.clone();
        }
        write!(self.process.stdin.as_ref().unwrap(), "{message}\0").unwrap();
        loop {
            let mut bytes = Vec::new();
            self.answers.read_until(0, &mut bytes).unwrap();
            assert_eq!(bytes.pop(), Some(0), "Chromium has ended");
            let mut answer: Value = serde_json::from_slice(&bytes).unwrap();
            match answer["method"].as_str() {
                None if answer["id"] == self.last_id => return answer["result"].take(),
                Some(
                    "Runtime.exceptionThrown" | "Page.javascriptDialogOpening" | "Log.entryAdded",
                ) => self.complaints.push(answer.to_string()),
                _ => {}
            }
        }
    }

    /// The value of a JavaScript expression in the page.
    pub fn value(&mut self, expression: &str) -> Value {
        let params = json!({ "expression": expression, "returnByValue": true });
        self.call("Runtime.evaluate", params)["result"]["value"].take()
    }

    /// Waits until a page has loaded in which `condition` is true.
    #[track_caller]
    pub fn wait_for(&mut self, condition: &str) {
        eventually(condition, || {
            self.value(&format!("document.readyState == 'complete' && Boolean({condition})"))
                == true
        });
    }

    pub fn open(&mut self, url: &str) {
        self.call("Page.navigate", json!({ "url": url }));
        self.wait_for(&format!("location.href == {}", json!(url)));
    }

    /// Presses a key: a character, `Enter`, `Tab` or `ArrowLeft`.
    pub fn press(&mut self, key: &str) {
        let (code, text) = match key {
            "Enter" => (13, "\r"),
            "Tab" => (9, ""),
            "ArrowLeft" => (37, ""),
            _ => (0, key),
        };
        for kind in ["keyDown", "keyUp"] {
            let event =
                json!({ "type": kind, "key": key, "text": text, "windowsVirtualKeyCode": code });
            self.call("Input.dispatchKeyEvent", event);
        }
    }

    /// Presses the key of each character, and then Enter.
    pub fn enter(&mut self, text: &str) {
        text.chars().for_each(|c| self.press(&c.to_string()));
        self.press("Enter");
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
