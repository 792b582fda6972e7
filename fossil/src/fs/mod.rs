//! The file system as a whole: the live trees under their lock, the past beside them, and the waiting
//! that calls do when they lack a block or space. It starts no lasting thread: [`crate::daemon`] does.
//!
//! Locks are taken in this order, and none is held while the kernel is told of a change:
//! room, archiver, committer, live, then the view's, the caches' and the disk's, which are never held
//! together. Only the first two are held while Venti is waited for.

mod bell;
mod diff;
mod history;
mod past;
mod restore;
mod room;
mod status;
mod volume;

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use vacfs::error::{Errno, Error, Result};
use vacfs::format::Reader;
use vacfs::readahead::ReadAhead;
use vacfs::view::View;
use ventistore::device::Device;
use ventistore::tree::Blocks;
use ventistore::{Score, Venti, nowait};

pub use bell::{Bell, Urgency};
pub use diff::{Difference, Differs};
pub use history::Version;
pub use past::{Listing, Request, names};
pub use restore::Restored;
pub use status::Status;

use crate::archiver::Archiver;
use crate::clock::Clock;
use crate::disk::{Batch, Disk, is_full};
use crate::live::{Live, Notice, top};
use crate::source::Source;
use crate::state::{Settings, State};

/// A call gives up after making room this many times, as others are then taking all that it frees.
const MAX_ROUNDS: usize = 100;

pub struct Options {
    pub venti: Option<Arc<dyn Venti>>,
    pub clock: Arc<dyn Clock>,
    /// The bound on caches and dirty data together, in bytes.
    pub memory: usize,
    pub read_only: bool,
}

/// What the world outside needs to hear of.
pub enum Event {
    Changed(Notice),
    Archived { path: Vec<u8>, score: Score },
}

type Listener = Box<dyn Fn(Event) + Send + Sync>;

pub struct Fs {
    pub source: Arc<Source>,
    pub reader: Arc<Reader>,
    pub clock: Arc<dyn Clock>,
    pub view: View,
    pub archiver: Archiver,
    /// Rung when there is something to commit.
    pub bell: Bell,
    /// Rung when there are deleted files to free.
    pub knell: Bell,
    /// When the schedule last looked for expired snapshots.
    pub expiry_round: AtomicI64,
    /// Why the schedule's last run failed.
    pub schedule_trouble: Mutex<Option<String>>,
    pub listener: OnceLock<Listener>,
    room: Mutex<room::Room>,
    /// Counts the times that room has been made.
    room_made: AtomicU64,
    /// Whether the last try made too little.
    starved: AtomicBool,
    /// Holds a batch that the host had no room for.
    committer: Mutex<Option<Batch>>,
    live: Mutex<Live>,
    ahead: ReadAhead,
    /// Writers wait while the open batch is larger than this.
    max_backlog: usize,
    read_only: bool,
}

impl Fs {
    pub fn open(device: Arc<dyn Device>, name: &str, options: Options) -> Result<Fs> {
        let Options { venti, clock, memory, read_only } = options;
        // Eighths: two for the disk's cache, two for Venti's, one for each of the open batch, the batch
        // being written, the live trees' indexes and the past's.
        let eighth = memory / 8;
        let (disk, state) = Disk::open(device, name, 2 * eighth)?;
        let source = Arc::new(Source::new(disk, venti, 2 * eighth));
        let reader = Arc::new(Reader::new(source.clone(), eighth));
        let fs = Fs {
            live: Mutex::new(Live::new(
                source.clone(),
                clock.clone(),
                State::decode(&state)?,
                eighth,
            )?),
            view: View::new(reader.clone(), 2 * eighth),
            source,
            reader,
            clock,
            archiver: Archiver::default(),
            bell: Bell::default(),
            knell: Bell::default(),
            expiry_round: AtomicI64::new(i64::MIN),
            schedule_trouble: Mutex::default(),
            starved: AtomicBool::new(false),
            listener: OnceLock::new(),
            room: Mutex::default(),
            room_made: AtomicU64::new(0),
            committer: Mutex::default(),
            ahead: ReadAhead::new(2 * eighth),
            max_backlog: eighth,
            read_only,
        };
        match fs.pin_snapshots() {
            Ok(()) => fs.disk().all_pinned(),
            Err(error) => {
                tracing::error!("{error}; no snapshot's space is reused until `flchk --repair`")
            }
        }
        if !read_only && let Err(error) = fs.attempt(Live::doom_orphans) {
            tracing::error!("{error}; deleted files keep their space until `flchk --repair`");
        }
        Ok(fs)
    }

    fn pin_snapshots(&self) -> Result<()> {
        for top in [top::SNAPSHOT, top::ARCHIVE, top::QUEUE] {
            let epochs = self.past(top)?.into_iter().filter_map(|past| past.info.epoch);
            epochs.for_each(|epoch| self.disk().pin(epoch));
        }
        Ok(())
    }

    pub fn disk(&self) -> &Disk {
        &self.source.disk
    }

    pub fn tell(&self, event: Event) {
        if let Some(listener) = self.listener.get() {
            listener(event);
        }
    }

