//! Making room on a disk that has run short: evict what is archived, expire the oldest automatic
//! snapshots, and then archive early and do both again. One writer does it while the others wait.

use std::sync::atomic::Ordering;

use vacfs::error::Result;

use super::{Fs, Request};
use crate::live::{Eviction, top};
use crate::state::WhenFull;

/// An early archive that freed too little is not tried again for this many seconds.
const RESPITE: u64 = 60;

#[derive(Default)]
pub struct Room {
    /// The count of archived blocks that the last whole eviction could not reduce.
    unevictable: u64,
    futile_archive: Option<i64>,
}

impl Fs {
    /// Whether a change is worth another try, that failed when room had been made `round` times.
    pub(super) fn make_room(&self, round: u64) -> bool {
        let mut room = self.room.lock();
        if self.room_made.load(Ordering::SeqCst) != round {
            return true;
        }
        let before = self.disk().usage();
        // With the host full, the disk is as large as what it already has.
        let size = before.used + before.available;
        let needed = (size / 16).min(1 << 16).max(before.refused + 32);
        if let Err(error) = self.free_up(&mut room, needed) {
            tracing::warn!("cannot make room on the disk: {error}");
        }
        let after = self.disk().usage();
        let freed =
            after.used < before.used || after.available >= needed && before.available < needed;
        self.room_made.fetch_add(freed.into(), Ordering::SeqCst);
        freed
    }

    fn free_up(&self, room: &mut Room, needed: u64) -> Result<()> {
        let short = || self.disk().usage().available < needed;
        self.settle()?;
        self.shed(room, needed)?;
        let (now, policy) = (self.clock.now().secs, self.state(|state| state.settings.when_full));
        let resting = room.futile_archive.is_some_and(|time| now.abs_diff(time) < RESPITE);
        if !short() || self.source.venti().is_none() || policy == WhenFull::Fail || resting {
            return Ok(());
        }
        self.check_venti()?;
        if !self.past(top::QUEUE)?.is_empty() {
            self.archive_pending()?;
            self.shed(room, needed)?;
        }
        if short() && self.state(|state| state.archives.needed) {
            tracing::warn!("the disk is full; archiving early");
            self.take(&Request { archive: true, automatic: true, ..Request::default() })?;
            self.archive_pending()?;
            self.shed(room, needed)?;
            room.futile_archive = short().then_some(now);
        }
        Ok(())
    }

    fn shed(&self, room: &mut Room, needed: u64) -> Result<()> {
        let short = || self.disk().usage().available < needed;
        let archived = || self.disk().usage().archived;
        // Without Venti, evicting would turn data that can be read into data that cannot.
        if short() && ![0, room.unevictable].contains(&archived()) && self.check_venti().is_ok() {
            // Directories go last, as with them every name can be listed without Venti.
            for directories in [false, true] {
                if short() && self.evict_until(directories, 6 * needed)?.1 && directories {
                    room.unevictable = archived();
                }
            }
        }
        let mut automatic = if short() { self.past(top::SNAPSHOT)? } else { Vec::new() };
        automatic.retain(|past| past.info.automatic);
        for (at, past) in automatic.iter().enumerate() {
            let rest: Vec<_> = automatic[at..].iter().filter_map(|past| past.info.epoch).collect();
            if !short() || self.disk().space(|space| space.held_only_by(&rest)) == 0 {
                break;
            }
            tracing::warn!("the disk is full; dropping {}", String::from_utf8_lossy(&past.path()));
            self.drop_snapshots(std::slice::from_ref(past))?;
        }
        Ok(())
    }

    /// Evicts until `goal` blocks are available. Returns the blocks given up, and whether that was all.
    fn evict_until(&self, directories: bool, goal: u64) -> Result<(u64, bool)> {
        let (mut eviction, mut committed) = (Eviction::new(directories), 0);
        let mut steps = || -> Result<()> {
            while !eviction.is_done() && self.disk().usage().available < goal {
                self.upkeep(|live| live.evict(&mut eviction))?;
                if eviction.released - committed >= goal / 4 {
                    committed = eviction.released;
                    self.commit()?;
                }
            }
            Ok(())
        };
        let result = steps();
        let outcome = (eviction.released, eviction.is_done());
        self.live.lock().abandon(eviction);
        result.and(self.commit()).map(|()| outcome)
    }

    /// Drops the local copy of all that is archived. Returns the number of blocks given up.
    pub fn evict(&self) -> Result<u64> {
        self.may_write()?;
        self.check_venti()?;
        let released = self.evict_until(true, u64::MAX)?.0;
        self.settle()?;
        Ok(released)
    }
}
