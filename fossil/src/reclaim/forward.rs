//! Freeing the archived blocks that only snapshots hold.
//!
//! Each snapshot is walked from its top, as far as its blocks are closed. The first archived block on each path
//! is entered in the forwarding table. Venti's copy of that block names its children by their scores, so those
//! need no entries, unless another path leads to them. The table so grows with the changes between snapshots,
//! and not with the amount of data.

use hashbrown::HashSet;
use roaring::RoaringBitmap;
use vacfs::format::metablock::MetaBlock;
use ventistore::entry::Entry;
use ventistore::{Score, tree};

use crate::disk::{Disk, HeldArchived, Ptr};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::live::top;
use crate::wakeup::Urgency;

/// What happens to the names in a directory that itself stays on the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Names {
    /// They stay, so that the files in it which are not archived can be reached without Venti.
    Keep,
    Forward,
}

struct Marker<'a> {
    disk: &'a Disk,
    held: &'a HeldArchived,
    names: Names,
    /// The closed blocks that a snapshot leads to, and those among them that are to be forwarded.
    reached: RoaringBitmap,
    frontier: RoaringBitmap,
    /// The entries of the table that a snapshot leads to.
    entries: HashSet<Ptr>,
    /// False if a block could not be read. Nothing is then known to be unreachable.
    complete: bool,
}

impl<'a> Marker<'a> {
    /// Walks all snapshots and queued archives, as far as the blocks that are `held`.
    fn run(engine: &'a Engine, held: &'a HeldArchived, names: Names) -> Result<Marker<'a>> {
        let mut marker = Marker {
            disk: engine.disk(),
            held,
            names,
            reached: RoaringBitmap::new(),
            frontier: RoaringBitmap::new(),
            entries: HashSet::new(),
            complete: true,
        };
        for top in [top::SNAPSHOT, top::ARCHIVE, top::QUEUE] {
            for snapshot in engine.list(top)? {
                for stream in snapshot.item.streams.iter().flatten() {
                    marker.stream(stream);
                }
            }
        }
        Ok(marker)
    }

    fn stream(&mut self, entry: &Entry) {
        let closed = Ptr::of(entry.score).is_some_and(|ptr| {
            !self.reached.contains(ptr.addr.0)
                && self.disk.label(ptr).is_ok_and(|label| label.closed.is_some())
        });
        let stays = closed && self.names == Names::Keep && self.holds_names(entry);
        self.block(
            entry,
            entry.depth,
            entry.score,
            if stays { Names::Keep } else { Names::Forward },
        );
    }

    /// Whether a stream looks like the names of a directory. Only its record could say for certain, and a wrong
    /// guess only keeps or forwards a few blocks more.
    fn holds_names(&self, entry: &Entry) -> bool {
        let first_leaf = || {
            let mut block = self.disk.read(Ptr::of(entry.score)?, entry.kind(entry.depth)).ok()?;
            for level in (0..entry.depth).rev() {
                block = self.disk.read(Ptr::of(tree::child(&block, 0))?, entry.kind(level)).ok()?;
            }
            Some(block)
        };
        !entry.dir
            && entry.size.is_multiple_of(entry.dsize.into())
            && first_leaf().is_some_and(|leaf| {
                MetaBlock::decode(&leaf).is_ok() && leaf.iter().any(|&byte| byte != 0)
            })
    }

    fn block(&mut self, entry: &Entry, level: u8, score: Score, how: Names) {
        let Some(ptr) = Ptr::of(score) else { return };
        if self.disk.forwarded(ptr).is_some() {
            self.entries.insert(ptr);
            return;
        }
        match self.disk.label(ptr) {
            // All below a block of `/active` is in `/active` too.
            Ok(label) if label.closed.is_none() => return,
            Ok(_) if !self.reached.insert(ptr.addr.0) => return,
            Ok(_) => {}
            Err(_) => {
                self.complete = false;
                return;
            }
        }
        if how == Names::Forward && self.disk.is_among(self.held, ptr) {
            self.frontier.insert(ptr.addr.0);
            self.entries.insert(ptr);
            return;
        }
        if level == 0 && !entry.dir {
            return;
        }
        let Ok(block) = self.disk.read(ptr, entry.kind(level)) else {
            self.complete = false;
            return;
        };
        if level > 0 {
            for child in tree::children(entry, &block) {
                self.block(entry, level - 1, child, how);
            }
            return;
        }
        for slot in 0..entry.slots_per_leaf() as usize {
            match Entry::decode(&block, slot) {
                Ok(Some(child)) => crate::deeper(|| self.stream(&child)),
                Ok(None) => {}
                Err(_) => self.complete = false,
            }
        }
    }
}

/// Frees the held blocks that Venti has, and that commit `since` or a later one closed. Returns how many.
///
/// The caller has checked the Venti, and lets no two calls overlap.
pub fn forward_held(engine: &Engine, since: u64, names: Names) -> Result<u64> {
    let disk = engine.disk();
    let held = disk.begin_forwarding(since);
    if held.addrs.is_empty() {
        return Ok(0);
    }
    let Marker { reached, frontier, entries, complete, .. } = Marker::run(engine, &held, names)?;

    let mut unreachable = &held.addrs - &reached;
    let entered = disk.forward(&held, &frontier).and_then(|()| {
        // A reader that started before this moment may have pointers from below the frontier. Those that start
        // later see Venti's copies alone.
        let exposed =
            if complete { disk.watched(&held, &unreachable) } else { unreachable.clone() };
        disk.forward(&held, &exposed)
    });
    // The mount's readers have no pins, so they are made to start again from the tops.
    engine.view.forget_pointers();
    if entered.is_err() {
        unreachable.clear();
    }
    engine.update_state(|_| {});
    engine.commit()?;
    let freed = disk.free_forwarded(&held, &unreachable)?;
    match entered {
        Ok(()) if complete => disk.compact_forwards(|ptr| !entries.contains(&ptr))?,
        Err(error) if !error.is_full() => return Err(error),
        _ => {}
    }
    disk.commit_wakeup.wake(Urgency::Soon);
    Ok(freed)
}

/// Frees the held blocks that no snapshot leads to, as after a path has been removed from the snapshots. Returns
/// how many had to stay for now, because a reader may have pointers to them.
///
/// The caller lets it overlap no [`forward_held`], and no snapshot of a snapshot.
pub fn free_unreachable(engine: &Engine) -> Result<u64> {
    let disk = engine.disk();
    // A snapshot that a crash could bring back may lead to more.
    engine.commit()?;
    let (mut addrs, none) = disk.begin_freeing();
    let marker = Marker::run(engine, &none, Names::Forward)?;
    engine.commit()?;
    if !marker.complete {
        return Err(Error::damaged("a block of a snapshot cannot be read; run flchk"));
    }
    addrs -= marker.reached;
    engine.view.forget_pointers();
    disk.free_unwatched(&addrs, &none)
}
