//! A temporary directory in which a test runs programs, apart from the user's own settings and data.
//!
//! Every process that a sandbox starts has a marker in its environment, which its children inherit. When
//! the sandbox is dropped, it kills the marked processes and detaches the mounts below it. A watchdog
//! kills them when the time limit passes, so a hang becomes a failure.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Run, Server, assert_contains, eventually, mount};

/// The variable that marks a process. Its value is the sandbox's directory.
const MARKER: &str = "FOSSIL_TEST_SANDBOX";

/// The variables that programs get from whoever runs the tests.
const INHERITED: [&str; 2] = ["PLAN9", "TMPDIR"];

pub struct Sandbox {
    pub dir: PathBuf,
    /// The programs' `$venti`. If it is empty, they use the default store in `home`.
    pub venti_addr: String,
    server: Option<Server>,
    _temporary: tempfile::TempDir,
    /// Dropping this stops the watchdog.
    _watchdog: mpsc::Sender<()>,
}

/// The processes of the sandbox in `dir`, with their command lines.
fn processes(dir: &Path) -> Vec<(Pid, String)> {
    let marker = format!("{MARKER}={}\0", dir.display());
    let ours = |entry: std::fs::DirEntry| {
        let read = |name| {
            std::fs::read(entry.path().join(name))
                .ok()
                .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
        };
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?);
        read("environ")?.contains(&marker).then_some((pid, read("cmdline")?.replace('\0', " ")))
    };
    std::fs::read_dir("/proc").unwrap().flatten().filter_map(ours).collect()
}

fn kill_all(dir: &Path) {
    for (pid, _) in processes(dir) {
        let _ = kill(pid, Signal::SIGKILL);
    }
}

/// Where the system's programs are looked for.
fn system_path() -> String {
    format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap())
}

impl Sandbox {
    pub fn new() -> Sandbox {
        Sandbox::with_time_limit(300)
    }

    pub fn with_time_limit(secs: u64) -> Sandbox {
        let temporary = tempfile::Builder::new().prefix("fossil-test-").tempdir().unwrap();
        let dir = temporary.path().canonicalize().unwrap();
        let (watchdog, dropped) = mpsc::channel();
        let watched = dir.clone();
        std::thread::spawn(move || {
            let outcome = dropped.recv_timeout(Duration::from_secs(secs));
            if outcome == Err(mpsc::RecvTimeoutError::Timeout) {
                eprintln!("the watchdog kills {:?}", processes(&watched));
                kill_all(&watched);
            }
        });
        Sandbox {
            dir,
            venti_addr: String::new(),
            server: None,
            _temporary: temporary,
            _watchdog: watchdog,
        }
    }

    /// Starts a server on `store`, and makes it the programs' `$venti`.
    pub fn with_server(mut self) -> Sandbox {
        let server = self.serve("store", &[]);
        // Plan 9's programs know only this spelling.
        self.venti_addr = format!("tcp!{}", server.addr().replace(':', "!"));
        self.server = Some(server);
        self
    }

