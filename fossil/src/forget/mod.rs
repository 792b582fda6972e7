//! Forgetting: removing archives, or one path from every archive and snapshot.
//!
//! It takes four steps. New trees and roots are written without what is unwanted. The catalog is changed to them.
//! Venti is told what the disk still relies on, and then that the old roots are released. The disk's free space is
//! wiped. The disk notes the last two before the first begins, so a later mount finishes them after a crash.
//!
//! Nothing here removes a block from Venti. The store's owner does that, by collecting.

mod archives;
mod preview;
mod remove;
mod snapshots;
mod target;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use ventistore::Score;
use ventistore::retention::Release;

use self::snapshots::Outcome;
use self::target::Selected;
use crate::archiver::{Archiver, Paused};
use crate::engine::{Engine, Event};
use crate::error::{Error, Result};
use crate::fetch::Fetcher;
use crate::frozen::Frozen;
use crate::live::top;
use crate::path::in_active;
use crate::reclaim::{Effort, Reclaimer};
use crate::reliance;
use crate::wakeup::Urgency;

pub use preview::{ForgetPreview, InActive, preview};
pub use target::ForgetTarget;

/// How long the hold may go without being made exact, in running time.
const REFRESH_EVERY: Duration = Duration::from_secs(20 * 3600);
/// The blocks that are made available for one snapshot's new directories.
const ROOM: u64 = 256;

/// What became of the old roots.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Released {
    /// There were none.
    #[default]
    Nothing,
    /// Venti has released them.
    Done {
        /// How many.
        roots: usize,
        /// For how many seconds that can be undone.
        grace: u64,
        /// Whether the store then collects them by itself.
        automatic: bool,
    },
    /// This client may not release them. The text says why.
    Forbidden(String),
    /// The server cannot collect.
    Unsupported,
}

/// What forgetting did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Forgotten {
    /// The archives that have new scores, by their paths from the mount's root.
    pub rescored: Vec<(Vec<u8>, String)>,
    /// What became of the old roots.
    pub released: Released,
    /// How many old roots were written by the disk that this one was made from. Those are never released here.
    pub foreign_roots: usize,
    /// Whether an unfinished archive had it. What that has sent is under no root, so no release covers it.
    pub unreferenced: bool,
    /// What is not done yet, and why.
    pub unfinished: Vec<String>,
}

pub struct Forgetter {
    engine: Arc<Engine>,
    archiver: Arc<Archiver>,
    reclaimer: Arc<Reclaimer>,
    /// Whether the schedule wants the archives thinned.
    thinning_due: AtomicBool,
    /// The running time at which the hold was last made exact.
    refreshed: Mutex<Option<Duration>>,
    /// The score that was last logged for a run that had been interrupted.
    logged: Mutex<Option<Score>>,
    failure: Mutex<Option<String>>,
}

impl Forgetter {
    pub fn new(
        engine: Arc<Engine>,
        archiver: Arc<Archiver>,
        reclaimer: Arc<Reclaimer>,
    ) -> Forgetter {
        Forgetter {
            engine,
            archiver,
            reclaimer,
            thinning_due: AtomicBool::new(false),
            refreshed: Mutex::default(),
            logged: Mutex::default(),
            failure: Mutex::default(),
        }
    }

    /// Why the work in the background is not getting done, if that matters to the user.
    pub fn failure(&self) -> Option<String> {
        self.failure.lock().clone()
    }

    /// Has [`Forgetter::tend`] thin the archives, once none is being written.
    pub fn thin_soon(&self) {
        self.thinning_due.store(true, Ordering::SeqCst);
        self.engine.forget_wakeup.wake(Urgency::Soon);
    }

    /// Forgets `target`, durably. An archive that is being written is interrupted, and goes on afterwards.
    pub fn forget(&self, target: &ForgetTarget, fetcher: &Fetcher) -> Result<Forgotten> {
        let engine = &*self.engine;
        engine.may_write()?;
        let _history = engine.history.write();
        let mut paused = self.archiver.pause();
        let selected = target.select(engine)?;
        let outcome = self.remove(&selected, &mut paused, Wipe::Yes);
        // Whatever was removed before a failure is still to be released and wiped.
        engine.forget_wakeup.wake(Urgency::Soon);
        let mut done = outcome?;
        if let Selected::Path(path) = &selected {
            let cause = self.unarchive(path, fetcher).err();
            done.unfinished.extend(cause.map(|cause| {
                let path = vacfs::text::escape(&in_active(path));
                format!("Venti keeps the present content of {path}, as the disk does not have all of it ({cause})")
            }));
        }
        match self.release() {
            Ok(released) => done.released = released,
            Err(cause) => done
                .unfinished
                .push(format!("the old roots are not released yet ({cause}); that is tried again")),
        }
        if let Err(cause) = self.wipe() {
            done.unfinished
                .push(format!("the disk is not wiped yet ({cause}); that is tried again"));
        }
        Ok(done)
    }