    /// Looks at what the next superblock will say.
    pub fn state<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&self.live.lock().state)
    }

    /// Changes what the next superblock will say. Unless `save`, that is no reason for a commit.
    pub fn amend(&self, save: bool, change: impl FnOnce(&mut State)) {
        let mut live = self.live.lock();
        change(&mut live.state);
        live.unsaved |= save;
    }

    /// Changes the settings, durably.
    pub fn configure(&self, change: impl FnOnce(&mut Settings)) -> Result<()> {
        let mut settings = self.state(|state| state.settings.clone());
        change(&mut settings);
        if self.state(|state| state.settings == settings) {
            return Ok(());
        }
        self.may_write()?;
        self.amend(true, |state| state.settings = settings);
        self.commit()
    }

    pub fn may_write(&self) -> Result<()> {
        if self.read_only { Err(Errno::EROFS.into()) } else { Ok(()) }
    }

    /// Makes a call on the live trees, and again after fetching what it lacked.
    pub fn attempt<T>(&self, mut call: impl FnMut(&mut Live) -> Result<T>) -> Result<T> {
        loop {
            let mut live = self.live.lock();
            live.misfit = None;
            let result = nowait::scope(|| call(&mut live));
            live.rest();
            if live.has_doomed() {
                self.knell.ring(Urgency::Now);
            }
            let misfit = live.misfit;
            let notices = std::mem::take(&mut live.notices);
            drop(live);
            notices.into_iter().for_each(|notice| self.tell(Event::Changed(notice)));
            let Err(Error::Store(ventistore::Error::WouldBlock(wanted))) = result else {
                return result;
            };
            nowait::may_wait()?;
            for (score, kind) in wanted {
                self.source.get(score, kind)?;
            }
            misfit.map_or(Ok(()), |ino| self.reblock(ino))?;
        }
    }

    /// As [`Fs::attempt`], for a change that must not wait for more than a commit to give it space.
    pub fn upkeep<T>(&self, mut call: impl FnMut(&mut Live) -> Result<T>) -> Result<T> {
        self.may_write()?;
        if self.disk().backlog() > self.max_backlog {
            nowait::may_wait()?;
            self.commit_above(self.max_backlog)?;
        }
        let mut result = self.attempt(&mut call);
        if result.as_ref().is_err_and(is_full) {
            nowait::may_wait()?;
            self.commit()?;
            result = self.attempt(call);
        }
        let urgent = self.disk().backlog() > self.max_backlog / 2;
        self.bell.ring(if urgent { Urgency::Now } else { Urgency::Soon });
        result
    }

    /// As [`Fs::attempt`], for a change that waits while room is made for it.
    pub fn with_room<T>(&self, mut call: impl FnMut(&mut Live) -> Result<T>) -> Result<T> {
        let mut rounds = 0..MAX_ROUNDS;
        loop {
            let round = self.room_made.load(Ordering::SeqCst);
            match self.upkeep(&mut call) {
                Err(error)
                    if is_full(&error) && rounds.next().is_some() && self.make_room(round) => {}
                result => return result,
            }
        }
    }

    /// Returns once all changes made before the call are durable.
    pub fn commit(&self) -> Result<()> {
        self.commit_above(0)
    }

    fn commit_above(&self, backlog: usize) -> Result<()> {
        if self.read_only {
            return Ok(());
        }
        let mut unwritten = self.committer.lock();
        self.disk().failure().map_or(Ok(()), Err)?;
        if let Some(batch) = &*unwritten {
            self.disk().commit(batch)?;
            *unwritten = None;
        }
        let mut live = self.live.lock();
        if self.disk().backlog() + usize::from(live.unsaved) <= backlog {
            return Ok(());
        }
        let batch = unwritten.insert(live.cut());
        drop(live);
        self.disk().commit(batch)?;
        *unwritten = None;
        Ok(())
    }

    /// Frees the deleted files that nobody has open.
    pub fn reap(&self) -> Result<()> {
        while self.live.lock().has_doomed() {
            match self.upkeep(Live::reap) {
                Err(error) if error.is_damage() && self.disk().failure().is_none() => {
                    tracing::error!(
                        "a deleted file cannot be freed: {error}; run `flchk --repair`"
                    );
                }
                other => other?,
            }
        }
        Ok(())
    }

    /// Frees deleted files, as far as that is possible now, and commits.
    pub fn settle(&self) -> Result<()> {
        // What cannot be freed now is safe where it is, and the commit reports a failed disk.
        let _ = self.reap();
        self.commit()
    }

    /// Commits for the last time. Nothing is written afterwards.
    pub fn close(&self) -> Result<()> {
        self.archiver.stop();
        self.live.lock().closing = true;
        let committed = self.commit();
        let _no_commit_under_way = self.committer.lock();
        self.disk().fail(Error::invalid("the file system has been unmounted"));
        committed
    }

    /// Makes use of a device that has become larger.
    pub fn grow(&self) -> Result<()> {
        self.may_write()?;
        let before = self.disk().usage().blocks;
        self.disk().grow()?;
        self.amend(self.disk().usage().blocks != before, |_| {});
        self.commit()
    }
}
