//! Scrubbing: verifying one arena of a running store, and healing its copies from each other.
//!
//! A record has the same offset in every copy of its arena. So the copies are merged into one that has
//! every record which is sound in any of them, and that replaces each copy which lacks something.
//! The open arena is never rewritten: it is sealed first.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;

use super::Store;
use super::arena::{self, Directory, HEADER_LEN, Id, Position, SEAL_LEN, Scan, Summary};
use super::inspector::Scope;
use super::reader::{ArenaSource, Freshness, read_around_errors};
use super::record::Key;
use crate::Result;
use crate::retention::Scrubbed;

/// Healing may take a round to seal the arena, and one to rewrite it. One more is for a race with the
/// uploader. The copies are read again after each.
const ROUNDS: usize = 3;

/// A copy of an arena that the store is meant to have.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Local,
    Remote,
}

/// The copies of an arena, as they were read.
#[derive(Default)]
struct Copies {
    /// The arena's length, if it is open.
    open_len: Option<u32>,
    local: Option<Vec<u8>>,
    /// Whether the local copy must be there, because the remote has no other.
    needs_local: bool,
    /// Whether the remote was asked.
    with_remote: bool,
    remote: Option<Vec<u8>>,
    pieces: Option<Vec<u8>>,
    /// Whether the remote's copy is damaged, though it may have been read whole.
    remote_has_rot: bool,
    /// How much of the arena the remote should have.
    uploaded: u32,
    /// What the server still reads from a local file that has been deleted.
    deleted: Option<Vec<u8>>,
}

/// The best that can be made of the copies.
struct Merged {
    bytes: Vec<u8>,
    /// The offset and length of each sound record.
    records: BTreeMap<u32, usize>,
    /// Where the records end, and the directory starts.
    end: usize,
    has_gaps: bool,
}

struct Scrub<'a> {
    store: &'a Store,
    id: Id,
    start: Position,
    found: Scrubbed,
}

impl Store {
    /// See [`crate::retention::Retention::scrub`].
    pub fn scrub(&self, number: u32, scope: Scope) -> Result<Scrubbed> {
        let healed = Vec::from_iter(self.erase_again(number, scope)?);
        let _rewriting = self.rewriting.lock();
        let start = Position::start_of(number);
        let mut scrub = Scrub {
            store: self,
            id: self.settings.id,
            start,
            found: Scrubbed { healed, ..Scrubbed::default() },
        };
        if number <= self.log.end().arena && !self.journal()?.ledger.retired.contains(&number) {
            scrub.run(scope)?;
        }
        for problem in &scrub.found.damaged {
            tracing::error!("{problem}");
        }
        Ok(Scrubbed { arenas: self.log.end().arena + 1, ..scrub.found })
    }

    /// Erases a collected arena that is there again, as in a remote that was detached at the time.
    fn erase_again(&self, number: u32, scope: Scope) -> Result<Option<String>> {
        let journal = self.journal()?;
        if !journal.ledger.retired.contains(&number) || journal.ledger.unerased.contains(&number) {
            return Ok(None);
        }
        drop(journal);
        let stub = arena::stub(self.settings.id, number);
        let mut copies = vec![self.read_arena_file(number, stub.len() + 1)?];
        if let Some(uploader) = self.uploader.as_ref().filter(|_| scope == Scope::WithRemote) {
            let remote = uploader.remote.salvage_arena(number)?.map(|copy| copy.bytes);
            let is_due = self.watermarks().uploaded.arena > number;
            copies.push(remote.or(is_due.then(Vec::new)));
        }
        if copies.iter().flatten().all(|copy| *copy == stub) {
            return Ok(None);
        }
        self.erase(number)?;
        Ok(Some(format!(
            "arena {} was collected, and a copy did not show that",
            arena::name(number)
        )))
    }

    /// Reads an arena's file from the disk, not from any cache.
    fn read_arena_file(&self, number: u32, len: usize) -> Result<Option<Vec<u8>>> {
        let name = arena::name(number);
        let read = self.dirs.arenas.open(&name).and_then(|file| {
            file.drop_cache();
            read_around_errors(&*file, 0, len)
        });
        match read {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            outcome => outcome.map(Some).map_err(self.dirs.arenas.error_for(&name)),
        }
    }
}

impl Copies {
    fn all(&self) -> impl Iterator<Item = &[u8]> {
        [&self.local, &self.deleted, &self.remote, &self.pieces]
            .into_iter()
            .flat_map(Option::as_deref)
    }