    /// Takes what is `selected` out of the catalog.
    fn remove(&self, selected: &Selected, paused: &mut Paused, wipe: Wipe) -> Result<Forgotten> {
        let engine = &*self.engine;
        // With Venti away, nothing is begun that could not be finished.
        if engine.last().is_some()
            && !matches!(selected, Selected::Archives(all) if all.iter().all(|one| one.info.pending))
        {
            engine.check_venti()?;
        }
        engine.update_state(|state| {
            state.unfinished.release = true;
            state.unfinished.wipe |= wipe == Wipe::Yes;
            if matches!(selected, Selected::Path(_)) {
                state.note_rewritten();
            }
        });
        engine.reap_and_commit()?;
        paused.forget_sent();

        // The queue comes first, because it would send to Venti what it has.
        let mut queued = engine.list(top::ARCHIVE)?;
        queued.retain(|one| one.info.pending);
        let mut unreferenced = false;
        for archive in queued.iter().chain(&engine.list(top::QUEUE)?) {
            let outcome = self.rewrite_local(selected, archive)?;
            unreferenced |= outcome != Outcome::Untouched;
            if outcome == Outcome::MustGo {
                self.archiver.cancel_while(paused, &archive.path())?;
            }
        }
        let rewritten = archives::rewrite(engine, selected)?;
        if let Selected::Path(_) = selected {
            for snapshot in engine.list(top::SNAPSHOT)? {
                if self.rewrite_local(selected, &snapshot)? == Outcome::MustGo {
                    crate::snapshots::drop_snapshots(engine, &[snapshot])?;
                }
            }
        }
        engine.commit()?;
        let rescored =
            rewritten.scores.into_iter().map(|(path, score)| (path, format!("vac:{score}")));
        Ok(Forgotten {
            rescored: rescored.collect(),
            foreign_roots: rewritten.foreign.len(),
            unreferenced,
            ..Forgotten::default()
        })
    }

    /// As [`snapshots::rewrite`], with room made by eviction.
    fn rewrite_local(
        &self,
        selected: &Selected,
        snapshot: &crate::live::catalog::Snapshot,
    ) -> Result<Outcome> {
        let rewrite =
            || self.reclaimer.exclusively(|| snapshots::rewrite(&self.engine, selected, snapshot));
        let mut outcome = rewrite();
        if outcome.as_ref().is_err_and(Error::is_full) {
            self.reclaimer.free_unreachable()?;
            self.reclaimer.make_room(ROOM, Effort::Evict)?;
            outcome = rewrite();
        }
        outcome.map_err(|error| match error {
            Error::Full { .. } => Error::invalid(format!(
                "{error}; {} and those after it still have the path. Drop snapshots with `fossil snapclean`, or run `fossil grow`, and then forget it again",
                vacfs::text::escape(&snapshot.path())
            )),
            other => other,
        })
    }

    /// If `path` stays in `/active` and is left out of archives, ends the disk's need for Venti's copy of it.
    fn unarchive(&self, path: &[u8], fetcher: &Fetcher) -> Result<()> {
        let engine = &*self.engine;
        let place = preview::in_active_tree(engine, &Frozen::new(engine, b"/active")?, path)?;
        if place != InActive::LeftOut || engine.source.venti().is_none() {
            return Ok(());
        }
        fetcher.fetch(&[in_active(path)], &mut |_| Ok(()))?;
        let local = self.reclaimer.exclusively(|| snapshots::unarchive(engine, path))?;
        if local { Ok(()) } else { Err(Error::invalid("it could not be fetched")) }
    }

    /// Makes the hold exact, and releases the roots that the catalog no longer lists.
    fn release(&self) -> Result<Released> {
        let engine = &*self.engine;
        self.refresh()?;
        let mut roots = engine.access(|live| live.unlisted_roots())?;
        let listed = engine.list(top::ARCHIVE)?.into_iter().filter_map(|one| one.info.score);
        for score in listed {
            roots.remove(&score);
        }
        // After an interrupted run, the last root may be one that the catalog never got. It must stay known.
        let last = engine.last().and_then(|last| roots.take(&last));
        let roots: Vec<Score> = roots.into_iter().collect();
        let released = if roots.is_empty() {
            Released::Nothing
        } else {
            match engine
                .check_venti()?
                .retention()?
                .map(|store| store.release(&roots))
                .transpose()?
            {
                Some(Release::Done { grace, automatic }) => {
                    Released::Done { roots: roots.len(), grace: grace.as_secs(), automatic }
                }
                Some(Release::Forbidden(why)) => Released::Forbidden(why),
                None => Released::Unsupported,
            }
        };
        if matches!(released, Released::Forbidden(_) | Released::Unsupported) {
            engine.notify(Event::NotReleased(roots));
        }
        engine.modify(|live| {
            live.change_unlisted_roots(|roots| roots.retain(|&root| Some(root) == last))?;
            live.state.unfinished.release = false;
            Ok(())
        })?;
        engine.commit()?;
        Ok(released)
    }

