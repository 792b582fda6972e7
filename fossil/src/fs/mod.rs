//! The file system as a whole: the engine, and the parts that work on it.
//!
//! It starts no lasting thread. [`crate::daemon`] does, and tests call the same steps by hand.

mod copy;
mod flat;
mod scans;
mod shortcuts;
mod status;
mod volume;

use std::sync::Arc;
use std::time::Duration;

use vacfs::readahead::ReadAhead;
use ventistore::Score;
use ventistore::device::Device;

use self::scans::Scans;
use self::shortcuts::Shortcuts;
use crate::archiver::Archiver;
use crate::disk::Priority;
use crate::engine::{Engine, Options};
use crate::error::Result;
use crate::fetch::Fetcher;
use crate::forget::{ForgetTarget, Forgetter, Forgotten};
use crate::live::catalog::Recorded;
use crate::live::top;
use crate::mount_layout::MountLayout;
use crate::path::split;
use crate::reclaim::{Effort, Reclaimer};
use crate::schedule::{Actions, Scheduler};
use crate::scrub::Scrubber;
use crate::second_copy;
use crate::snapshots::{self, SnapRequest};
use crate::state::Settings;

pub use flat::Flat;
pub use status::Status;

/// An open file system. It is a [`vacfs::volume::Volume`], and so can be mounted.
pub struct Fs {
    engine: Arc<Engine>,
    archiver: Arc<Archiver>,
    reclaimer: Arc<Reclaimer>,
    fetcher: Fetcher,
    forgetter: Forgetter,
    scrubber: Scrubber,
    scans: Scans,
    shortcuts: Shortcuts,
    scheduler: Scheduler,
    read_ahead: ReadAhead,
}

impl Fs {
    /// Opens the disk on `device`. Messages call it `name`.
    pub fn open(device: Arc<dyn Device>, name: &str, options: Options) -> Result<Fs> {
        let read_ahead = ReadAhead::new(options.memory / 4);
        let engine = Arc::new(Engine::open(device, name, options)?);
        let archiver = Arc::new(Archiver::new(engine.clone()));
        let reclaimer = Arc::new(Reclaimer::new(engine.clone(), archiver.clone()));
        let fetcher = Fetcher::new(engine.clone(), reclaimer.clone());
        let forgetter = Forgetter::new(engine.clone(), archiver.clone(), reclaimer.clone());
        let scrubber = Scrubber::new(engine.clone());
        let scheduler = Scheduler::new(&*engine.clock);
        Ok(Fs {
            engine,
            archiver,
            reclaimer,
            fetcher,
            forgetter,
            scrubber,
            scheduler,
            scans: Scans::new(),
            shortcuts: Shortcuts::default(),
            read_ahead,
        })
    }

    pub(crate) fn engine(&self) -> &Engine {
        &self.engine
    }

    pub(crate) fn archiver(&self) -> &Archiver {
        &self.archiver
    }

    pub(crate) fn reclaimer(&self) -> &Reclaimer {
        &self.reclaimer
    }

    pub(crate) fn scheduler(&self) -> &Scheduler {
        &self.scheduler
    }

    pub(crate) fn fetcher(&self) -> &Fetcher {
        &self.fetcher
    }

    pub(crate) fn scrubber(&self) -> &Scrubber {
        &self.scrubber
    }

    pub(crate) fn forgetter(&self) -> &Forgetter {
        &self.forgetter
    }

    /// See [`Forgetter::forget`].
    pub(crate) fn forget_past(&self, target: &ForgetTarget) -> Result<Forgotten> {
        self.forgetter.forget(target, &self.fetcher)
    }

    /// The score of the last archive.
    pub fn last(&self) -> Option<Score> {
        self.engine.last()
    }

    /// Fails unless the Venti answers, and has what the disk relies on it for.
    pub fn check_venti(&self) -> Result<()> {
        self.engine.check_venti().map(drop)
    }

    /// As [`Fs::check_venti`], but it also fails if that takes longer than `limit`.
    pub fn probe_venti(&self, limit: Duration) -> Result<()> {
        self.engine.probe_venti(limit)
    }

    /// The status, after a look at the Venti that takes at most `limit`.
    pub(crate) fn probed_status(&self, limit: Duration) -> Status {
        self.status(self.engine.source.venti().map(|_| second_copy::ask(&self.engine, limit)))
    }

    /// The settings.
    pub fn settings(&self) -> Settings {
        self.engine.state(|state| state.settings.clone())
    }

    /// Changes the settings, durably.
    pub fn configure(&self, change: impl FnOnce(&mut Settings)) -> Result<()> {
        self.engine.configure(change)
    }

    /// Sets the address that messages give for the Venti. It does not commit, so it works on a read-only disk.
    pub fn name_venti(&self, address: String) {
        self.engine.note_state(|state| state.settings.venti = address);
    }

    /// Sets the layout for this mount. It does not commit, so it works on a read-only disk.
    pub fn use_layout(&self, layout: MountLayout) {
        self.engine.note_state(|state| state.settings.layout = layout);
    }

    /// Says that the mount uses the kernel's writeback cache.
    pub fn use_writeback_cache(&self) {
        self.engine.writeback.store(true, std::sync::atomic::Ordering::Relaxed);
    }

    /// Makes use of a device that has become larger.
    pub fn grow(&self) -> Result<()> {
        self.engine.grow()
    }

    /// Takes a snapshot, or queues an archive, durably. The caller flushes mapped pages first.
    pub(crate) fn snap(&self, request: &SnapRequest) -> Result<Recorded> {
        if request.archive {
            return self.archiver.queue(request);
        }
        // Room is made first, because the epoch that is about to be pinned would hold what is freed later.
        self.reclaimer.with_room(Effort::DropSnapshots, |_| {
            self.engine.disk().ensure(16, Priority::Metadata)
        })?;
        snapshots::take(&self.engine, request)
    }

    /// Drops one snapshot, or one archive that Venti does not have yet. Returns its path.
    pub(crate) fn drop_snapshot(&self, path: &[u8]) -> Result<Vec<Vec<u8>>> {
        match split(path) {
            Ok((top::ARCHIVE, _)) => self.archiver.cancel(path),
            _ => snapshots::drop_snapshot(&self.engine, path),
        }
    }

    /// Ends the report of the snapshots that were dropped for room, durably.
    pub(crate) fn dismiss_losses(&self) -> Result<()> {
        self.engine.may_write()?;
        self.engine.update_state(|state| state.dropped = Default::default());
        self.engine.commit()
    }

    /// Does what the schedule says is due, and returns the seconds until the next call.
    pub(crate) fn tick(&self, flush: &dyn Fn()) -> Result<u64> {
        self.scrubber.start_if_due()?;
        self.scheduler.tick(
            &self.engine,
            &Actions {
                flush,
                snap: &|request| self.snap(request).map(drop),
                thin: &|| self.forgetter.thin_soon(),
            },
        )
    }

    /// Commits for the last time. Nothing is written afterwards.
    pub(crate) fn close(&self) -> Result<()> {
        self.archiver.stop();
        self.engine.close()
    }
}
