//! The threads behind a mount: they commit, free, make room, keep the schedule, archive, tell the kernel of changes
//! and answer commands. All sleep while there is nothing to do.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use vacfs::mount::table::Mounted;
use vacfs::mount::{Kernel, Mount};
use ventistore::Score;

use crate::control::{self, Answer, Call, Fetching, wire};
use crate::engine::Event;
use crate::error::{Errno, Error, Result};
use crate::fetch::Report;
use crate::fs::Fs;
use crate::image::Image;
use crate::live::top;
use crate::notify::{self, Notification};
use crate::snapshots::{self, SnapRequest};
use crate::wakeup::{Urgency, Wakeup};
use crate::{archiver, diff, du, find, forget, history, ignore, restore, timeline};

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
const PROGRESS_EVERY: Duration = Duration::from_millis(100);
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
    /// Starts the threads, and listens for commands.
    pub fn start(fs: Arc<Fs>, image: Image, mount: &Mount) -> std::io::Result<Arc<Daemon>> {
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

    /// Runs a fetch, and tells the command how far it has come. It ends early if the command has gone.
    fn fetch(&self, to: &UnixStream, work: impl FnOnce(Report) -> Result<u64>) {
        let mut last = Instant::now();
        let mut report = |progress| {
            if last.elapsed() < PROGRESS_EVERY {
                return Ok(());
            }
            last = Instant::now();
            wire::send(to, &Answer::Ok(Fetching::Progress(progress)))
                .map_err(|_| Error::Interrupted)
        };
        self.reply(to, work(&mut report).map(Fetching::Done));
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

    /// Returns once the kernel has been told of all changes so far, so that they show when the command ends.
    fn reply<T: Serialize>(&self, stream: &UnixStream, result: Result<T>) {
        let (barrier, passed) = mpsc::channel();
        let _ = self.notifications.send(Notification::Barrier(barrier));
        // A notice can wait for a request that waits for Venti; it will be delivered all the same.
        let _ = passed.recv_timeout(Duration::from_secs(30));
        let answer: Answer<T> = result.map_err(|error| match error {
            Error::Errno(Errno::EROFS) => {
                format!("{} is mounted read-only; mount it without -o ro", self.image.name())
            }
            other => other.to_string(),
        });
        // A command that has gone needs no answer.
        let _ = wire::send(stream, &answer);
    }

    /// Answers with the outcome of `work`, which sees the pages that programs have changed in their mappings.
    fn reply_flushed<T: Serialize>(&self, stream: &UnixStream, work: impl FnOnce() -> Result<T>) {
        self.reply(stream, self.flush().and_then(|()| work()));
    }

    fn serve(&self, stream: UnixStream) {
        let Some(accepted) = control::accept(&stream, &self.mounted) else { return };
        let caller = &accepted.caller;
        let fs = &self.fs;
        let to = &stream;
        let text = |score: Score| format!("vac:{score}");
        match accepted.call {
            Call::Sync => self.reply(to, self.flush().and_then(|()| fs.engine().commit())),
            Call::Snap { request, wait, name } => self.reply(
                to,
                self.snap(request, name, wait).map(|(path, score)| (path, score.map(text))),
            ),
            Call::Snaps => self.reply(to, snapshots::listings(fs.engine())),
            Call::Snapclean(age) => self.reply(
                to,
                snapshots::snapclean(fs.engine(), age).inspect(|_| fs.engine().disk().trim(0)),
            ),
            Call::DropSnapshot(path) => {
                self.reply(to, fs.drop_snapshot(&path).inspect(|_| fs.engine().disk().trim(0)))
            }
            Call::Snaptime(change) => {
                let changed = fs.configure(|settings| change.apply(&mut settings.schedule));
                self.fs.scheduler().wakeup.wake(Urgency::Now);
                self.reply(
                    to,
                    changed.map(|()| fs.engine().state(|state| state.settings.schedule)),
                );
            }
            Call::Status => self.reply(to, Ok(fs.probed_status(VENTI_PATIENCE))),
            Call::Progress => self.reply(to, Ok(fs.archiver().progress())),
            Call::Last => self.reply(to, Ok(fs.last().map(text))),
            Call::Vac(path) => {
                self.reply(to, archiver::write_directory_root(fs.engine(), &path).map(text))
            }
            Call::History(path) => {
                self.reply_flushed(to, || history::history(fs.engine(), caller, &path))
            }
            Call::Locate(path, when) => {
                self.reply(to, history::locate(fs.engine(), caller, &path, &when))
            }
            Call::Moments => self.reply(to, timeline::moments(fs.engine(), caller)),
            Call::Find(search) => self.reply(to, find::find(fs.engine(), caller, &search)),
            Call::Diff(request) => {
                self.reply_flushed(to, || diff::diff(fs.engine(), caller, &request))
            }
            Call::Restore(request) => self.reply_flushed(to, || {
                restore::restore(fs.engine(), fs.reclaimer(), caller, &request)
            }),
            Call::PreviewRestore(request) => {
                self.reply_flushed(to, || restore::preview(fs.engine(), caller, &request))
            }
            Call::Fetch(paths) => self.fetch(to, |report| fs.fetcher().fetch(&paths, report)),
            Call::Pin(paths) => self.fetch(to, |report| fs.fetcher().pin(&paths, report)),
            Call::Unpin(paths) => self.reply(to, fs.fetcher().unpin(&paths)),
            Call::Pins => self.reply(to, fs.fetcher().pins()),
            Call::Dismiss => self.reply(to, fs.dismiss_losses()),
            Call::Evict(only) => {
                let bytes = |blocks: u64| blocks * fs.engine().disk().block_size() as u64;
                self.reply(
                    to,
                    fs.reclaimer()
                        .evict(only.as_deref())
                        .map(bytes)
                        .inspect(|_| fs.engine().disk().trim(0)),
                );
            }
            Call::Ignored(path) => {
                self.reply(to, self.flush().and_then(|()| ignore::list(fs.engine(), &path)))
            }
            Call::Usage(path, breakdown) => {
                self.reply(to, du::usage(fs.engine(), &path, breakdown))
            }
            Call::PreviewForget(target) => self.reply(to, forget::preview(fs.engine(), &target)),
            Call::Forget(target) => self.reply(to, fs.forget_past(&target)),
            Call::Grow(size) => {
                let extended = fs.engine().may_write().and_then(|()| self.enlarge(size));
                self.reply(to, extended.and_then(|()| fs.grow()).map(|()| fs.status(None).size));
            }
            Call::AwaitEnd => {
                let mut end_waiters = self.end_waiters.lock();
                let _ = wire::send(to, &Answer::Ok(()));
                end_waiters.push(stream);
            }
        }
    }

    fn enlarge(&self, size: u64) -> Result<()> {
        let layout = self.fs.engine().disk().medium.layout;
        if u64::from(layout.blocks_in(size)?) < self.fs.engine().disk().usage().blocks {
            return Err(Error::invalid(format!(
                "{} is larger already, and cannot shrink; `flfmt -v` makes a smaller one",
                self.image.name()
            )));
        }
        self.image.extend(size).map_err(|error| Error::invalid(format!("{error:#}")))
    }

    fn snap(
        &self,
        mut request: SnapRequest,
        name: Option<Vec<u8>>,
        wait: bool,
    ) -> Result<(Vec<u8>, Option<Score>)> {
        self.flush()?;
        if let Some(name) = name {
            let top = if request.archive { top::ARCHIVE } else { top::SNAPSHOT };
            request.destination = Some(timeline::named_path(self.fs.engine(), top, &name)?);
        }
        let taken = self.fs.snap(&request)?;
        Ok((
            taken.path,
            (request.archive && wait)
                .then(|| self.fs.archiver().await_archive(taken.qid))
                .transpose()?,
        ))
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
