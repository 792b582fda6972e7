//! The archiver: works through the queue, one frozen `/active` at a time.
//!
//! It only reads frozen blocks. A score goes into a label, the tree, the superblock or the log only after
//! Venti has synced all that lies under it.

mod blocks;
mod link_table;
mod pace;
mod roots;
mod trees;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use vacfs::format::Qid;
use ventistore::{BlockType, Score, interrupt};

use self::blocks::{Control, Copier, SentBlocks};
use crate::engine::{Engine, Event};
use crate::error::{Error, Result};
use crate::frozen::Frozen;
use crate::live::catalog::{Recorded, Snapshot, SnapshotInfo};
use crate::live::top;
use crate::path::names;
use crate::reliance;
use crate::snapshots::{self, SnapRequest};
use crate::wakeup::{Urgency, Wakeup};

pub use roots::{ROOT_NAME, RootWriter, SETTINGS_SECTION, write_directory_root};

/// How far the running archive has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    /// The archive's path from the mount's root.
    pub path: String,
    /// The bytes sent so far.
    pub bytes: u64,
    /// An estimate of all bytes, made at the start.
    pub total: u64,
    /// The mean rate so far.
    pub bytes_per_second: u64,
}

/// How far to work through the queue.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Until {
    /// Until the job with this qid is done, and all before it.
    Done(Qid),
    /// Until the next checkpoint, or the end of a job.
    NextStep,
}

/// The job that is being written.
#[derive(Clone)]
struct Running {
    path: String,
    total: u64,
    start: Instant,
}

#[derive(Default)]
struct Failures {
    /// Why the queue has stopped for now.
    transient: Option<String>,
    /// Jobs that will fail until the disk is repaired. Later ones go ahead of them.
    permanent: BTreeMap<Qid, Error>,
    /// The paths in `/active` that the last archive of this mount lacks, because they are damaged.
    left_out: Vec<Vec<u8>>,
}

pub struct Archiver {
    engine: Arc<Engine>,
    /// Woken when an archive is queued.
    pub wakeup: Wakeup,
    /// Held for the length of a job.
    sent: Mutex<SentBlocks>,
    running: Mutex<Option<Running>>,
    control: Control,
    /// Whether a thread works through the queue whenever it is woken.
    has_thread: AtomicBool,
    failures: Mutex<Failures>,
}

/// Keeps the archiver from running, until this is dropped.
pub struct Paused<'a>(MutexGuard<'a, SentBlocks>);

impl Paused<'_> {
    /// Says that Venti may no longer have what the last archive sent.
    pub fn forget_sent(&mut self) {
        self.0.clear();
    }
}

/// Counts the end of a job when it is dropped.
struct StepGuard<'a>(&'a Archiver);

impl Drop for StepGuard<'_> {
    fn drop(&mut self) {
        self.0.control.steps.fetch_add(1, Ordering::SeqCst);
        self.0.engine.disk().space_wakeup.wake(Urgency::Now);
        self.0.engine.alert_wakeup.wake(Urgency::Now);
    }
}

impl Archiver {
    pub fn new(engine: Arc<Engine>) -> Archiver {
        Archiver {
            engine,
            wakeup: Wakeup::default(),
            sent: Mutex::default(),
            running: Mutex::default(),
            control: Control::default(),
            has_thread: AtomicBool::new(false),
            failures: Mutex::default(),
        }
    }

    /// Queues an archive, durably.
    pub fn queue(&self, request: &SnapRequest) -> Result<Recorded> {
        debug_assert!(request.archive);
        snapshots::take(&self.engine, request).inspect(|_| self.wakeup.wake(Urgency::Now))
    }

    /// Says that from now on a thread calls [`Archiver::archive_pending`] whenever it is woken.
    pub fn attach_thread(&self) {
        self.has_thread.store(true, Ordering::Relaxed);
    }

