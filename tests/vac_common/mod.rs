//! Runs the built programs in a scratch directory, against a server of their own.
#![allow(dead_code, reason = "each test file uses its own part")]

pub mod trees;

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::Duration;

use crate::venti_common::{Server, eventually, fails_with, ok_with};

/// A mount that hangs is killed after this long, which frees whoever waits on it.
const MOUNT_LIMIT: Duration = Duration::from_secs(150);

pub struct World {
    server: Option<Server>,
    scratch: tempfile::TempDir,
    /// What `$venti` is for the programs. Empty means the default store.
    pub venti: String,
}

impl World {
    pub fn without_server() -> World {
        World { server: None, scratch: tempfile::tempdir().unwrap(), venti: String::new() }
    }

    pub fn new() -> World {
        let mut world = World::without_server();
        let server = Server::start(world.path("store").to_str().unwrap(), &[]);
        // Plan 9's programs know only this spelling.
        world.venti = format!("tcp!{}", server.addr().replace(':', "!"));
        world.server = Some(server);
        world
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    pub fn put(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn get(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    /// A program from `dir` with its arguments, all of them parted by spaces.
    pub fn command_in(&self, dir: &Path, line: &str) -> Command {
        let mut words = line.split(' ');
        let mut command = Command::new(dir.join(words.next().unwrap()));
        command.args(words).current_dir(self.path("")).env_clear();
        command.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").env("TZ", "UTC");
        command.env("FOSSIL_LOG", "warn");
        command.env("FOSSIL_HOME", self.path("home")).env("venti", &self.venti);
        command
    }

    pub fn command(&self, line: &str) -> Command {
        self.command_in(Path::new(env!("CARGO_BIN_EXE_vac")).parent().unwrap(), line)
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        ok_with(&mut self.command(line), b"")
    }

    #[track_caller]
    pub fn exits(&self, status: i32, line: &str) -> String {
        fails_with(&mut self.command(line), b"", status)
    }

    /// Runs one of the system's programs.
    #[track_caller]
    pub fn system(&self, line: &str) -> String {
        ok_with(&mut self.command_in(Path::new(""), line), b"")
    }

    /// Runs `line`, which stays in the foreground, until it has mounted on `point`.
    pub fn mount(&self, line: &str, point: &str) -> Mounted {
        let point = self.path(point);
        let (done, told) = mpsc::channel();
        let mut child: Child = self.command(line).stdin(Stdio::null()).spawn().unwrap();
        eventually("it is mounted", || {
            assert_eq!(child.try_wait().unwrap(), None, "{line}");
            is_mounted(&point)
        });
        let watchdog = std::thread::spawn(move || {
            if told.recv_timeout(MOUNT_LIMIT).is_ok() {
                let pid = nix::unistd::Pid::from_raw(child.id() as i32);
                let _ = nix::sys::signal::kill(pid, nix::sys::signal::SIGTERM);
                let ended = |_: &u32| {
                    std::thread::sleep(Duration::from_millis(10));
                    child.try_wait().unwrap().is_some()
                };
                (0..3000).find(ended);
            }
            let _ = child.kill();
            child.wait().unwrap().success()
        });
        Mounted { point, done, watchdog: Some(watchdog) }
    }

    pub fn vacfs(&self, score: &str, point: &str) -> Mounted {
        self.mount(&format!("vacfs -f {score} {point}"), point)
    }

    /// Makes a new disk from `score`, and mounts it.
    pub fn restore(&self, score: &str, point: &str) -> Mounted {
        self.ok(&format!("flfmt -y -v {score} {point}.disk"));
        self.fossil(point)
    }

    pub fn fossil(&self, point: &str) -> Mounted {
        let idle = "--snap-every none --archive-at none";
        self.mount(&format!("fossil mount {point} --disk {point}.disk -f {idle}"), point)
    }
}

impl Drop for World {
    fn drop(&mut self) {
        self.server = None;
        vacfs::fuzz::open_up(self.scratch.path());
    }
}

pub fn is_mounted(point: &Path) -> bool {
    vacfs::mount::table::all().unwrap().iter().any(|mount| mount.point == point)
}

/// Ends with SIGTERM when it is dropped, which must leave no mount and exit with success.
pub struct Mounted {
    pub point: PathBuf,
    done: mpsc::Sender<()>,
    watchdog: Option<JoinHandle<bool>>,
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = self.done.send(());
        let clean = self.watchdog.take().unwrap().join().unwrap() && !is_mounted(&self.point);
        if !clean {
            let _ = vacfs::mount::unmount(&self.point, true);
        }
        assert!(clean || std::thread::panicking(), "the mount did not end cleanly");
    }
}
