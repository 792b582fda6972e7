//! A scratch directory with its own state directory, in which scripts run the built programs.
//!
//! A watchdog ends all that a test started if it takes too long, so a hang is a failure, and nothing stays
//! mounted or running after it.

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub struct World {
    pub dir: PathBuf,
    _scratch: tempfile::TempDir,
    _stops_the_watchdog: mpsc::Sender<()>,
}

pub fn count(variable: &str, usual: u64) -> u64 {
    std::env::var(variable).map_or(usual, |text| text.parse().expect("a count"))
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn free_address() -> String {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(90), "it never came to pass that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// The processes that carry this world's mark in their environment, with their command lines.
fn processes(dir: &Path) -> Vec<(Pid, String)> {
    let mark = format!("FOSSIL_TEST_WORLD={}\0", dir.display());
    let ours = |entry: std::fs::DirEntry| {
        let read = |name| {
            std::fs::read(entry.path().join(name))
                .ok()
                .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
        };
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?);
        read("environ")?.contains(&mark).then_some((pid, read("cmdline")?.replace('\0', " ")))
    };
    std::fs::read_dir("/proc").unwrap().flatten().filter_map(ours).collect()
}

fn end_all(dir: &Path) {
    processes(dir).into_iter().for_each(|(pid, _)| _ = kill(pid, Signal::SIGKILL));
}

impl World {
    pub fn new() -> World {
        World::lasting(300)
    }

    pub fn lasting(secs: u64) -> World {
        let scratch = tempfile::Builder::new().prefix("fossil-test-").tempdir().unwrap();
        let dir = scratch.path().canonicalize().unwrap();
        let (alive, watched) = mpsc::channel();
        let watched_dir = dir.clone();
        std::thread::spawn(move || {
            if watched.recv_timeout(Duration::from_secs(secs))
                == Err(mpsc::RecvTimeoutError::Timeout)
            {
                eprintln!("the watchdog ends {:?}", processes(&watched_dir));
                end_all(&watched_dir);
            }
        });
        World { dir, _scratch: scratch, _stops_the_watchdog: alive }
    }

    /// With the default disk and store at `m`.
    pub fn mounted(flags: &str) -> World {
        let world = World::new();
        world.sh(&format!("fossil mount m --snap-every none --archive-at none {flags}"));
        world
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.dir.join(relative)
    }

    pub fn programs() -> &'static Path {
        Path::new(env!("CARGO_BIN_EXE_fossil")).parent().unwrap()
    }

    pub fn command(&self, script: &str) -> Command {
        let path = format!("{}:{}", World::programs().display(), std::env::var("PATH").unwrap());
        let mut command = Command::new("bash");
        command
            .args(["-euo", "pipefail", "-c", script])
            .current_dir(&self.dir)
            .stdin(Stdio::null());
        command
            .env("PATH", path)
            .env("FOSSIL_HOME", self.path("home"))
            .env("FOSSIL_TEST_WORLD", &self.dir);
        command.env("LC_ALL", "C").env_remove("venti");
        command
    }

    fn run(&self, script: &str) -> (Option<i32>, String, String) {
        let Output { status, stdout, stderr } = self.command(script).output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim_end().to_string();
        (status.code(), text(&stdout), text(&stderr))
    }

    /// Runs a script that must succeed, and returns what it printed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let (status, out, err) = self.run(script);
        assert_eq!(status, Some(0), "{script}\n{out}\n{err}\n{}", self.log());
        out
    }

    /// Runs a script that must end with `status`, and say each of `words`.
    #[track_caller]
    pub fn fails(&self, script: &str, status: i32, words: &[&str]) {
        let (actual, out, err) = self.run(script);
        assert_eq!(actual, Some(status), "{script}\n{out}\n{err}");
        words.iter().for_each(|word| {
            assert!(err.contains(word) || out.contains(word), "{word:?} is not in\n{out}\n{err}")
        });
    }

    /// The output of a command, whatever its status.
    #[track_caller]
    pub fn json(&self, command: &str) -> serde_json::Value {
        let (_, out, err) = self.run(&format!("{command} --json"));
        serde_json::from_str(&out).unwrap_or_else(|error| panic!("{command}: {error}\n{err}"))
    }

    pub fn status(&self, field: &str) -> u64 {
        self.json("fossil status m")[field].as_u64().unwrap()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("home/main.disk.log")).unwrap_or_default()
    }

    /// Whether a process of this world has all these words in its command line.
    pub fn runs(&self, words: &[&str]) -> bool {
        processes(&self.dir).iter().any(|(_, line)| words.iter().all(|word| line.contains(word)))
    }

    /// The one process of this world whose command line starts so.
    #[track_caller]
    pub fn process(&self, start: &str) -> Pid {
        let all = processes(&self.dir);
        let found: Vec<_> = all.iter().filter(|(_, line)| line.starts_with(start)).collect();
        let [(pid, _)] = found[..] else { panic!("{start:?} is not one of {all:?}") };
        *pid
    }

    #[track_caller]
    pub fn signal(&self, start: &str, signal: Signal) {
        let pid = self.process(start);
        kill(pid, signal).unwrap();
        if [Signal::SIGKILL, Signal::SIGTERM, Signal::SIGINT].contains(&signal) {
            eventually("the process ended", || processes(&self.dir).iter().all(|one| one.0 != pid));
        }
    }

    /// Starts a server on the store in `dir`, at `address` or else on a free port. Returns the address.
    pub fn serve(&self, dir: &str, address: Option<&str>) -> String {
        let address = address.map_or_else(free_address, String::from);
        self.sh(&format!("venti serve {dir} -a {address} >>serve.log 2>&1 &"));
        eventually("the server listens", || std::net::TcpStream::connect(&address).is_ok());
        address
    }

    /// Unmounts `m`, which must then pass the whole check.
    #[track_caller]
    pub fn finish(&self) {
        self.sh("fossil unmount m; flchk");
    }
}

impl Drop for World {
    fn drop(&mut self) {
        end_all(&self.dir);
        let table = std::fs::read_to_string("/proc/self/mounts").unwrap();
        for point in table.lines().rev().filter_map(|line| line.split(' ').nth(1)) {
            let point = PathBuf::from(point.replace("\\040", " "));
            if point.starts_with(&self.dir)
                && nix::mount::umount2(&point, nix::mount::MntFlags::MNT_DETACH).is_err()
            {
                let _ = Command::new("fusermount3").arg("-uz").arg(&point).status();
            }
        }
    }
}