    /// The copies that lack something which `merged` has.
    fn faulty(&self, merged: &Merged) -> Vec<Place> {
        let mut places = Vec::new();
        if self.local.as_ref().map_or(self.needs_local, |copy| merged.exceeds(copy, u32::MAX)) {
            places.push(Place::Local);
        }
        let remote_is_faulty = match (&self.remote, &self.pieces) {
            (Some(copy), _) => self.open_len.is_none() && merged.exceeds(copy, u32::MAX),
            (None, _) if self.uploaded == u32::MAX => true,
            (None, pieces) => merged.exceeds(pieces.as_deref().unwrap_or_default(), self.uploaded),
        };
        places.extend(
            (self.with_remote && remote_is_faulty || self.remote_has_rot).then_some(Place::Remote),
        );
        places
    }
}

impl Merged {
    /// Whether `copy` lacks the header, a sound record or the ending, of those that start before `limit`.
    fn exceeds(&self, copy: &[u8], limit: u32) -> bool {
        let header = 0..self.bytes.len().min(HEADER_LEN as usize);
        let records = self.records.iter().map(|(&at, len)| at as usize..at as usize + len);
        let mut parts =
            [header].into_iter().chain(records).filter(|part| part.start < limit as usize);
        parts.any(|part| copy.get(part.clone()) != self.bytes.get(part))
            || limit == u32::MAX && copy.get(self.end..) != self.bytes.get(self.end..)
    }
}

