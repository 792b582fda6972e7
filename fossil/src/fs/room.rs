//! Making room on a disk that has run short: evict what is archived, expire the oldest automatic
//! snapshots, and then archive early and do both again. One writer does it while the others wait.

use std::sync::atomic::Ordering;

use vacfs::error::{Error, Result};

use super::{Fs, Request};
use crate::disk::{Epoch, is_full};
use crate::live::spine::Past;
use crate::live::{Eviction, top};
use crate::state::WhenFull;

/// An early archive that freed too little is not tried again for this many seconds.
const RESPITE: u64 = 60;

#[derive(Default)]
pub struct Room {
    /// For the last evictions that went all the way: the archived blocks that stayed, and the epoch held.
    exhausted: [(u64, Option<Epoch>); 2],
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
        self.starved.store(after.available < needed, Ordering::Relaxed);
        freed
    }

    fn free_up(&self, room: &mut Room, needed: u64) -> Result<()> {
        let short = || self.disk().usage().available < needed;
        self.settle()?;
        self.shed(room, needed)?;
        let now = self.clock.now().secs;
        let policy = self.state(|state| state.settings.when_full);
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
        self.evict_some(room, needed, self.disk().space(|space| space.newest_pin()))?;
        loop {
            let before = self.disk().usage().used;
            let (mut automatic, manual): (Vec<_>, _) =
                self.past(top::SNAPSHOT)?.into_iter().partition(|past| past.info.automatic);
            self.expire(&mut automatic, needed)?;
            if !short() || automatic.is_empty() {
                return Ok(());
            }
            // What the remaining automatic snapshots share with `/active` is freed by evicting it, and then
            // dropping them.
            let lasting = [manual, self.past(top::ARCHIVE)?, self.past(top::QUEUE)?].concat();
            let released = self.evict_some(
                room,
                needed,
                lasting.iter().filter_map(|past| past.info.epoch).max(),
            )?;
            if released == 0 && self.disk().usage().used >= before {
                return Ok(());
            }
        }
    }

    /// Drops the oldest of the `automatic` snapshots, while room is short and dropping can make any.
    fn expire(&self, automatic: &mut Vec<Past>, needed: u64) -> Result<()> {
        let freeable = |rest: &[Past]| {
            let epochs: Vec<_> = rest.iter().filter_map(|past| past.info.epoch).collect();
            self.disk().space(|space| space.held_only_by(&epochs))
        };
        while !automatic.is_empty()
            && self.disk().usage().available < needed
            && freeable(automatic) > 0
        {
            let oldest = automatic.remove(0);
            tracing::warn!(
                "the disk is full; dropping {}",
                String::from_utf8_lossy(&oldest.path())
            );
            self.drop_snapshots(&[oldest])?;
        }
        Ok(())
    }

    /// Evicts blocks from after the epoch `held`, if room is short: well more than is needed, so that this is
    /// rare. Returns how many.
    fn evict_some(&self, room: &mut Room, needed: u64, held: Option<Epoch>) -> Result<u64> {
        let usage = self.disk().usage();
        let mut released = 0;
        let futile = usage.archived == 0 || room.exhausted.contains(&(usage.archived, held));
        // Without Venti, evicting would turn data that can be read into data that cannot.
        if usage.available >= needed || futile || self.check_venti().is_err() {
            return Ok(0);
        }
        // Directories go last, as with them every name can be listed without Venti.
        for directories in [false, true] {
            let mut eviction = Eviction::new(directories, held);
            let outcome = self.run_eviction(&mut eviction, 6 * needed);
            released += eviction.released;
            match outcome {
                Ok(true) if released >= needed => break,
                Ok(true) if directories => {
                    room.exhausted = [room.exhausted[1], (self.disk().usage().archived, held)]
                }
                Ok(true) => {}
                Err(error) if !is_full(&error) => return Err(error),
                _ => break,
            }
        }
        Ok(released)
    }

    /// Evicts until `enough` blocks have been given up, and commits. True if it came to the end first.
    fn run_eviction(&self, eviction: &mut Eviction, enough: u64) -> Result<bool> {
        let mut steps = || {
            while !eviction.is_done() && eviction.released < enough {
                self.upkeep(|live| live.evict(eviction))?;
            }
            Ok(eviction.is_done())
        };
        let outcome = steps();
        self.live.lock().abandon(eviction);
        self.commit().and(outcome)
    }

    /// Drops the local copy of all that is archived. Returns the number of blocks given up.
    pub fn evict(&self) -> Result<u64> {
        self.may_write()?;
        self.check_venti()?;
        let mut eviction = Eviction::new(true, None);
        self.run_eviction(&mut eviction, u64::MAX).map_err(|error| match error {
            full if is_full(&full) => Error::invalid(format!(
                "{full}; snapshots hold what is evicted, so run `fossil snapclean` first"
            )),
            other => other,
        })?;
        self.settle()?;
        Ok(eviction.released)
    }
}
