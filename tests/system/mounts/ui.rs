//! `fossil ui`: its guards and pages over plain HTTP, and its use by keyboard in a browser.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Stdio};

use serde_json::json;

use crate::harness::browser::Browser;
use crate::harness::{Sandbox, assert_contains, env_count, eventually};

/// Two snapshots and an archive, with names and contents that would run if they were taken for markup.
const FILES: &str = r#"cd m/active; mkdir d; echo one > d/notes.txt; echo lost > d/lost.txt
    echo '<script>window.ran=1</script>' > d/page.html; echo '<svg onload="window.ran=1"/>' > d/picture.svg
    echo odd > 'd/"><img src=x onerror=window.ran=1>'; echo raw > $'d/\xff\n%2F#?\\'; echo > $'d/a\xe2\x80\xaegpj.exe'
    ln -s ../../.. d/out; fossil snap -d /snapshot/1; fossil snap -a -d /archive/1
    rm d/lost.txt; echo two >> d/notes.txt; fossil snap -d /snapshot/2; echo three >> d/notes.txt"#;

struct Ui {
    process: Child,
    /// Such as `127.0.0.1:40000`.
    host: String,
    /// Such as `/SECRET/`.
    base: String,
}

impl Ui {
    fn start(sandbox: &Sandbox, script: &str) -> Ui {
        let mut process =
            sandbox.script(script).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let url = BufReader::new(process.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let (host, rest) = url.strip_prefix("http://").unwrap().split_once('/').unwrap();
        Ui { process, host: host.into(), base: format!("/{rest}") }
    }

    /// The whole answer to a request.
    fn send(&self, method: &str, target: &str, headers: &str) -> String {
        let mut stream = TcpStream::connect(&self.host).unwrap();
        write!(stream, "{method} {target} HTTP/1.1\r\n{headers}\r\nConnection: close\r\n\r\n")
            .unwrap();
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).unwrap();
        String::from_utf8_lossy(&answer).into()
    }

    fn get(&self, page: &str) -> String {
        self.send("GET", &format!("{}{page}", self.base), &format!("Host: {}", self.host))
    }

    fn post(&self, page: &str) -> String {
        self.send(
            "POST",
            &format!("{}{page}", self.base),
            &format!("Host: {0}\r\nOrigin: http://{0}", self.host),
        )
    }

    fn url(&self, page: &str) -> String {
        format!("http://{}{}{page}", self.host, self.base)
    }
}

impl Drop for Ui {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn status(answer: &str) -> &str {
    &answer[9..12]
}

#[test]
fn only_its_own_page_with_the_secret_is_answered() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh(FILES);
    sandbox.sh("echo private > outside; mkdir bin; printf '#!/bin/sh\\necho $1 > %s/opened\\n' $PWD > bin/xdg-open; chmod +x bin/*");
    sandbox.fails("fossil ui m --listen 0.0.0.0:0", 2, &["loopback"]);
    let mut ui = Ui::start(&sandbox, "PATH=$PWD/bin:$PATH; cd m/active; exec fossil ui");
    let Ui { host, base, .. } = &ui;
    let own = format!("Host: {host}");
    let restore = format!("{base}restore/snapshot/1/d/lost.txt");
    for (method, target, headers) in [
        ("GET", "/", own.clone()),
        ("GET", &format!("/{}/", "0".repeat(32)), own.clone()),
        ("GET", base, "Host: other.example".into()),
        ("GET", base, "Host: 127.0.0.1.other.example".into()),
        ("GET", base, format!("{own}\r\nOrigin: http://other.example")),
        ("POST", &restore, own.clone()),
        ("POST", &restore, format!("{own}\r\nOrigin: null")),
        ("POST", &restore, format!("{own}\r\nOrigin: http://{host}0")),
    ] {
        let answer = ui.send(method, target, &headers);
        assert_eq!(status(&answer), "403", "{method} {target} {headers}");
        assert!(!answer.contains(base));
    }
    assert_eq!(status(&ui.get("restore/snapshot/1/d/lost.txt")), "200");
    assert!(!sandbox.path("m/active/d/lost.txt").exists());
    for escape in
        ["active/../../outside", "active/..%2F..%2Foutside", "active/d/out/outside", "etc/passwd"]
    {
        for page in ["download", "file", "image"] {
            let answer = ui.get(&format!("{page}/{escape}"));
            assert!(status(&answer).starts_with('4') && !answer.contains("private"), "{answer}");
        }
    }