    /// Logs the score to recover from. A run that was interrupted may have changed it without saying so.
    fn log_last(&self) -> Result<()> {
        let engine = &*self.engine;
        let archives = engine.list(top::ARCHIVE)?;
        let newest = archives.iter().rfind(|one| !one.info.pending);
        if let Some((score, newest)) = engine.last().zip(newest)
            && self.logged.lock().replace(score) != Some(score)
        {
            engine.notify(Event::Archived { path: newest.path(), score });
        }
        Ok(())
    }

    fn refresh(&self) -> Result<()> {
        let engine = &*self.engine;
        // A first archive that a crash has interrupted may have left a hold, and only an unlisted root to show it.
        let may_have_hold = engine.state(|state| {
            state.last.is_some() || state.witness.is_some() || state.unlisted_roots.is_some()
        });
        if engine.source.venti().is_some() && may_have_hold {
            engine.check_venti()?;
            reliance::refresh(engine)?;
        }
        *self.refreshed.lock() = Some(engine.clock.running());
        Ok(())
    }

    fn wipe(&self) -> Result<()> {
        if !self.reclaimer.wipe()? {
            return Err(Error::invalid("a command is still reading an old snapshot"));
        }
        self.engine.update_state(|state| state.unfinished.wipe = false);
        self.engine.commit()
    }

    /// Does what is due in the background: it thins the archives, finishes what a crash has interrupted, and keeps
    /// the hold exact. It gives way to archives and restores, and then fails with [`Error::Interrupted`].
    pub fn tend(&self) -> Result<()> {
        let engine = &*self.engine;
        let (unfinished, retains) =
            engine.state(|state| (state.unfinished, state.settings.schedule.retain.is_some()));
        let thin =
            retains && self.thinning_due.load(Ordering::SeqCst) && engine.source.venti().is_some();
        let stale =
            self.refreshed.lock().is_none_or(|then| engine.clock.running() >= then + REFRESH_EVERY);
        let asked = thin || unfinished.release || unfinished.wipe;
        if !asked && !stale {
            return Ok(());
        }
        // No lock is held while it is found out that Venti is away.
        let needs_venti =
            !unfinished.wipe && engine.source.venti().is_some() && engine.last().is_some();
        let outcome =
            if needs_venti { engine.check_venti().map(drop) } else { Ok(()) }.and_then(|()| {
                let _history = engine.history.try_write().ok_or(Error::Interrupted)?;
                let mut paused = self.archiver.pause_if_idle().ok_or(Error::Interrupted)?;
                let unfinished = engine.state(|state| state.unfinished);
                // A wipe that cannot be finished must not keep Venti from being told.
                let wiped = if unfinished.wipe { self.wipe() } else { Ok(()) };
                if unfinished.release {
                    self.log_last()?;
                }
                if thin {
                    self.thin(&mut paused)?;
                }
                if engine.state(|state| state.unfinished.release) {
                    self.release()?;
                } else if stale || wiped.is_ok() {
                    self.refresh()?;
                }
                wiped
            });
        match &outcome {
            Err(Error::Interrupted) => {}
            // That Venti is away is reported anyway.
            Err(Error::Store(ventistore::Error::Unreachable(_))) if !unfinished.release => {}
            other => {
                let what = if asked {
                    "forgetting is not finished"
                } else {
                    "Venti cannot be told what the disk needs"
                };
                *self.failure.lock() = other.as_ref().err().map(|error| format!("{what}: {error}"));
            }
        }
        outcome
    }

    fn thin(&self, paused: &mut Paused) -> Result<()> {
        if self.archiver.has_work()? {
            return Err(Error::Interrupted);
        }
        let selected = ForgetTarget::Expired.select(&self.engine)?;
        if let Selected::Archives(expired) = &selected
            && !expired.is_empty()
        {
            for archive in expired.iter() {
                tracing::info!(
                    "forgetting {}, as --retain says",
                    vacfs::text::escape(&archive.path())
                );
            }
            self.remove(&selected, paused, Wipe::No)?;
        }
        self.thinning_due.store(false, Ordering::SeqCst);
        Ok(())
    }
}

/// Whether the disk's free space is wiped afterwards.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Wipe {
    Yes,
    /// Thinning is for the sake of space, and is not worth the cache.
    No,
}
