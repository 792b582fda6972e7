//! Keeps the local arenas within `--local-size` by dropping the oldest.

use std::collections::VecDeque;

use parking_lot::Mutex;

use super::{Store, arena, record};
use crate::Result;

/// The sealed arenas that are here, with their sizes.
#[derive(Default)]
struct Sealed {
    arenas: VecDeque<(u32, u64)>,
    bytes: u64,
    /// The first arena that has not been looked at.
    next: u32,
}

pub(super) struct Room(Mutex<Sealed>);

impl Room {
    pub fn new(first_local: u32) -> Room {
        Room(Mutex::new(Sealed { next: first_local, ..Sealed::default() }))
    }

    /// The oldest arena, if some must go to leave room for the open one.
    fn excess(&self, store: &Store) -> Option<(u32, u64)> {
        let limit = store.settings.local_size?;
        let open = store.log.end().arena;
        let mut sealed = self.0.lock();
        for number in sealed.next..open {
            if let Ok(size) = store.folders.arenas.size(&arena::name(number)) {
                sealed.arenas.push_back((number, size));
                sealed.bytes += size;
            }
            sealed.next = number + 1;
        }
        let reserve = store.settings.full_arena() * 9 / 8 + 2 * record::MAX_LEN as u64;
        sealed.arenas.front().copied().filter(|_| sealed.bytes + reserve > limit)
    }

    pub fn is_short(&self, store: &Store) -> bool {
        self.excess(store).is_some()
    }

    /// Drops arenas before `safe` while room is short, each once `may_go` has passed it. One that it
    /// refuses stays, and is no longer counted. Only one thread at a time calls this.
    pub fn trim(
        &self,
        store: &Store,
        safe: u32,
        may_go: impl Fn(u32) -> Result<bool>,
    ) -> Result<()> {
        while let Some((number, size)) = self.excess(store).filter(|&(number, _)| number < safe) {
            if may_go(number)? {
                store.shelf.local.remove(number)?;
                store.marker.update(|mark| mark.dropped_bytes += size);
            }
            let mut sealed = self.0.lock();
            sealed.arenas.pop_front();
            sealed.bytes -= size;
        }
        Ok(())
    }
}