impl Scrub<'_> {
    fn name(&self) -> String {
        format!("arena {}", arena::name(self.start.arena))
    }

    fn describe(&self, place: Place, copies: &Copies) -> String {
        let (which, is_there) = match place {
            Place::Local => ("local", copies.local.is_some()),
            Place::Remote => ("remote", copies.remote.is_some() || copies.uploaded != u32::MAX),
        };
        let state = if is_there { "damaged" } else { "missing" };
        format!("the {which} copy of {} was {state}", self.name())
    }

    fn run(&mut self, mut scope: Scope) -> Result<()> {
        let mut faults: Vec<(Place, String)> = Vec::new();
        let mut failure = None;
        let mut rounds = 0;
        let (merged, faulty) = loop {
            let mut copies = self.read_local()?;
            let has_remote = self.store.uploader.is_some();
            if copies.local.is_none() && !copies.needs_local && scope == Scope::Local {
                return Ok(());
            }
            if has_remote && scope == Scope::WithRemote {
                failure = self.read_remote(&mut copies).err().or(failure);
            }
            let Some(merged) = self.merge(&copies)? else {
                self.found.damaged.push(format!(
                    "the copies of {} contradict each other, and were left alone: another server \
                     may use the same remote, or a file may be from another store",
                    self.name()
                ));
                return Ok(());
            };
            let is_gone = copies.all().all(<[u8]>::is_empty);
            let faulty = if is_gone { Vec::new() } else { copies.faulty(&merged) };
            for &place in &faulty {
                if faults.iter().all(|(known, _)| *known != place) {
                    faults.push((place, self.describe(place, &copies)));
                }
            }
            let is_damaged = is_gone || merged.has_gaps || !faulty.is_empty();
            if is_damaged && has_remote && scope == Scope::Local {
                scope = Scope::WithRemote;
                continue;
            }
            if faulty.is_empty() || failure.is_some() || rounds == ROUNDS {
                break (merged, faulty);
            }
            rounds += 1;
            failure = self.heal(&copies, &merged, &faulty).err();
        };
        let is_explained = !faults.is_empty();
        for (place, fault) in faults {
            match (faulty.contains(&place), &failure) {
                (false, None) => self.found.healed.push(fault),
                (false, Some(_)) if place == Place::Local => self.found.healed.push(fault),
                (_, Some(why)) => self.found.damaged.push(format!("{fault}, and stays so: {why}")),
                (true, None) => {
                    self.found.damaged.push(format!("{fault}, also after rewriting it"))
                }
            }
        }
        match failure {
            Some(why) if merged.has_gaps => {
                let name = self.name();
                self.found.damaged.push(format!("{name} has damaged records: {why}"));
                Ok(())
            }
            Some(why) if !is_explained => Err(why),
            _ => self.report_lost_blocks(&merged),
        }
    }

    fn read_local(&mut self) -> Result<Copies> {
        let store = self.store;
        let number = self.start.arena;
        // In this order, the remote is never expected to have more than is read here.
        let uploaded = store.watermarks().uploaded.within(number);
        let open_len = Some(store.log.end().within(number)).filter(|&len| len != u32::MAX);
        let len = open_len.map_or(arena::MAX_LEN, |len| len as usize);
        let local = store.read_arena_file(number, len)?;
        // The arena may just have been uploaded and evicted.
        let needs_local = store.uploader.is_none() || store.watermarks().uploaded.arena <= number;
        let deleted = match local.is_none() && needs_local {
            true => store.reader.local.read(self.start, len)?,
            false => None,
        };
        self.found.bytes += local.as_ref().map_or(0, Vec::len) as u64;
        Ok(Copies { open_len, local, needs_local, uploaded, deleted, ..Copies::default() })
    }

    fn read_remote(&mut self, copies: &mut Copies) -> Result<()> {
        let Some(uploader) = &self.store.uploader else { return Ok(()) };
        // The pieces come first. They are deleted only once the whole arena is there, which may be now.
        let pieces = uploader.remote.salvage_pieces(self.start.arena);
        let sealed = uploader.remote.salvage_arena(self.start.arena)?;
        let pieces = if sealed.is_some() { pieces.ok() } else { Some(pieces?) };
        copies.remote_has_rot =
            sealed.as_ref().or(pieces.as_ref()).is_some_and(|copy| copy.has_rot);
        copies.remote = sealed.map(|copy| copy.bytes);
        copies.pieces = pieces.map(|copy| copy.bytes);
        copies.with_remote = true;
        for copy in [&mut copies.remote, &mut copies.pieces].into_iter().flatten() {
            self.found.bytes += copy.len() as u64;
            copy.truncate(copies.open_len.unwrap_or(u32::MAX) as usize);
        }
        Ok(())
    }

    /// `None` if the copies are not of one and the same arena.
    fn merge(&self, copies: &Copies) -> Result<Option<Merged>> {
        let mut bytes = copies.all().next().unwrap_or_default().to_vec();
        let mut records = BTreeMap::new();
        let mut sealed = Vec::new();
        for copy in copies.all() {
            if arena::parse_header(copy)?.is_some_and(|of| of != (self.id, self.start.arena)) {
                return Ok(None);
            }
            let scan = Scan::of(copy, self.id, self.start)?;
            sealed.extend(scan.seal.map(|seal| (seal.directory as usize, copy)));
            for (offset, record) in scan.records {
                let range = offset as usize..offset as usize + record.len;
                bytes.resize(bytes.len().max(range.end), 0);
                let before = records.range(..range.end as u32).next_back();
                let overlaps = before.is_some_and(|(&at, len)| at as usize + len > range.start);
                if overlaps && bytes[range.clone()] != copy[range.clone()] {
                    return Ok(None);
                }
                bytes[range.clone()].copy_from_slice(&copy[range]);
                records.insert(offset, record.len);
            }
        }
        let last = records.last_key_value().map(|(&at, len)| at as usize + len);
        let last = last.unwrap_or(HEADER_LEN as usize);
        let end = match (copies.open_len, sealed.iter().map(|(end, _)| *end).min()) {
            (Some(len), _) => len as usize,
            // This is also how an arena shows that another server has erased.
            (None, Some(end)) if end < last => return Ok(None),
            (None, Some(end)) => end,
            (None, None) => {
                let lost = self.indexed(|offset| offset as usize >= last)?;
                lost.last().map_or(last, |&(offset, _)| bytes.len().max(offset as usize + 1))
            }
        };
        bytes.resize(end.max(HEADER_LEN as usize), 0);
        bytes[..HEADER_LEN as usize].copy_from_slice(&arena::header(self.id, self.start.arena));
        bytes.truncate(end);
        let has_gaps = HEADER_LEN as usize + records.values().sum::<usize>() < end;
        let mut merged = Merged { bytes, records, end, has_gaps };
        if copies.open_len.is_none() {
            self.seal(&mut merged, copies, &sealed)?;
        }
        Ok(Some(merged))
    }

    /// Appends the directory and the seal. If records are lost, the stored ones are kept where they are
    /// sound, because they tell what is lost and that the arena is not whole.
    fn seal(&self, merged: &mut Merged, copies: &Copies, sealed: &[(usize, &[u8])]) -> Result<()> {
        let end = self.start.plus(merged.end);
        let mut directory = Scan::of(&merged.bytes, self.id, self.start)?.directory();
        for ending in copies.all().filter(|_| merged.has_gaps).flat_map(|c| c.get(merged.end..)) {
            directory = Directory::decode(ending, self.id, end)?.unwrap_or(directory);
        }
        let ending = Summary::of(&merged.bytes, directory).directory_and_seal(self.id, end);
        merged.bytes.extend(ending);
        let len = merged.bytes.len();
        if let Some((_, copy)) =
            sealed.iter().find(|(_, copy)| merged.has_gaps && copy.len() == len)
        {
            merged.bytes[len - SEAL_LEN..].copy_from_slice(&copy[len - SEAL_LEN..]);
        }
        Ok(())
    }

    /// Takes one step towards healing the `faulty` copies.
    fn heal(&self, copies: &Copies, merged: &Merged, faulty: &[Place]) -> Result<()> {
        let store = self.store;
        let number = self.start.arena;
        if copies.open_len.is_some() {
            return store.log.seal(number);
        }
        if faulty.contains(&Place::Local) {
            let _paused = store.uploader.as_ref().map(|uploader| uploader.pause());
            if store.read_arena_file(number, arena::MAX_LEN)? != copies.local {
                // The uploader has repaired or evicted it meanwhile.
                return Ok(());
            }
            store.reader.local.replace(number, &[&merged.bytes])?;
            store.evictor.resize(number, merged.bytes.len() as u64);
        }
        match store.uploader.as_ref().filter(|_| faulty.contains(&Place::Remote)) {
            // The uploader sends a sealed arena whole, in place of its pieces.
            Some(_) if copies.remote.is_none() && copies.uploaded != u32::MAX => {
                store.sync_remote()
            }
            Some(uploader) => uploader.remote.replace_arena(number, &merged.bytes),
            None => Ok(()),
        }
    }

    /// The offset and digest of each block that the index has at a `wanted` offset of the arena. This
    /// reads the whole index.
    fn indexed(&self, wanted: impl Fn(u32) -> bool) -> Result<BTreeSet<(u32, u64)>> {
        let mut blocks = BTreeSet::new();
        for entry in self.store.index.view(BTreeSet::new()).entries() {
            let (digest, slot) = entry?;
            if slot.position.arena == self.start.arena && wanted(slot.position.offset) {
                blocks.insert((slot.position.offset, digest));
            }
        }
        Ok(blocks)
    }

    /// Reports the blocks that no copy has soundly, and that have not been stored again.
    fn report_lost_blocks(&mut self, merged: &Merged) -> Result<()> {
        let store = self.store;
        let mut damaged = BTreeSet::new();
        for (_, record) in Scan::of(&merged.bytes, self.id, self.start)?.records {
            let group = record.group().unwrap_or_default();
            let mut blocks = group.blocks();
            for (key, _) in record.table.rows() {
                if blocks.next().is_none_or(|(_, data)| store.score(data) != key.score) {
                    damaged.insert(store.digest(key));
                }
            }
        }
        if merged.has_gaps || merged.records.is_empty() && store.log.end().arena > self.start.arena
        {
            // Records that came after the copies were read are not lost.
            let limit = if merged.bytes.len() == merged.end { merged.end as u32 } else { u32::MAX };
            let lost = self.indexed(|at| at < limit && !merged.records.contains_key(&at))?;
            damaged.extend(lost.into_iter().map(|(_, digest)| digest));
        }
        if damaged.is_empty() {
            return Ok(());
        }
        store.reader.clear_cache();
        // Blocks that were written again are then in the index.
        let _ = store.sync();
        let mut lost = 0;
        for digest in damaged {
            lost += u64::from(!self.is_elsewhere(digest, merged)?);
        }
        if lost > 0 {
            let name = self.name();
            self.found
                .damaged
                .push(format!("{name} has lost {lost} block(s), until they are written again"));
        }
        Ok(())
    }

    /// Whether the store has a sound block with this digest.
    fn is_elsewhere(&self, digest: u64, merged: &Merged) -> Result<bool> {
        let store = self.store;
        for position in store.index.find_digest(digest)? {
            let is_lost = position.arena == self.start.arena
                && (position.offset as usize) < merged.end
                && !merged.records.contains_key(&position.offset);
            if is_lost || store.journal()?.ledger.is_retired(position) {
                continue;
            }
            let Ok(Some(group)) = store.reader.group(position, Freshness::Verified) else {
                continue;
            };
            let is_sound = |&(key, data): &(Key, &[u8])| {
                store.digest(key) == digest && store.score(data) == key.score
            };
            if group.blocks().any(|block| is_sound(&block)) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
