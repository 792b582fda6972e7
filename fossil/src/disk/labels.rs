//! The table of labels: read on demand, changed in memory, and written a page at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;
use roaring::RoaringBitmap;
use ventistore::lru::ByteLru;
use ventistore::tree::Block;

use super::Medium;
use super::label::{BlockAddr, CacheLabel, Epoch, Label};
use super::layout::{CHUNK, PAGE};
use crate::error::{Error, Result};

pub const PER_PAGE: u32 = (PAGE / Label::LEN) as u32;

/// What is counted over all labels, and kept right as they change.
#[derive(Debug, Default)]
pub struct BlockCounts {
    /// The blocks of the live trees that Venti has too.
    pub archived: u64,
    /// Those that it has not.
    pub unarchived: u64,
    /// The closed blocks that Venti has. Some may be free already.
    pub closed_archived: RoaringBitmap,
}

impl BlockCounts {
    /// Counts a label in, if `by` is 1, or out, if it is -1.
    pub fn count(&mut self, addr: BlockAddr, label: Option<&Label>, by: i64) {
        let Some(label) = label.filter(|label| label.epoch != Epoch::NEVER) else { return };
        match (label.closed, label.score) {
            (None, Some(_)) => self.archived = self.archived.saturating_add_signed(by),
            (None, None) => self.unarchived = self.unarchived.saturating_add_signed(by),
            (Some(_), Some(_)) if by > 0 => _ = self.closed_archived.insert(addr.0),
            (Some(_), Some(_)) => _ = self.closed_archived.remove(addr.0),
            (Some(_), None) => {}
        }
    }
}

pub struct Labels {
    medium: Arc<Medium>,
    /// Pages by number, newest first: changed, being written, and as on the disk.
    dirty: HashMap<u32, Block>,
    writing: BTreeMap<u32, Block>,
    clean: ByteLru<u32, Block>,
    pub counts: BlockCounts,
}

impl Labels {
    pub fn new(medium: Arc<Medium>, budget: usize) -> Labels {
        Labels {
            medium,
            dirty: HashMap::new(),
            writing: BTreeMap::new(),
            clean: ByteLru::new(budget),
            counts: BlockCounts::default(),
        }
    }

    fn page(&mut self, number: u32) -> Result<Block> {
        if let Some(page) = self.dirty.get(&number).or_else(|| self.writing.get(&number)) {
            return Ok(page.clone());
        }
        if let Some(page) = self.clean.get(&number) {
            return Ok(page.clone());
        }
        let mut page = [0; PAGE];
        self.medium.read(self.medium.layout.label(BlockAddr(number * PER_PAGE)), &mut page)?;
        let page = Block::from(page);
        self.clean.insert(number, page.clone(), PAGE);
        Ok(page)
    }

    pub fn get(&mut self, addr: BlockAddr) -> Result<Option<Label>> {
        let page = self.page(addr.0 / PER_PAGE)?;
        Label::decode(addr, &page.as_chunks().0[(addr.0 % PER_PAGE) as usize]).map_err(|_| {
            let name = &self.medium.name;
            let offset = self.medium.layout.label(addr);
            Error::damaged(format!("the label of {addr} is damaged, at offset {offset} of {name}"))
        })
    }

    /// The label of a block that caches. `None` if it has another label, or none that can be read.
    pub fn get_cached(&mut self, addr: BlockAddr) -> Option<CacheLabel> {
        let page = self.page(addr.0 / PER_PAGE).ok()?;
        CacheLabel::decode(addr, &page.as_chunks().0[(addr.0 % PER_PAGE) as usize])
    }

    pub fn set(&mut self, addr: BlockAddr, label: Option<&Label>) -> Result<()> {
        self.store(addr, Label::encode(addr, label))?;
        self.counts.count(addr, label, 1);
        Ok(())
    }

    pub fn set_cached(&mut self, addr: BlockAddr, label: &CacheLabel) -> Result<()> {
        self.store(addr, label.encode(addr))
    }

    fn store(&mut self, addr: BlockAddr, bytes: [u8; Label::LEN]) -> Result<()> {
        let number = addr.0 / PER_PAGE;
        if !self.dirty.contains_key(&number) {
            let page = self.page(number)?;
            self.clean.remove(&number);
            self.dirty.insert(number, page);
        }
        let page = Arc::make_mut(self.dirty.entry(number).or_default());
        let place = &mut page.as_chunks_mut().0[(addr.0 % PER_PAGE) as usize];
        self.counts.count(addr, Label::decode(addr, place).unwrap_or(None).as_ref(), -1);
        *place = bytes;
        Ok(())
    }

    /// Gives a chunk that was never used its first labels. What the disk has there means nothing.
    pub fn start_chunk(&mut self, chunk: u32) {
        for number in chunk * CHUNK / PER_PAGE..(chunk + 1) * CHUNK / PER_PAGE {
            let addrs = (number * PER_PAGE..(number + 1) * PER_PAGE).map(BlockAddr);
            let page: Vec<_> = addrs.map(|addr| Label::encode(addr, None)).collect();
            self.dirty.insert(number, page.as_flattened().into());
        }
    }

    pub fn dirty_bytes(&self) -> usize {
        self.dirty.len() * PAGE
    }

    /// The pages to write, in order. They can still be read from memory until [`Labels::written`].
    pub fn start_writing(&mut self) -> Vec<(u32, Block)> {
        self.writing.extend(self.dirty.drain());
        self.writing.iter().map(|(number, page)| (*number, page.clone())).collect()
    }

    pub fn written(&mut self) {
        for (number, page) in std::mem::take(&mut self.writing) {
            if !self.dirty.contains_key(&number) {
                self.clean.insert(number, page, PAGE);
            }
        }
    }
}
