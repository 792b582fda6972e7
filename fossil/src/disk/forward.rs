//! The forwarding table: the scores of blocks that have left the disk although snapshots point to them.
//!
//! A frozen tree is never rewritten. So when one of its blocks is freed because Venti has it, the pointer stays,
//! and this table says where the block has gone. The table is all in memory. On the disk it is a set of *pages*:
//! blocks of a type of their own, which each mount finds by their labels.
//!
//! [`crate::reclaim`] decides which blocks are forwarded. An entry is always true, so a needless one does no harm.

use std::ops::Range;

use hashbrown::HashMap;
use roaring::RoaringBitmap;
use ventistore::codec::{Fields, Put};
use ventistore::{BlockType, Score};

use super::{
    BlockAddr, Disk, Epoch, Inner, Label, Lifetime, Medium, NewBlock, Priority, Ptr, is_local,
};
use crate::error::{Error, Result};

/// The type in the label of a page. No tree on the disk has blocks of this type.
pub const PAGE_TYPE: BlockType = BlockType::ROOT;
const COUNT_LEN: usize = 2;
const ENTRY_LEN: usize = 37;

/// Where a block has gone.
#[derive(Clone, Debug)]
pub struct Forward {
    pub score: Score,
    pub kind: BlockType,
    /// The epochs whose snapshots may point to it.
    pub epochs: Range<Epoch>,
}

#[derive(Default)]
pub struct ForwardTable {
    entries: HashMap<Ptr, Forward>,
    pages: Vec<Ptr>,
}

/// The held blocks that Venti has, at one moment.
pub struct HeldArchived {
    pub addrs: RoaringBitmap,
    /// The commits that closed them.
    commits: Range<u64>,
}

impl ForwardTable {
    pub fn get(&self, ptr: Ptr) -> Option<&Forward> {
        self.entries.get(&ptr)
    }
}

fn per_page(medium: &Medium) -> usize {
    (medium.layout.block_size - COUNT_LEN) / ENTRY_LEN
}

/// The entries of a page.
pub fn decode_page(page: &[u8]) -> Result<Vec<(Ptr, Forward)>> {
    let mut fields = Fields::new(page, "a page of the forwarding table");
    let count = fields.u16()?;
    let entry = |_| {
        let ptr = Ptr { tag: fields.u32()?, addr: BlockAddr(fields.u32()?) };
        let kind = BlockType::from_number(fields.u8()?);
        let epochs = Epoch(fields.u32()?)..Epoch(fields.u32()?);
        let score = fields.score()?;
        let kind = kind
            .filter(|_| !is_local(score))
            .ok_or_else(|| Error::damaged("an entry of the forwarding table makes no sense"))?;
        Ok((ptr, Forward { score, kind, epochs }))
    };
    (0..count).map(entry).collect()
}

impl Inner {
    /// Adds a page with `entries` to the open batch.
    fn write_page(&mut self, medium: &Medium, entries: &[(Ptr, Forward)]) -> Result<Ptr> {
        let mut page = Vec::with_capacity(medium.layout.block_size);
        page.put_u16(entries.len() as u16);
        for (ptr, Forward { score, kind, epochs }) in entries {
            page.put_u32(ptr.tag);
            page.put_u32(ptr.addr.0);
            page.put_u8(kind.number());
            page.put_u32(epochs.start.0);
            page.put_u32(epochs.end.0);
            page.put(&score.0);
        }
        page.resize(medium.layout.block_size, 0);
        let wanted = NewBlock {
            kind: PAGE_TYPE,
            lifetime: Lifetime::Catalog,
            priority: Priority::Cleanup,
            score: None,
            used: None,
            hot: false,
        };
        self.allocate(medium, page.into(), wanted)
    }

    /// The label of a block among `held`, and where it would be forwarded to. `None` if the block has since been
    /// freed, reopened, or used for something else.
    fn still_held(&mut self, held: &HeldArchived, addr: BlockAddr) -> Option<(Ptr, Forward)> {
        let label = held.addrs.contains(addr.0).then(|| self.labels.get(addr))?.ok()??;
        let Label { tag, kind, score, closed, .. } = label;
        let epochs = label.epochs().filter(|epochs| self.holds.is_held(addr, epochs))?;
        held.commits
            .contains(&closed?.commit)
            .then_some((Ptr { addr, tag }, Forward { score: score?, kind, epochs }))
    }