    /// How often the archiver has given scores to blocks, or has ended a job.
    pub fn steps(&self) -> u64 {
        self.control.steps.load(Ordering::SeqCst)
    }

    /// Whether the queue has a job that can be finished.
    pub fn has_work(&self) -> Result<bool> {
        let queue = self.engine.list(top::QUEUE)?;
        let failures = self.failures.lock();
        Ok(queue.iter().any(|job| !failures.permanent.contains_key(&job.qid())))
    }

    /// Returns once there have been more than `steps`, or there is no more work. It fails if that step did.
    pub fn await_step(&self, steps: u64) -> Result<()> {
        if !self.has_thread.load(Ordering::Relaxed) {
            return self.archive_through(Until::NextStep);
        }
        self.wakeup.wake(Urgency::Now);
        while self.steps() == steps {
            if self.running.lock().is_none() && !self.has_work()? {
                return Ok(());
            }
            self.engine.disk().check_writable()?;
            interrupt::check()?;
            std::thread::sleep(Duration::from_millis(10));
        }
        self.failure().map_or(Ok(()), |why| Err(Error::invalid(why)))
    }

    /// Why the queue has stopped for now, if it has.
    pub fn failure(&self) -> Option<String> {
        // A job that is running may have got past whatever stopped the one before it.
        let idle = self.running.lock().is_none();
        self.failures.lock().transient.clone().filter(|_| idle)
    }

    /// Ends the running job, and lets no other one start.
    pub fn stop(&self) {
        self.control.stopping.store(true, Ordering::Relaxed);
    }

