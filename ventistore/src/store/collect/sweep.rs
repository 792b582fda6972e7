//! Copies what stays out of the arenas that have condemned blocks, and erases those arenas.

use super::census::Census;
use super::{Collection, Safeguard, in_doubt};
use crate::control::CollectStep;
use crate::store::arena::{self, Position, RecordInfo};
use crate::store::dir::UNFINISHED;
use crate::store::index::view::View;
use crate::store::ledger::{Change, Condemned, Ledger};
use crate::store::reader::{ArenaSource, Freshness};
use crate::store::record::{self, Group, Key, PackedRecord};
use crate::store::{Cursor, Store, frame, notes, now};
use crate::text::show_size;
use crate::{Error, Result};

/// The room that the host must have beyond the copies themselves.
const SPARE_ROOM: u64 = 256 << 10;
/// The blocks of smaller records are gathered anew, which compresses them better.
const LARGE_RECORD: usize = 64 << 10;

/// Blocks on their way to the end of the log: data, and apart from it the blocks with links.
struct Copies<'a> {
    store: &'a Store,
    groups: [Group; 2],
}

impl Copies<'_> {
    fn add(&mut self, key: Key, data: &[u8], time: u64) -> Result<()> {
        let which = usize::from(key.has_links());
        // A root gets a record of its own, to keep the time that `venti roots` shows.
        if !self.groups[which].has_room(data.len()) || key.is_root() {
            self.send(which)?;
        }
        let group = &mut self.groups[which];
        group.push(key, data);
        group.time = group.time.max(Some(time));
        if key.is_root() { self.send(which) } else { Ok(()) }
    }

    fn send(&mut self, which: usize) -> Result<()> {
        let store = self.store;
        if !self.groups[which].is_empty() {
            store.write_buffer.make_room(&|group, packed| store.commit(group, packed))?;
            store.write_buffer.enqueue([std::mem::take(&mut self.groups[which])]);
        }
        Ok(())
    }
}

