//! The threads behind a mount: they commit, free, make room, keep the schedule, archive, tell the kernel of changes
//! and answer commands. All sleep while there is nothing to do.

mod commands;
mod watch;

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use vacfs::mount::table::Mounted;
use vacfs::mount::{Kernel, Mount};
use ventistore::Score;

use crate::alerts::Alert;
use crate::control::{self, wire};
use crate::engine::Event;
use crate::error::Result;
use crate::fs::Fs;
use crate::image::Image;
use crate::notify::{self, Notification};
use crate::wakeup::{Urgency, Wakeup};

/// How long a change waits, so that others can share its commit.
/// With the time that a commit takes, it stays under 5 seconds.
const COMMIT_DELAY: Duration = Duration::from_secs(2);
/// The longest wait before work that failed is tried again.
const MAX_RETRY: Duration = Duration::from_secs(15);
/// How long `fossil status`, and a mount, wait for a Venti to show that it is well.
pub const VENTI_PATIENCE: Duration = Duration::from_secs(3);
/// The pause before room is made again on a disk that stays short of it.
const RECLAIM_PAUSE: Duration = Duration::from_millis(250);
const PIN_DELAY: Duration = Duration::from_secs(1);
/// How many bytes of empty disk keep their space on the host, for the writes to come.
const SPARE: u64 = 256 << 20;

/// The threads that serve one mounted file system.
pub struct Daemon {
    fs: Arc<Fs>,
    image: Image,
    kernel: Kernel,
    mounted: Mounted,
    notifications: mpsc::Sender<Notification>,

    ending: AtomicBool,
    /// Commands that wait for the disk to be released.
    end_waiters: Mutex<Vec<UnixStream>>,
}

fn append(log: &Path, lines: &str) -> std::io::Result<()> {
    let mut file = std::fs::File::options().create(true).append(true).mode(0o600).open(log)?;
    file.write_all(lines.as_bytes())?;
    file.sync_all()
}

fn append_score(log: &Path, path: &[u8], score: Score) -> std::io::Result<()> {
    let time = chrono::Local::now().format("%Y-%m-%dT%H:%M:%S%:z");
    append(log, &format!("{time} vac:{score} {}\n", String::from_utf8_lossy(path).escape_debug()))
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
}

/// Does `work` whenever `wakeup` is woken, and until it succeeds.
/// An urgent wakeup ends the pause after a failure.
fn retry_on_wakeup(wakeup: &Wakeup, work: impl Fn() -> Result<()>) {
    loop {
        let mut pause = Duration::from_secs(1);
        wakeup.reset();
        while work().is_err() {
            wakeup.wait(Urgency::Now, Some(pause));
            wakeup.reset();
            pause = MAX_RETRY.min(2 * pause);
        }
        wakeup.wait(Urgency::Soon, None);
    }
}

impl Daemon {
    /// Starts the threads, and listens for commands. `alert` tells the user what they should know unasked.
    pub fn start(
        fs: Arc<Fs>,
        image: Image,
        mount: &Mount,
        alert: impl Fn(Alert) + Send + 'static,
    ) -> std::io::Result<Arc<Daemon>> {
        let layout = fs.settings().layout;
        let listener = control::listen(&mount.mounted, layout)?;
        let (notifications, inbox) = mpsc::channel();
        let outbox = notifications.clone();
        let scores = image.beside("scores");
        let unreleased = image.beside("release");
        fs.engine().listen(move |event| match event {
            Event::Changed(invalidation) => drop(outbox.send(Notification::Changed(invalidation))),
            Event::NotReleased(roots) => {
                let lines: String = roots.iter().map(|root| format!("vac:{root}\n")).collect();
                match append(&unreleased, &lines) {
                    Ok(()) => tracing::warn!(
                        "only the store's owner can release the roots in {}",
                        unreleased.display()
                    ),
                    Err(error) => tracing::error!(
                        "cannot add to {}: {error}; it lacks\n{lines}",
                        unreleased.display()
                    ),
                }
            }
            Event::Archived { path, score } => {
                append_score(&scores, &path, score).unwrap_or_else(|error| {
                    tracing::error!("cannot add vac:{score} to {}: {error}", scores.display())
                })
            }
        });
        fs.engine().disk().watch_host(image.host_has_room());
        let kernel = mount.kernel.clone();
        let daemon = Arc::new(Daemon {
            fs,
            image,
            kernel,
            mounted: mount.mounted.clone(),
            notifications,
            ending: AtomicBool::new(false),
            end_waiters: Mutex::default(),
        });

        let run = |name: &str, work: fn(&Daemon)| {
            let daemon = daemon.clone();
            spawn(name, move || work(&daemon))
        };
        if daemon.fs.engine().may_write().is_ok() {
            run("commit", Daemon::commit)?;
            run("schedule", Daemon::keep_schedule)?;
            run("scrub", Daemon::scrub_in_background)?;
            let watcher = daemon.clone();
            spawn("alerts", move || watcher.watch(alert))?;
            run("forget", |daemon| {
                retry_on_wakeup(&daemon.fs.engine().forget_wakeup, || daemon.fs.forgetter().tend())
            })?;
            run("reap", |daemon| {
                retry_on_wakeup(&daemon.fs.engine().reap_wakeup, || {
                    daemon.fs.engine().reap().inspect_err(|_| std::thread::sleep(COMMIT_DELAY))
                })
            })?;
            if daemon.fs.engine().source.venti().is_some() {
                daemon.fs.archiver().attach_thread();
                run("reclaim", Daemon::reclaim)?;
                run("pins", Daemon::complete_pins)?;
                run("recover", |daemon| {
                    while daemon.fs.fetcher().fetch_recovered().is_err() {
                        std::thread::sleep(MAX_RETRY);
                    }
                })?;
                run("archive", |daemon| {
                    retry_on_wakeup(&daemon.fs.archiver().wakeup, || {
                        daemon.fs.archiver().archive_pending()
                    })
                })?;
            }
        }
        let kernel = daemon.kernel.clone();
        spawn("notify", move || notify::deliver(&kernel, layout, inbox))?;
        let server = daemon.clone();
        spawn("control", move || {
            for stream in
                listener.incoming().flatten().filter(|_| !server.ending.load(Ordering::SeqCst))
            {
                let server = server.clone();
                // With no thread to be had, the command sees its connection close.
                let _ = spawn("command", move || server.serve(stream));
            }
        })?;
        Ok(daemon)
    }