    /// Frees a held block at once.
    fn free_held(&mut self, ptr: Ptr, epochs: &Range<Epoch>) -> Result<()> {
        self.labels.set(ptr.addr, None)?;
        self.holds.remove(ptr.addr, epochs);
        self.memory.remove(&ptr);
        self.space.free(ptr.addr);
        Ok(())
    }
}

impl Disk {
    /// Reads the table from its `pages`. A page that is damaged is left to `flchk`, as a block that nothing uses.
    pub(super) fn load_forwards(&self, pages: Vec<Ptr>) -> Result<()> {
        for page in pages {
            let entries = match self.read(page, PAGE_TYPE).and_then(|bytes| decode_page(&bytes)) {
                Ok(entries) => entries,
                Err(error) => {
                    tracing::error!("{error}; parts of snapshots cannot be read; run flchk");
                    continue;
                }
            };
            let inner = &mut *self.inner.lock();
            inner.forwards.pages.push(page);
            for (ptr, forward) in entries {
                // A crash can leave the old label of a block that was freed, and perhaps overwritten.
                if let Some(epochs) =
                    inner.label(&self.medium, ptr).ok().and_then(|label| label.epochs())
                    && inner.holds.is_held(ptr.addr, &epochs)
                {
                    inner.free_held(ptr, &epochs)?;
                }
                inner.forwards.entries.insert(ptr, forward);
            }
        }
        Ok(())
    }

    /// Where the block has gone, if it has been forwarded.
    pub fn forwarded(&self, ptr: Ptr) -> Option<Forward> {
        self.inner.lock().forwards.get(ptr).cloned()
    }

    /// The score in Venti for a pointer that has been forwarded. Any other is returned as it is.
    pub fn resolve(&self, score: Score) -> Score {
        Ptr::of(score).and_then(|ptr| self.forwarded(ptr)).map_or(score, |forward| forward.score)
    }

    /// Whether the block is a page of the table.
    pub fn is_forward_page(&self, ptr: Ptr) -> bool {
        self.inner.lock().forwards.pages.contains(&ptr)
    }

    /// The number of the commit that changes made now will be in.
    pub fn open_commit(&self) -> u64 {
        self.inner.lock().commit
    }

    /// How many held blocks Venti has.
    pub fn count_held_archived(&self) -> u64 {
        let inner = self.inner.lock();
        inner.holds.among(&inner.labels.counts.closed_archived).len()
    }

    /// Starts a round of forwarding, for the held blocks that Venti has and that commit `since` or a later one
    /// closed. From here on, the epochs that have readers are watched. Rounds must not overlap.
    pub fn begin_forwarding(&self, since: u64) -> HeldArchived {
        let inner = &mut *self.inner.lock();
        inner.holds.restart_watching();
        let mut addrs = inner.holds.among(&inner.labels.counts.closed_archived);
        if !inner.holds.complete {
            addrs.clear();
        }
        HeldArchived { addrs, commits: since..inner.commit }
    }

    /// Starts a round of freeing, which is like one of forwarding. Returns all held blocks, and an empty set of
    /// blocks to forward.
    pub fn begin_freeing(&self) -> (RoaringBitmap, HeldArchived) {
        let inner = &mut *self.inner.lock();
        inner.holds.restart_watching();
        let all = if inner.holds.complete { inner.holds.all() } else { RoaringBitmap::new() };
        (all, HeldArchived { addrs: RoaringBitmap::new(), commits: 0..inner.commit })
    }

    /// Frees those of `addrs` that have been held since `round` began, unless their epochs are watched. Returns how
    /// many stayed for that reason.
    pub fn free_unwatched(&self, addrs: &RoaringBitmap, round: &HeldArchived) -> Result<u64> {
        let mut stayed = 0;
        for addr in addrs.iter().map(BlockAddr) {
            let inner = &mut *self.inner.lock();
            let Ok(Some(label)) = inner.labels.get(addr) else { continue };
            let same = label.closed.is_some_and(|closed| round.commits.contains(&closed.commit));
            match label.epochs().filter(|epochs| same && inner.holds.is_held(addr, epochs)) {
                Some(epochs) if inner.holds.is_watched(&epochs) => stayed += 1,
                Some(epochs) => inner.free_held(Ptr { addr, tag: label.tag }, &epochs)?,
                None => {}
            }
        }
        Ok(stayed)
    }

