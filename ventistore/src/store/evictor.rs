//! Keeps the local arenas within the store's local size, by evicting the oldest: deleting their
//! files.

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

pub(super) struct Evictor(Mutex<Sealed>);

impl Evictor {
    pub fn new(first_local: u32) -> Evictor {
        Evictor(Mutex::new(Sealed { next: first_local, ..Sealed::default() }))
    }

    /// The number and size of the oldest local arena, if the sealed ones leave too little room for
    /// the open one.
    fn excess(&self, store: &Store) -> Option<(u32, u64)> {
        let limit = store.settings.local_size?;
        let open = store.log.end().arena;
        let mut sealed = self.0.lock();
        for number in sealed.next..open {
            if let Ok(size) = store.dirs.arenas.size(&arena::name(number)) {
                sealed.arenas.push_back((number, size));
                sealed.bytes += size;
            }
            sealed.next = number + 1;
        }
        let reserve = store.settings.full_arena() * 9 / 8 + 2 * record::MAX_LEN as u64;
        sealed.arenas.front().copied().filter(|_| sealed.bytes + reserve > limit)
    }

    /// Takes note that an arena has been replaced. No eviction may be under way.
    pub fn resize(&self, number: u32, size: u64) {
        let Sealed { arenas, bytes, .. } = &mut *self.0.lock();
        if let Some((_, known)) = arenas.iter_mut().find(|(arena, _)| *arena == number) {
            *bytes = *bytes - *known + size;
            *known = size;
        }
    }

    pub fn is_over_limit(&self, store: &Store) -> bool {
        self.excess(store).is_some()
    }

    /// Evicts arenas numbered below `safe` until the rest fit. Each must first be approved by
    /// `may_evict`. One that is not approved stays, and no longer counts towards the limit. Only
    /// one thread at a time may call this.
    pub fn evict(
        &self,
        store: &Store,
        safe: u32,
        mut may_evict: impl FnMut(u32) -> Result<bool>,
    ) -> Result<()> {
        while let Some((number, size)) = self.excess(store).filter(|&(number, _)| number < safe) {
            debug_assert!(number < store.log.end().arena, "the open arena would be evicted");
            if may_evict(number)? {
                store.reader.local.remove(number)?;
                store.watermark_file.update(|watermarks| watermarks.dropped_bytes += size);
            }
            let mut sealed = self.0.lock();
            let oldest = sealed.arenas.pop_front();
            debug_assert_eq!(oldest, Some((number, size)), "two threads evict at once");
            sealed.bytes -= size;
        }
        Ok(())
    }
}
