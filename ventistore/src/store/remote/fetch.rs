//! Downloads and decrypts ranges of an arena, and saves what it can of damaged ones.

use std::ops::Range;

use futures_util::{StreamExt, stream};
use tokio::sync::Semaphore;

use super::layout::{Layout, Object};
use super::{Remote, tail_object};
use crate::store::arena::{Position, Scan};
use crate::store::notes;
use crate::store::record::{Key, Record};
use crate::{Error, Result, Score};

/// So many small objects are fetched at once. A larger one counts once for each `SMALL` bytes, so
/// that a slow link is not shared out among many long downloads.
const AT_ONCE: usize = 32;
const SMALL: u64 = 16 << 10;

/// What to do about a missing object, or an encrypted one that is not as it was written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnDamage {
    Fail,
    Salvage,
}

/// Bytes of an arena.
#[derive(Default)]
pub(super) struct Clear {
    /// Their offset in the arena.
    pub start: u64,
    pub bytes: Vec<u8>,
    /// The ranges of the arena that were decrypted although they are not authentic.
    pub doubtful: Vec<Range<u64>>,
    /// Whether decryption has shown damage, even if the bytes could be mended.
    pub has_rot: bool,
}

pub(super) fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    let start = a.start.max(b.start);
    start..a.end.min(b.end).max(start)
}

impl Clear {
    pub fn zeros(range: &Range<u64>) -> Clear {
        let bytes = vec![0; range.end.saturating_sub(range.start) as usize];
        Clear { start: range.start, bytes, ..Clear::default() }
    }

    fn range(&self) -> Range<u64> {
        self.start..self.start + self.bytes.len() as u64
    }

    fn indices(&self, range: &Range<u64>) -> Range<usize> {
        (range.start - self.start) as usize..(range.end - self.start) as usize
    }

    /// Takes what `other` has of the same range.
    pub fn fill_from(&mut self, other: &Clear) {
        let shared = overlap(&self.range(), &other.range());
        if !shared.is_empty() {
            self.has_rot |= other.has_rot;
            let here = self.indices(&shared);
            self.bytes[here].copy_from_slice(&other.bytes[other.indices(&shared)]);
            let doubtful = other.doubtful.iter().map(|range| overlap(range, &shared));
            self.doubtful.extend(doubtful.filter(|range| !range.is_empty()));
        }
    }
}

/// Whether a record that is not authentic may be used. Its checksum stops accidents but not forgers,
/// so each block must match its score, and be one that `admits`.
pub(super) fn is_proven(record: &Record, admits: impl Fn(Key) -> bool) -> bool {
    let proven = |(key, data): (Key, &[u8])| {
        key.kind != notes::KIND && admits(key) && Score::of(data) == key.score
    };
    record.group().is_ok_and(|group| group.blocks().all(proven))
}

impl Remote {
    /// Reads a `range` of an arena that lies within one object.
    pub(super) async fn fetch(
        &self,
        object: &Object,
        range: Range<u64>,
        on_damage: OnDamage,
    ) -> Result<Clear> {
        let Object { name, range: Range { start, end } } = object;
        let inside = range.start - start..range.end - start;
        let mut clear = Clear { start: range.start, ..Clear::default() };
        match &self.cipher {
            _ if range.is_empty() => {}
            None => clear.bytes = self.bucket()?.read(name, inside).await?,
            Some(cipher) => {
                let key = cipher.object(name, end - start)?;
                let stored = self.bucket()?.read(name, key.stored(&inside)).await?;
                let opened = key.open(&inside, &stored).ok_or_else(|| self.damaged(name))?;
                clear.has_rot = !opened.is_intact();
                if clear.has_rot {
                    match on_damage {
                        OnDamage::Fail => return Err(self.damaged(name)),
                        OnDamage::Salvage => {
                            tracing::warn!("{}; using what is sound of it", self.damaged(name))
                        }
                    }
                }
                clear.bytes = opened.bytes;
                clear.doubtful =
                    opened.doubtful.iter().map(|r| start + r.start..start + r.end).collect();
            }
        }
        Ok(clear)
    }

    /// Reads as much of `range` as the arena has, from all the objects that hold it.
    pub(super) async fn gather(
        &self,
        layout: &Layout,
        range: Range<u64>,
        on_damage: OnDamage,
    ) -> Result<Clear> {
        let range = overlap(&range, &(0..layout.len));
        if on_damage == OnDamage::Fail
            && let Some(hole) = layout.holes().find(|hole| !overlap(hole, &range).is_empty())
        {
            let name = tail_object(Position::start_of(layout.arena).plus(hole.start as usize));
            return Err(Error::Damaged(format!("{}/{name} is missing or damaged", self.url)));
        }
        let room = &Semaphore::new(AT_ONCE);
        let mut fetches = Vec::new();
        for object in layout.within(&range) {
            let share = overlap(&object.range, &range);
            fetches.push(async move {
                let weight = (share.end - share.start).div_ceil(SMALL).min(AT_ONCE as u64);
                let _room = room.acquire_many(weight as u32).await;
                self.fetch(object, share, on_damage).await
            });
        }
        let mut fetched = stream::iter(fetches).buffer_unordered(AT_ONCE);
        let mut all = None;
        while let Some(clear) = fetched.next().await {
            let clear = clear.inspect_err(|_| self.forget(layout.arena))?;
            if clear.range() == range {
                return Ok(clear);
            }
            all.get_or_insert_with(|| Clear::zeros(&range)).fill_from(&clear);
        }
        Ok(all.unwrap_or_else(|| Clear::zeros(&range)))
    }

    /// Like [`Remote::gather`], with zeros in the place of all that cannot be trusted. A root is not
    /// taken from doubtful bytes, since nothing vouches for its score.
    pub(super) async fn salvage(&self, layout: &Layout, range: Range<u64>) -> Result<Clear> {
        let mut clear = self.gather(layout, range, OnDamage::Salvage).await?;
        if clear.doubtful.is_empty() {
            return Ok(clear);
        }
        let start = Position::start_of(layout.arena).plus(clear.start as usize);
        let mut proven = Vec::new();
        for (offset, record) in
            Scan::of(&clear.bytes, self.id, start).map_or(Vec::new(), |scan| scan.records)
        {
            let range = u64::from(offset)..u64::from(offset) + record.len as u64;
            if clear.doubtful.iter().any(|doubtful| !overlap(doubtful, &range).is_empty())
                && is_proven(&record, |key| !key.is_root())
            {
                let bytes = clear.bytes[clear.indices(&range)].to_vec();
                proven.push(Clear { start: range.start, bytes, ..Clear::default() });
            }
        }
        for range in std::mem::take(&mut clear.doubtful) {
            clear.fill_from(&Clear::zeros(&overlap(&range, &clear.range())));
        }
        for record in &proven {
            clear.fill_from(record);
        }
        Ok(clear)
    }
}