    /// Interrupts the running job, which goes on afterwards from its last checkpoint.
    pub fn pause(&self) -> Paused<'_> {
        self.control.interruptions.fetch_add(1, Ordering::SeqCst);
        let paused = Paused(self.sent.lock());
        self.control.interruptions.fetch_sub(1, Ordering::SeqCst);
        paused
    }

    /// As [`Archiver::pause`], unless a job is running.
    pub fn pause_if_idle(&self) -> Option<Paused<'_>> {
        self.sent.try_lock().map(Paused)
    }

    pub fn progress(&self) -> Option<Progress> {
        let Running { path, total, start } = self.running.lock().clone()?;
        let bytes = self.control.bytes.load(Ordering::Relaxed);
        let bytes_per_second = (bytes as f64 / start.elapsed().as_secs_f64().max(1e-3)) as u64;
        Some(Progress { path, bytes, total: total.max(bytes), bytes_per_second })
    }

    /// The paths in `/active` that the last archive lacks because they are damaged, if this mount made it.
    pub fn left_out(&self) -> Vec<Vec<u8>> {
        self.failures.lock().left_out.clone()
    }

    pub fn failures(&self) -> Vec<String> {
        let failures = self.failures.lock();
        failures
            .transient
            .iter()
            .cloned()
            .chain(failures.permanent.values().map(ToString::to_string))
            .collect()
    }

    /// Finishes the queued archives, oldest first, until Venti fails.
    pub fn archive_pending(&self) -> Result<()> {
        self.archive_through(Until::Done(Qid(u64::MAX)))
    }

    fn archive_through(&self, until: Until) -> Result<()> {
        let last = if let Until::Done(last) = until { last } else { Qid(u64::MAX) };
        self.engine.may_write()?;
        loop {
            while self.control.interruptions.load(Ordering::SeqCst) > 0 {
                std::thread::sleep(Duration::from_millis(1));
            }
            let mut sent = self.sent.lock();
            let (pending, done): (Vec<_>, _) = self
                .engine
                .list(top::ARCHIVE)?
                .into_iter()
                .partition(|snapshot| snapshot.info.pending);
            let can_run = |job: &Snapshot| {
                job.qid() <= last && !self.failures.lock().permanent.contains_key(&job.qid())
            };
            let Some(job) = pending.into_iter().find(can_run) else { return Ok(()) };
            self.control.pausing.store(until == Until::NextStep, Ordering::Relaxed);
            let forwardings = self.engine.view.generation();
            let result = interrupt::on_request(&self.control.interruptions, || {
                self.archive(&job, &done, &mut sent)
            });
            if matches!(result, Err(Error::Interrupted)) {
                // It may be this thread's own caller who has gone.
                interrupt::check().inspect_err(|_| *self.running.lock() = None)?;
            }
            // Waiters look at the failures as soon as they see the step.
            let _step = StepGuard(self);
            *self.running.lock() = None;
            let mut failures = self.failures.lock();
            let before = failures.transient.take();
            match result {
                Ok(()) | Err(Error::Interrupted) => {}
                // A block that it had a pointer to may have left the disk. The next try starts from the top.
                Err(Error::Damaged(_)) if self.engine.view.generation() != forwardings => {}
                Err(
                    error @ (Error::Damaged(_) | Error::Store(ventistore::Error::Collision(_))),
                ) => {
                    let error = Error::damaged(format!(
                        "an archive cannot be finished: {error}; unmount and run flchk"
                    ));
                    tracing::error!("{error}");
                    failures.permanent.insert(job.qid(), error);
                }
                Err(error) => {
                    if before.is_none() {
                        tracing::warn!("archives will wait: {error}");
                    }
                    failures.transient = Some(error.to_string());
                    return Err(error);
                }
            }
            if until == Until::NextStep {
                return Ok(());
            }
        }
    }

    /// Finishes the queue as far as the archive with this qid, and returns its score.
    pub fn await_archive(&self, qid: Qid) -> Result<Score> {
        let outcome = self.archive_through(Until::Done(qid));
        let info = self
            .engine
            .list(top::ARCHIVE)?
            .into_iter()
            .find(|archive| archive.qid() == qid)
            .map(|snapshot| snapshot.info);
        let info = info.ok_or_else(|| Error::invalid("the archive was dropped from the queue"))?;
        if let Some(score) = info.score {
            // Unless it failed, the archiver has committed already.
            return outcome.or_else(|_| self.engine.commit()).map(|()| score);
        }
        let permanent = self.failures.lock().permanent.get(&qid).cloned();
        Err(permanent.unwrap_or_else(|| {
            let cause =
                outcome.err().map_or("it was interrupted".into(), |error| error.to_string());
            Error::invalid(format!(
                "{cause}; the archive is queued, and will finish by itself when that is mended"
            ))
        }))
    }

    /// Drops an archive that is still in the queue, even if it is being written. Returns its path.
    pub fn cancel(&self, path: &[u8]) -> Result<Vec<Vec<u8>>> {
        self.cancel_while(&self.pause(), path)
    }

    /// As [`Archiver::cancel`], for a caller who has paused the archiver.
    pub fn cancel_while(&self, _paused: &Paused, path: &[u8]) -> Result<Vec<Vec<u8>>> {
        let mut queued = self.engine.list(top::ARCHIVE)?;
        queued.retain(|snapshot| snapshot.info.pending);
        let Some(job) = queued.iter().find(|snapshot| names(&snapshot.path()) == names(path))
        else {
            return Err(Error::invalid(format!(
                "{} is not a snapshot or a queued archive; `fossil snaps` lists them, and `fossil forget` removes a finished archive",
                String::from_utf8_lossy(path)
            )));
        };
        self.engine.note_state(|state| {
            state.archives.changed = true;
            state.sent = 0;
        });
        let dropped = snapshots::drop_snapshots(&self.engine, std::slice::from_ref(job))?;
        let mut failures = self.failures.lock();
        failures.permanent.remove(&job.qid());
        failures.transient.take_if(|_| queued.len() == 1);
        Ok(dropped)
    }

    fn archive(
        &self,
        target: &Snapshot,
        archives: &[Snapshot],
        sent: &mut SentBlocks,
    ) -> Result<()> {
        let venti = self.engine.check_venti()?;
        let path = target.path();
        let total = self.engine.disk().usage().unarchived * self.engine.disk().block_size() as u64;
        self.control.bytes.store(0, Ordering::Relaxed);
        *self.running.lock() = Some(Running {
            path: String::from_utf8_lossy(&path).into(),
            total,
            start: Instant::now(),
        });

        // The newest score must never bring back an older `/active` than the one before it did.
        let in_turn = archives.last().is_none_or(|newest| newest.qid() < target.qid());
        let now;
        let active = match self
            .engine
            .access(|live| live.catalog().queued(target.qid()))?
            .filter(|_| in_turn)
        {
            Some(then) => then,
            None => {
                now = Frozen::new(&self.engine, b"/active")?;
                now.subtree(b"/active")?
            }
        };

        let mut avoid = HashSet::new();
        let (mut copied, written) = loop {
            let mut copier = Copier::new(&self.engine, &self.control, venti.writer(), sent, &avoid);
            let written = roots::write_archive(&mut copier, target, &active, archives);
            match written.and_then(|written| Ok((copier.finish()?, written))) {
                Ok(both) => break both,
                Err(Error::Store(ventistore::Error::Collision(scores)))
                    if scores.iter().any(|s| !avoid.contains(s)) =>
                {
                    tracing::warn!(
                        "SHA-1 collision at {}; storing that file in smaller blocks",
                        scores[0]
                    );
                    avoid.extend(scores);
                }
                Err(error) => return Err(error),
            }
        };

        let roots::Written { item: mut done, contents, root: score, damaged, with_lone_links } =
            written;
        copied.outermost.push((score, BlockType::ROOT));
        reliance::add(&self.engine, &copied.outermost)?;
        SnapshotInfo { score: Some(score), ..SnapshotInfo::of(&done.record) }
            .store(&mut done.record);
        let alone = self.failures.lock().permanent.is_empty();
        self.engine.modify(|live| {
            live.catalog().replace(target, Some((&done, contents)))?;
            self.engine.view.replace(target.qid(), Some(done.clone()));
            live.state.last = Some((score, live.now().secs));
            // An archive that was queued before a restore does not lead to what that brought.
            let has_all = alone && target.qid().0 >= live.state.rewritten_since;
            live.state.witness.take_if(|_| has_all);
            live.state.sent = 0;
            // A root that stays in that list does no harm, as long as the catalog has it.
            let _ = live.change_unlisted_roots(|roots| roots.retain(|root| *root != score));
            Ok(())
        })?;
        self.engine.commit()?;
        *sent = copied.sent;
        for (path, error) in &damaged {
            tracing::error!(
                "the archive lacks {}: {error}",
                vacfs::text::escape(&crate::path::in_active(path))
            );
        }
        self.failures.lock().left_out = damaged.into_iter().map(|(path, _)| path).collect();
        for (ptr, score) in copied.notes {
            self.engine.disk().set_score(ptr, Some(score))?;
        }
        self.engine.disk().commit_wakeup.wake(Urgency::Soon);
        tracing::info!("archived {} as vac:{score}", String::from_utf8_lossy(&path));
        self.engine.notify(Event::Archived { path, score });
        self.engine.forget_wakeup.wake(Urgency::Soon);
        // If this fails, the next archive finds those files again.
        let _ = with_lone_links.iter().try_for_each(|path| self.settle_links(path));
        Ok(())
    }

    /// Takes the files that have their only name in the directory at `path` out of the link table. The next archive
    /// can then copy the directory as it is, and it can be evicted.
    fn settle_links(&self, path: &[u8]) -> Result<()> {
        let Some(dir) = self.engine.find(top::ACTIVE, &names(path))? else { return Ok(()) };
        let mut next = Some(0);
        while let Some(from) = next {
            interrupt::check()?;
            next = self.engine.modify(|live| live.settle_links(dir.ino, from))?;
        }
        Ok(())
    }
}