    fn commit(&self) {
        let fs = &self.fs;
        while fs.engine().disk().check_writable().is_ok() {
            fs.engine().disk().commit_wakeup.wait(Urgency::Soon, None);
            fs.engine().disk().commit_wakeup.wait(Urgency::Now, Some(COMMIT_DELAY));
            fs.engine().disk().commit_wakeup.reset();
            match fs.engine().commit() {
                Ok(()) => fs.engine().disk().trim(SPARE / fs.engine().disk().block_size() as u64),
                Err(error) => {
                    tracing::error!("cannot commit: {error}");
                    std::thread::sleep(COMMIT_DELAY);
                    fs.engine().disk().commit_wakeup.wake(Urgency::Now);
                }
            }
        }
    }

    fn reclaim(&self) {
        let wakeup = &self.fs.engine().disk().space_wakeup;
        let mut failing = false;
        loop {
            wakeup.reset();
            let outcome = self.fs.reclaimer().work_ahead();
            if let Some(error) = outcome.as_ref().err().filter(|_| !failing) {
                tracing::warn!("cannot make room on the disk: {error}");
            }
            failing = outcome.is_err();
            // If the disk is still short, every write wakes this thread, and mostly in vain.
            let usage = self.fs.engine().disk().usage();
            if usage.unused() < usage.low_watermark() {
                wakeup.wait(Urgency::Now, Some(RECLAIM_PAUSE));
            }
            wakeup.wait(Urgency::Soon, failing.then_some(MAX_RETRY));
        }
    }

    fn complete_pins(&self) {
        let wakeup = &self.fs.engine().pin_wakeup;
        retry_on_wakeup(wakeup, || {
            // Moves come in bursts, and one walk over the pins serves them all.
            std::thread::sleep(PIN_DELAY);
            self.fs.fetcher().complete_pins()
        });
    }

    fn keep_schedule(&self) {
        loop {
            self.fs.scheduler().wakeup.reset();
            let flush = || self.flush().unwrap_or_else(|error| tracing::warn!("{error}"));
            let pause = self.fs.tick(&flush).unwrap_or_else(|error| {
                tracing::error!("the schedule cannot be kept: {error}");
                60
            });
            self.fs.scheduler().wakeup.wait(Urgency::Now, Some(Duration::from_secs(pause)));
        }
    }

    fn flush(&self) -> Result<()> {
        Ok(self
            .kernel
            .flush_mappings()
            .map_err(|cause| ventistore::Error::io("cannot fetch mapped pages", cause))?)
    }

    /// Commits for the last time, releases the disk, and says so to those who wait.
    pub fn stop(&self) -> Result<()> {
        self.ending.store(true, Ordering::SeqCst);
        let closed = self.fs.close();
        self.image.release();
        for stream in self.end_waiters.lock().drain(..) {
            let _ = wire::send(&stream, &closed.as_ref().map_err(ToString::to_string));
        }
        closed
    }
}
