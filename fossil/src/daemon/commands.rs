//! Answering the commands that come over the control socket.

use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use serde::Serialize;
use ventistore::Score;

use super::{Daemon, VENTI_PATIENCE};
use crate::control::{self, Answer, Call, Fetching, wire};
use crate::error::{Errno, Error, Result};
use crate::fetch::Report;
use crate::live::top;
use crate::notify::Notification;
use crate::snapshots::{self, SnapRequest};
use crate::wakeup::Urgency;
use crate::{archiver, diff, du, find, forget, history, ignore, restore, timeline};

const PROGRESS_EVERY: Duration = Duration::from_millis(100);

impl Daemon {
    pub(super) fn serve(&self, stream: UnixStream) {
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
            Call::Scrub(thorough) => self.scrub(to, thorough),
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

    /// Runs a scrub, and tells the command how far it has come. If the command goes, the background takes over.
    fn scrub(&self, to: &UnixStream, thorough: bool) {
        let mut outcome = self.fs.scrubber().start(thorough).and_then(|()| self.scrub_step(1));
        while let Ok(so_far @ (_, true)) = &outcome {
            if wire::send(to, &Answer::Ok(so_far)).is_err() {
                return;
            }
            outcome = self.scrub_step(1);
        }
        self.reply(to, outcome);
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
}