    // The browser's command line, which all users can read, does not have the secret.
    eventually("the browser was started", || {
        sandbox.path("opened").metadata().is_ok_and(|file| file.len() > 0)
    });
    let opened = sandbox.sh("cat opened");
    assert!(!opened.contains(base));
    assert_contains(
        &ui.send("GET", opened.split_once(host).unwrap().1, &own),
        &format!("location: {base}"),
    );

    sandbox.unmount_and_check();
    assert!(ui.process.wait().unwrap().success());
}

#[test]
fn the_pages_show_the_past_as_text_and_restore_it() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh(FILES);
    let ui = Ui::start(&sandbox, "exec fossil ui m --no-open");
    for (page, wanted) in [
        ("", "Space over time"),
        ("largest", "d/page.html"),
        ("folder/active/d", "lost.txt</bdi></span><span class=\"badge bad\">Deleted"),
        ("folder/active/d", "&quot;&gt;&lt;img src=x"),
        ("folder/active/d", r"a\u{202e}gpj.exe"),
        ("folder/active/d", "file/active/d/%FF%0A%252F%23%3F%5C"),
        ("folder/snapshot/1/d", "Deleted 0"),
        ("search/active?q=LOST", "file/archive/1/d/lost.txt"),
        ("search/active?q=%3Cscript%3E", "No name matches"),
        ("file/active/d/page.html", "&lt;script&gt;window.ran"),
        ("file/active/d/picture.svg", "&lt;svg onload"),
        ("file/active/d/notes.txt", "3 versions"),
        ("file/snapshot/2/d/notes.txt?view=previous", "+</td><td>two"),
        ("file/snapshot/1/d/notes.txt?view=now", "2 lines added"),
        ("restore/snapshot/1/d", "Brought back: 1"),
    ] {
        let answer = ui.get(page);
        assert_eq!(status(&answer), "200", "{answer}");
        assert_contains(&answer, wanted);
        assert_contains(&answer, "content-security-policy: default-src 'none'");
        assert!(!answer.contains("<script>") && !answer.contains("<img src=x"), "{answer}");
    }
    let download = ui.get("download/snapshot/1/d/page.html");
    for wanted in
        ["application/octet-stream", "attachment", "nosniff", "sandbox", "\r\n\r\n<script>"]
    {
        assert_contains(&download, wanted);
    }
    assert!(ui.get("download/active/d/%FF%0A%252F%23%3F%5C").ends_with("raw\n"));
    assert_eq!(status(&ui.get("image/active/d/picture.svg")), "422");

    let notes = "restore/snapshot/1/d/notes.txt";
    assert_eq!(status(&ui.post(&format!("{notes}?how=new"))), "422");
    assert_eq!(status(&ui.post(&format!("{notes}?how=both"))), "200");
    assert_eq!(
        sandbox.sh("cd m/active/d; cat 'notes ('*').txt' notes.txt | xargs"),
        "one one two three"
    );
    assert_contains(&ui.post(&format!("{notes}?how=replace")), "kept in");
    assert_eq!(
        sandbox.sh("cd m; cat active/d/notes.txt snapshot/latest/d/notes.txt | xargs"),
        "one one two three"
    );
}

#[test]
fn it_works_in_the_flat_layout() {
    let sandbox = Sandbox::mounted("--layout flat");
    sandbox.sh(&FILES.replace("m/active", "m"));
    let ui = Ui::start(&sandbox, "exec fossil ui m --no-open");
    assert_contains(&ui.get("folder/active/d"), "Deleted 1");
    assert_contains(&ui.get("file/snapshot/1/d/notes.txt?view=now"), "2 lines added");
    assert_contains(&ui.post("restore/archive/1/d/lost.txt"), "/m/d/lost.txt");
    assert!(ui.get("download/active/d/lost.txt").ends_with("lost\n"));
}