impl Collection<'_> {
    /// Finishes with every arena that the ledger condemns. Returns by how much the arenas shrank.
    pub(super) fn sweep(&self) -> Result<u64> {
        let store = self.store;
        let journal = store.journal()?;
        let unerased = journal.ledger.unerased.clone();
        let condemned = journal.ledger.condemned.iter();
        let mut order: Vec<_> =
            condemned.map(|(&number, rows)| (rows.live_bytes, number)).collect();
        drop(journal);
        if order.is_empty() && unerased.is_empty() {
            return Ok(0);
        }
        // The emptiest go first, to make room for the copies from the others.
        order.sort_unstable();
        let before = store.stats()?.bytes_stored;
        unerased.into_iter().try_for_each(|number| store.erase(number))?;
        let start = self.view().loaded()?;
        let census = Census::of(&start)?;
        let mut bytes_gone = 0;
        for (done, &(_, number)) in order.iter().enumerate() {
            self.advance(CollectStep::Sweeping, done as u64, order.len() as u64)?;
            bytes_gone += self.retire(number, &start, &census)?;
            store.erase(number)?;
        }

        // The next record saves the index, so that it has all the copies in its runs.
        store.index.request_checkpoint();
        // The ledger's earlier notes may all be erased, so one snapshot must not be all that is left.
        let collected = |old: &Ledger| Box::new(Ledger { collected: now(), ..old.clone() });
        store.amend(|old| Some(Change::Snapshot(collected(old))))?;
        store.sync()?;
        let retired = store.journal()?.ledger.retired.clone();
        if let Err(error) = store.index.compact(&retired, bytes_gone, &store.stopping) {
            tracing::warn!("the index still lists the blocks that were removed: {error}");
        }
        Ok(before.saturating_sub(store.stats()?.bytes_stored))
    }

    fn view(&self) -> View {
        let retired = self.store.journal.read().ledger.retired.clone();
        self.store.index.view(retired)
    }

    /// Copies an arena's live blocks, after which none of its own count. Returns the length of all
    /// its blocks. `start` is the index as it was when the sweep began.
    fn retire(&self, number: u32, start: &View, census: &Census) -> Result<u64> {
        let store = self.store;
        let condemned = store.journal()?.ledger.condemned.get(&number).cloned().unwrap_or_default();
        let needed = condemned.live_bytes + SPARE_ROOM;
        if store.dirs.arenas.free_space().is_some_and(|free| free < needed) && needed > SPARE_ROOM {
            return Err(Error::Refused(format!(
                "{} has no room for the blocks that stay from arena {}: free {} there, and run \
                 `venti gc` again",
                store.dirs.arenas.path().display(),
                arena::name(number),
                show_size(needed)
            )));
        }
        let directory = self.directory(number)?;
        if store.heeds(Safeguard::StopInDoubt) {
            census.require_listed(number, &directory, || self.view())?;
        }
        let mut copies = Copies { store, groups: Default::default() };
        let mut bytes = 0;
        for record in directory.records() {
            self.copy_record(number, record, start, &condemned, &mut copies)?;
            bytes += record.table.bytes() as u64;
        }
        copies.send(0)?;
        copies.send(1)?;
        // Readers must find the copies in the index before they lose the originals.
        store.write_buffer.drain(&|group, packed| store.commit(group, packed))?;
        store.amend(|_| Some(Change::Retired(number)))?;
        Ok(bytes)
    }

    fn copy_record(
        &self,
        number: u32,
        record: RecordInfo,
        start: &View,
        condemned: &Condemned,
        copies: &mut Copies,
    ) -> Result<()> {
        let position = Position { arena: number, offset: record.offset };
        let mut wanted = Vec::new();
        for (row, (key, _)) in record.table.rows().enumerate() {
            // The notes here are older than the snapshot that condemned the arena.
            let stays = !condemned.has(record.offset, row) && key.kind != notes::KIND;
            wanted.push(stays && !self.is_elsewhere(key, number, start)?);
        }
        if !wanted.contains(&true)
            || !wanted.contains(&false) && self.copy_whole(position, record)?
        {
            return Ok(());
        }
        let group = match self.store.reader.group(position, Freshness::Any) {
            Ok(Some(group)) => group,
            Ok(None) | Err(Error::Damaged(_)) => {
                return self.copy_healed(position, record, &wanted, copies);
            }
            Err(error) => return Err(error),
        };
        if !group.table().rows().eq(record.table.rows()) {
            return Err(in_doubt(format!("the record in {position} differs from its directory")));
        }
        let mut blocks = group.blocks().zip(wanted).filter(|(_, wanted)| *wanted);
        blocks.try_for_each(|((key, data), _)| copies.add(key, data, record.time))
    }

    /// Copies a record without compressing it again, if it is here, sound, large and all data. Returns
    /// whether it did.
    fn copy_whole(&self, position: Position, record: RecordInfo) -> Result<bool> {
        let store = self.store;
        if record.table.bytes() < LARGE_RECORD
            || record.table.rows().any(|(key, _)| key.has_links())
        {
            return Ok(false);
        }
        let read = |len| store.reader.local.stream(position, len).map(Option::unwrap_or_default);
        let len = frame::length(&read(frame::HEAD)?, record::MAGIC).unwrap_or(0);
        let stored = read(len.min(record::MAX_LEN))?;
        let Ok(Some(mut group)) =
            Group::unpack(stored.clone(), store.settings.id.seed_at(position))
        else {
            return Ok(false);
        };
        if !group.table().rows().eq(record.table.rows()) {
            return Ok(false);
        }
        group.time = Some(record.time);
        store.write_buffer.make_room(&|group, packed| store.commit(group, packed))?;
        store.write_buffer.enqueue_packed(group, PackedRecord::from_stored(stored));
        Ok(true)
    }

    /// Passes over a damaged record, if each of its `wanted` blocks was written again.
    fn copy_healed(
        &self,
        position: Position,
        record: RecordInfo,
        wanted: &[bool],
        copies: &mut Copies,
    ) -> Result<()> {
        for ((key, _), _) in record.table.rows().zip(wanted).filter(|(_, wanted)| **wanted) {
            match self.store.find(key, &mut Cursor::default(), Freshness::Any, <[u8]>::to_vec) {
                Ok(Some(data)) => copies.add(key, &data, record.time)?,
                Ok(None) | Err(Error::Damaged(_)) if !self.store.heeds(Safeguard::StopInDoubt) => {}
                Ok(None) | Err(Error::Damaged(_)) => {
                    return Err(in_doubt(format!(
                        "the block {} in {position} is damaged",
                        key.score
                    )));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Whether a later arena has a sound copy that stays, as after an interrupted sweep.
    fn is_elsewhere(&self, key: Key, number: u32, start: &View) -> Result<bool> {
        let store = self.store;
        if start.find(store.digest(key))?.iter().all(|copy| copy.position.arena <= number) {
            return Ok(false);
        }
        let mut later = store.positions(key)?;
        later.retain(|position| position.arena > number);
        let is_sound = |data: &[u8]| store.score(data) == key.score;
        let found =
            store.find_in(&later, key, &mut Cursor::default(), Freshness::Verified, is_sound);
        Ok(matches!(found, Ok(Some(true))))
    }
}

impl Store {
    /// Replaces a retired arena with a stub, here and in the remote.
    pub(in crate::store) fn erase(&self, number: u32) -> Result<()> {
        assert!(self.journal()?.ledger.retired.contains(&number), "a live arena would be erased");
        if self.heeds(Safeguard::SyncBeforeErasing) {
            self.sync()?;
        }
        if self.uploader.is_some() && self.heeds(Safeguard::UploadBeforeErasing) {
            self.sync_remote()?;
        }
        let stub = arena::stub(self.settings.id, number);
        let _rewriting = self.rewriting.lock();
        let paused = self.uploader.as_ref().map(|uploader| uploader.pause());
        let is_local = self.reader.local.size(number)?.is_some();
        if is_local {
            self.reader.local.replace(number, &[&stub])?;
            self.evictor.resize(number, stub.len() as u64);
        }
        // An interrupted repair may have left a copy of the arena.
        let _ = self.dirs.arenas.remove(&format!("{}{UNFINISHED}", arena::name(number)));
        if let Some(uploader) = &self.uploader {
            let freed = uploader.remote.erase_arena(number, stub)?;
            self.watermark_file.update(|watermarks| {
                let freed = if is_local { 0 } else { freed };
                watermarks.dropped_bytes = watermarks.dropped_bytes.saturating_sub(freed);
            });
            drop(paused);
            uploader.wake();
        }
        self.reader.clear_cache();
        self.amend(|_| Some(Change::Erased(number)))
    }
}
