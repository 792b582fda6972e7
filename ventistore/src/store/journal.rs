//! The ledger of an open store: loading it, and recording changes to it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{RwLockReadGuard, RwLockWriteGuard};

use super::collect::Verdict;
use super::ledger::{Change, Ledger};
use super::notes::{self, Series};
use super::settings::Settings;
use super::{Store, frame};
use crate::Result;

#[derive(Default)]
pub(super) struct Journal {
    pub ledger: Ledger,
    /// `None` until the ledger is loaded, which may need the remote.
    series: Option<Series>,
    /// What a collection has decided to remove, until the ledger has that.
    pub verdict: Option<Arc<Verdict>>,
}

impl Journal {
    /// Whether any block has been removed.
    pub fn has_removed_any(&self) -> bool {
        self.verdict.is_some() || !self.ledger.retired.is_empty() || self.ledger.unfinished() > 0
    }
}

impl Store {
    /// The journal, with the ledger loaded.
    pub(super) fn journal(&self) -> Result<RwLockReadGuard<'_, Journal>> {
        let journal = self.journal.read();
        if journal.series.is_some() {
            return Ok(journal);
        }
        drop(journal);
        let (ledger, series) = notes::load(&self.reader, &|key| self.index.find(key))?;
        if ledger.forgets {
            self.save_format()?;
        }
        let mut journal = self.journal.write();
        if journal.series.is_none() {
            *journal = Journal { ledger, series: Some(series), verdict: None };
        }
        Ok(RwLockWriteGuard::downgrade(journal))
    }

    /// Records the change that `decide` returns, if any. It is durable after the next sync, and never
    /// before the blocks that were taken earlier.
    pub(super) fn amend(&self, decide: impl FnOnce(&Ledger) -> Option<Change>) -> Result<()> {
        drop(self.journal()?);
        let Journal { ledger, series, .. } = &mut *self.journal.write();
        let (Some(series), Some(change)) = (series, decide(ledger)) else { return Ok(()) };
        let arena = self.log.end().arena;
        self.write_buffer.enqueue(series.encode(&change, arena));
        ledger.apply(change);
        if series.wants_snapshot(arena) {
            self.write_buffer
                .enqueue(series.encode(&Change::Snapshot(Box::new(ledger.clone())), arena));
        }
        Ok(())
    }

    /// Writes the ledger anew if it needs an arena that is being evicted. Writes depend on the ledger,
    /// and the arena may go to cold storage. One that would crowd out other arenas is left where it is.
    pub(super) fn move_ledger_from(&self, arena: u32) -> Result<()> {
        let room = self.settings.local_size.unwrap_or(0) / 4;
        let series = self.journal.read().series;
        if series.is_some_and(|series| series.reaches_back_to(arena, room)) {
            self.amend(|ledger| Some(Change::Snapshot(Box::new(ledger.clone()))))?;
        }
        Ok(())
    }

    /// Whether the store has format 2.
    pub(super) fn forgets(&self) -> bool {
        self.has_format_2.load(SeqCst)
    }

    /// Gives the store format 2, which earlier releases refuse. They would acknowledge a released
    /// root, or a parent of a removed block, and keep neither.
    pub(super) fn begin_forgetting(&self) -> Result<()> {
        if self.journal()?.ledger.forgets && self.forgets() {
            return Ok(());
        }
        let forgetting = |old: &Ledger| Box::new(Ledger { forgets: true, ..old.clone() });
        self.amend(|old| Some(Change::Snapshot(forgetting(old))))?;
        self.sync()?;
        self.save_format()
    }

    fn save_format(&self) -> Result<()> {
        let _saving = self.saving_format.lock();
        if !self.forgets() {
            let settings = Settings { format: Some(frame::NEWEST), ..self.settings.clone() };
            settings.save(&*self.dirs.top)?;
            self.has_format_2.store(true, SeqCst);
        }
        Ok(())
    }
}