    /// The directory of the built programs.
    pub fn programs() -> &'static Path {
        Path::new(env!("CARGO_BIN_EXE_fossil")).parent().unwrap()
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.dir.join(relative)
    }

    /// The same as [`Sandbox::path`], as text for an argument or an address.
    pub fn path_str(&self, relative: &str) -> String {
        self.path(relative).to_str().unwrap().into()
    }

    /// Writes a file, and makes the directories above it.
    pub fn put(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn get(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    /// Any program, set to run in this sandbox. All the other ways to run one are built on this.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.dir).env_clear().env(MARKER, &self.dir);
        command.envs(INHERITED.iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
        command.env("PATH", system_path()).env("LC_ALL", "C").env("TZ", "UTC");
        command.env("HOME", &self.dir).env("FOSSIL_HOME", self.path("home"));
        if !self.venti_addr.is_empty() {
            command.env("venti", &self.venti_addr);
        }
        command
    }

    /// The built `venti`. It has no usable state directory, so it fails if it turns to the default store.
    pub fn venti(&self, args: &[&str]) -> Command {
        let mut command = self.program(Sandbox::programs().join("venti"));
        command.args(args).env("FOSSIL_HOME", "/dev/null/no-home");
        command
    }

    /// Runs the built `venti`, which must exit with status 1 and print `wanted`.
    #[track_caller]
    pub fn venti_fails(&self, args: &[&str], wanted: &str) {
        assert_contains(&self.venti(args).exits(1), wanted);
    }

    /// Runs the built `venti` with `--json`, and returns its output whatever its exit status.
    #[track_caller]
    pub fn venti_json(&self, args: &[&str]) -> serde_json::Value {
        self.venti(args).arg("--json").json()
    }

    /// A program in `dir` that logs only warnings. `line` is its name and arguments, separated by spaces.
    pub fn command_in(&self, dir: &Path, line: &str) -> Command {
        let mut words = line.split(' ');
        let mut command = self.program(dir.join(words.next().unwrap()));
        command.args(words).env("FOSSIL_LOG", "warn");
        command
    }

    /// One of the built programs, with `line` as for [`Sandbox::command_in`].
    pub fn command(&self, line: &str) -> Command {
        self.command_in(Sandbox::programs(), line)
    }

    /// Runs one of the built programs, which must succeed.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        self.command(line).ok()
    }

    /// Runs one of the built programs, which must exit with `status`.
    #[track_caller]
    pub fn exits(&self, status: i32, line: &str) -> String {
        self.command(line).exits(status)
    }

    /// A Bash script that stops at the first error, with the built programs first in its `PATH`.
    pub fn script(&self, script: &str) -> Command {
        let mut command = self.program("bash");
        command.args(["-euo", "pipefail", "-c", script]).stdin(Stdio::null());
        command.env("PATH", format!("{}:{}", Sandbox::programs().display(), system_path()));
        command
    }

    /// Runs a script that must succeed, and returns what it printed. A failure shows the mount's log.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let output = self.script(script).run();
        let out = String::from_utf8_lossy(&output.stdout);
        let err = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(0), "{script}\n{out}\n{err}\n{}", self.log());
        out.trim_end().into()
    }

    /// Runs a script that must exit with `status`, and print each of `words`.
    #[track_caller]
    pub fn fails(&self, script: &str, status: i32, words: &[&str]) {
        let printed = self.script(script).exits(status);
        for word in words {
            assert_contains(&printed, word);
        }
    }

    /// Runs a shell command with `--json`, and returns its output whatever its exit status.
    #[track_caller]
    pub fn json(&self, command: &str) -> serde_json::Value {
        self.script(&format!("{command} --json")).json()
    }

    /// Whether a process of this sandbox has all these words in its command line.
    pub fn runs(&self, words: &[&str]) -> bool {
        processes(&self.dir).iter().any(|(_, line)| words.iter().all(|word| line.contains(word)))
    }

    /// The one process of this sandbox whose command line begins with `start`.
    #[track_caller]
    pub fn process(&self, start: &str) -> Pid {
        let all = processes(&self.dir);
        let found: Vec<_> = all.iter().filter(|(_, line)| line.starts_with(start)).collect();
        let [(pid, _)] = found[..] else { panic!("{start:?} is not one of {all:?}") };
        *pid
    }

    /// Signals that process. If the signal ends it, waits until it has ended.
    #[track_caller]
    pub fn signal(&self, start: &str, signal: Signal) {
        let pid = self.process(start);
        kill(pid, signal).unwrap();
        if [Signal::SIGKILL, Signal::SIGTERM, Signal::SIGINT].contains(&signal) {
            eventually("the process ended", || processes(&self.dir).iter().all(|one| one.0 != pid));
        }
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        self.server = None;
        kill_all(&self.dir);
        for point in mount::points().iter().rev().filter(|point| point.starts_with(&self.dir)) {
            mount::detach(point);
        }
        // Only root can remove a tree that has directories without permissions.
        if !nix::unistd::geteuid().is_root() {
            let _ = Command::new("chmod").args(["-Rf", "u+rwX"]).arg(&self.dir).status();
        }
    }
}