    /// Whether the block is one of `held` still.
    pub fn is_among(&self, held: &HeldArchived, ptr: Ptr) -> bool {
        self.inner.lock().still_held(held, ptr.addr).is_some_and(|(found, _)| found == ptr)
    }

    /// Those of `addrs` that a reader may have a pointer to, because their epochs are watched.
    pub fn watched(&self, held: &HeldArchived, addrs: &RoaringBitmap) -> RoaringBitmap {
        let is_watched = |&addr: &u32| {
            let inner = &mut *self.inner.lock();
            inner
                .still_held(held, BlockAddr(addr))
                .is_some_and(|(_, forward)| inner.holds.is_watched(&forward.epochs))
        };
        addrs.iter().filter(is_watched).collect()
    }

    /// Enters the blocks at `addrs` in the table, in the open batch. Readers are sent to Venti at once.
    pub fn forward(&self, held: &HeldArchived, addrs: &RoaringBitmap) -> Result<()> {
        let addrs: Vec<u32> = addrs.iter().collect();
        for addrs in addrs.chunks(per_page(&self.medium)) {
            let inner = &mut *self.inner.lock();
            let mut entries: Vec<_> =
                addrs.iter().filter_map(|&addr| inner.still_held(held, BlockAddr(addr))).collect();
            entries.retain(|(ptr, _)| inner.forwards.get(*ptr).is_none());
            if !entries.is_empty() {
                let page = inner.write_page(&self.medium, &entries)?;
                inner.forwards.pages.push(page);
                inner.forwards.entries.extend(entries);
            }
        }
        Ok(())
    }

    /// Frees those of `held` that are in the table, and those that are `unreachable`. All entries must be durable.
    /// Returns how many blocks that was.
    pub fn free_forwarded(&self, held: &HeldArchived, unreachable: &RoaringBitmap) -> Result<u64> {
        let mut freed = 0;
        for addr in held.addrs.iter().map(BlockAddr) {
            let inner = &mut *self.inner.lock();
            if let Some((ptr, forward)) = inner.still_held(held, addr)
                && (inner.forwards.get(ptr).is_some() || unreachable.contains(addr.0))
            {
                inner.free_held(ptr, &forward.epochs)?;
                freed += 1;
            }
        }
        Ok(freed)
    }

    /// Writes the table anew if that halves its pages. An entry stays while one of its epochs is pinned, unless
    /// `is_unreachable` says that no snapshot leads to it, and no reader can have seen it.
    pub fn compact_forwards(&self, is_unreachable: impl Fn(Ptr) -> bool) -> Result<()> {
        let inner = &mut *self.inner.lock();
        let holds = &inner.holds;
        let needed = |(ptr, forward): &(&Ptr, &Forward)| {
            holds.is_pinned(&forward.epochs)
                && (!is_unreachable(**ptr) || holds.is_watched(&forward.epochs))
        };
        let per_page = per_page(&self.medium);
        let pages = inner.forwards.entries.iter().filter(needed).count().div_ceil(per_page);
        if inner.forwards.pages.len() <= 2 * pages {
            return Ok(());
        }
        let mut entries: Vec<_> = inner
            .forwards
            .entries
            .iter()
            .filter(needed)
            .map(|(ptr, forward)| (*ptr, forward.clone()))
            .collect();
        entries.sort_unstable_by_key(|(ptr, _)| ptr.addr);
        if pages > 0 && inner.ensure(&self.medium, pages as u64, Priority::Delete).is_err() {
            return Ok(());
        }
        let old = inner.forwards.pages.len();
        for entries in entries.chunks(per_page) {
            let page = inner.write_page(&self.medium, entries)?;
            inner.forwards.pages.push(page);
        }
        inner.forwards.entries = entries.into_iter().collect();
        for page in inner.forwards.pages.drain(..old).collect::<Vec<_>>() {
            inner.close(&self.medium, page)?;
        }
        Ok(())
    }
}