#[test]
#[ignore = "needs root"]
fn it_has_the_rights_of_its_user() {
    let sandbox = super::users::shared_sandbox();
    sandbox.sh("fossil mount m; cd m/active; mkdir -m 700 d; echo text > d/hidden; echo text > f; chmod 600 f; fossil snap -d /snapshot/s; rm f");
    let ui =
        Ui::start(&sandbox, &format!("exec {} bin/fossil ui m --no-open", super::users::NOBODY));
    assert_contains(&ui.get(""), "folder/active");
    assert_contains(&ui.get("search/active?q=hid"), "No name matches");
    for page in
        ["folder/active/d", "file/snapshot/s/f", "download/snapshot/s/f", "restore/snapshot/s/f"]
    {
        assert_contains(&ui.get(page), "Permission denied");
    }
    assert_contains(&ui.post("restore/snapshot/s/f"), "Permission denied");
    assert_contains(&ui.get("largest"), "only they and root");
}

/// `FOSSIL_UI_NAMES` sets the size of the large folder.
#[test]
#[ignore = "needs chromium"]
fn a_browser_finds_and_restores_by_keyboard() {
    let sandbox = Sandbox::mounted("");
    let names = env_count("FOSSIL_UI_NAMES", 1000);
    sandbox.sh(&format!("mkdir m/active/many; cd m/active/many; seq -w {names} | xargs touch"));
    sandbox.sh(FILES);
    let ui = Ui::start(&sandbox, "exec fossil ui m --no-open");
    let mut browser = Browser::start(&sandbox);
    let at = |page: &str| format!("location.pathname.endsWith({})", json!(page));
    let shows = |text: &str| format!("document.body.innerText.includes({})", json!(text));

    browser.open(&ui.url(""));
    browser.wait_for(&shows("d/page.html"));
    browser.press("/");
    browser.enter("lost");
    browser.wait_for(&shows("Names that match"));
    browser.press("j");
    browser.press("r");
    browser.wait_for("document.activeElement.innerText == 'Restore'");
    assert!(!sandbox.path("m/active/d/lost.txt").exists());
    browser.press("Enter");
    browser.wait_for(&shows("is back"));
    assert_eq!(sandbox.get("m/active/d/lost.txt"), b"lost\n");

    browser.open(&ui.url("folder/active/d"));
    browser.press("[");
    browser.wait_for(&at("snapshot/2/d"));
    browser.value("document.getElementById('when').focus()");
    browser.press("ArrowLeft");
    browser.wait_for(&format!("{} && document.activeElement.id == 'when'", at("archive/1/d")));
    let rows =
        browser.value("[...document.querySelectorAll('a[data-row]')].map((row) => row.href)");
    assert_eq!(rows.as_array().unwrap().len(), 8);
    for row in rows.as_array().unwrap() {
        browser.open(row.as_str().unwrap());
        assert_eq!(
            browser.value("[typeof window.ran, document.querySelectorAll('.versions').length]"),
            json!(["undefined", 1])
        );
    }

    browser.open(&ui.url("folder/active/many"));
    browser.press("n");
    browser.wait_for(&shows("Page 2 of"));
    browser.press("f");
    browser.enter(&names.to_string());
    browser.wait_for("document.querySelectorAll('a[data-row]').length == 1");

    let [light, dark] = ["light", "dark"].map(|scheme| {
        let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
        browser.call("Emulation.setEmulatedMedia", json!({ "features": features }));
        browser
            .value("Number(getComputedStyle(document.body).backgroundColor.match(/\\d+/))")
            .as_u64()
            .unwrap()
    });
    assert!(light > 200 && dark < 50);
    assert_eq!(browser.complaints, [""; 0]);
}
