//! Looks at a store without changing it, also while it is being served: statistics and roots.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use serde::Serialize;

use super::arena::Directory;
use super::arena::{self, Position};
use super::dir::StoreDirs;
use super::index::{self, run::Run};
use super::ledger::Ledger;
use super::notes;
use super::reader::{ArenaReader, ArenaSource, Freshness};
use super::record::Key;
use super::remote::Remote;
use super::settings::Settings;
use super::watermarks::Watermarks;
use super::{Store, now};
use crate::control::HexScore;
use crate::root::Root;
use crate::text::show_size;
use crate::{Error, Result, Score};
use std::sync::OnceLock;

/// Where an [`Inspector`] looks for arenas.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Only in the store's directory.
    Local,
    /// There, and then in the remote copy.
    WithRemote,
}

/// A read-only view of a store as it was when this was opened. The store may be in use.
pub struct Inspector {
    pub(super) dirs: StoreDirs,
    pub(super) settings: Settings,
    pub(super) watermarks: Watermarks,
    pub(super) runs: Vec<Run>,
    pub(super) index_problems: Vec<Error>,
    pub(super) reader: ArenaReader,
    /// The arenas that the store should have.
    pub(super) arenas: std::ops::Range<u32>,
}

/// A store's size and savings.
#[derive(Serialize)]
pub struct Stats {
    /// The number of stored blocks.
    pub blocks: u64,
    /// The length of all blocks that clients wrote, duplicates included.
    pub bytes_in: u64,
    /// The number of writes of a block that was already there.
    pub duplicate_blocks: u64,
    /// The length of the blocks of those writes.
    pub duplicate_bytes: u64,
    /// The length of all arenas, here or in the remote.
    pub bytes_stored: u64,
    /// The length of the arenas in the store's directory.
    pub bytes_local: u64,
    /// `bytes_in` divided by the uncompressed length of the stored blocks.
    pub duplicate_ratio: f64,
    /// The uncompressed length of the stored blocks divided by `bytes_stored`.
    pub compression_ratio: f64,
    /// The number of arenas, including the open one and those that were evicted.
    pub arenas: u64,
    /// The length of the index's files.
    pub index_bytes: u64,
    /// The bytes of memory that a server needs for the index.
    pub index_memory: u64,
    /// The remote copy, if the store has one.
    pub remote: Option<RemoteStats>,
    /// The address of the upstream, if the store is a proxy's.
    pub upstream: Option<String>,
    /// The numbers and sizes of the arenas that are here.
    #[serde(skip)]
    pub(crate) local: Vec<(u32, u64)>,
}

/// The state of a store's remote copy.
#[derive(Serialize)]
pub struct RemoteStats {
    /// Where the copy is.
    pub url: String,
    /// Whether the copy is encrypted.
    pub encrypted: bool,
    /// The bytes that are synced and not yet uploaded.
    pub lag_bytes: u64,
    /// For how long the oldest of those bytes have waited.
    pub lag_seconds: u64,
}

impl Stats {
    fn gather(
        (dirs, settings, watermarks): (&StoreDirs, &Settings, Watermarks),
        (blocks, bytes): (u64, u64),
        index_memory: u64,
    ) -> Result<Stats> {
        let sized = |number| Some((number, dirs.arenas.size(&arena::name(number)).ok()?));
        // The newest come first, so that an arena is not counted beside what took its room.
        let mut local: Vec<_> =
            arena::list(&*dirs.arenas)?.into_iter().rev().filter_map(sized).collect();
        local.reverse();
        let runs = dirs.index.list().map_err(dirs.index.error_for(""))?;
        let behind = |&(number, size): &(u32, u64)| {
            size.min(watermarks.synced.within(number).into())
                .saturating_sub(watermarks.uploaded.within(number).into())
        };
        let lag_bytes = local.iter().map(behind).sum();
        let waits = lag_bytes > 0 && watermarks.waiting_since > 0;
        let remote = settings.remote.clone().map(|url| RemoteStats {
            url,
            encrypted: settings.key_check.is_some(),
            lag_bytes,
            lag_seconds: if waits { now().saturating_sub(watermarks.waiting_since) } else { 0 },
        });
        let bytes_local: u64 = local.iter().map(|(_, size)| size).sum();
        let bytes_stored = bytes_local.saturating_add(watermarks.dropped_bytes);
        let bytes_in = bytes.saturating_add(watermarks.duplicate_bytes);
        let ratio = |a: u64, b: u64| if a == 0 || b == 0 { 1.0 } else { a as f64 / b as f64 };
        Ok(Stats {
            blocks,
            bytes_in,
            duplicate_blocks: watermarks.duplicate_blocks,
            duplicate_bytes: watermarks.duplicate_bytes,
            bytes_stored,
            bytes_local,
            duplicate_ratio: ratio(bytes_in, bytes),
            compression_ratio: ratio(bytes, bytes_stored),
            arenas: local.last().map_or(0, |&(last, _)| u64::from(last) + 1),
            index_bytes: runs.iter().filter_map(|name| dirs.index.size(name).ok()).sum(),
            index_memory,
            remote,
            upstream: settings.upstream.clone(),
            local,
        })
    }

    /// The figures as names and formatted values, for a table.
    pub fn rows(&self) -> Vec<(&'static str, String)> {
        let mut rows = vec![
            ("blocks", self.blocks.to_string()),
            ("bytes in", show_size(self.bytes_in)),
            ("bytes stored", show_size(self.bytes_stored)),
            ("deduplication", format!("{:.2}×", self.duplicate_ratio)),
            ("compression", format!("{:.2}×", self.compression_ratio)),
            ("arenas", self.arenas.to_string()),
            ("index on disk", show_size(self.index_bytes)),
            ("index memory", show_size(self.index_memory)),
        ];
        if self.bytes_local != self.bytes_stored {
            rows.push(("kept here", show_size(self.bytes_local)));
        }
        if let Some(RemoteStats { url, encrypted, lag_bytes, lag_seconds }) = &self.remote {
            rows.push((
                "remote",
                format!("{url} ({}encrypted)", if *encrypted { "" } else { "not " }),
            ));
            rows.push(("remote lag", format!("{}, {lag_seconds} s", show_size(*lag_bytes))));
        }
        rows.extend(self.upstream.clone().map(|addr| ("cache of", addr)));
        rows
    }
}

impl Store {
    /// The statistics of a store that is being served.
    pub fn stats(&self) -> Result<Stats> {
        let store = (&self.dirs, &self.settings, self.watermarks());
        Stats::gather(store, self.index.totals(), self.index.memory_used())
    }
}

/// A block of the root type, and when it was first stored.
pub struct FoundRoot {
    /// The block's score.
    pub score: Score,
    /// When it was first stored, in seconds since 1970.
    pub time: u64,
    /// Its contents, or why they cannot be read.
    pub root: Result<Root>,
    /// When it was released, if it is.
    pub released: Option<u64>,
}

/// A named set of blocks that no collection removes.
pub struct FoundHold {
    /// The name that its client gave it.
    pub name: String,
    /// Who made it: `owner`, `anonymous`, or `tls:` and the hash of a certificate.
    pub by: String,
    /// When it last changed, in seconds since 1970.
    pub time: u64,
    /// The number of blocks, without those below them.
    pub blocks: u64,
}

impl Inspector {
    /// Opens the store in `dir`. It takes no lock.
    pub fn open(dir: &Path, scope: Scope) -> Result<Inspector> {
        Inspector::in_dirs(StoreDirs::at(dir), scope)
    }

    pub(super) fn in_dirs(dirs: StoreDirs, scope: Scope) -> Result<Inspector> {
        let settings = Settings::of_existing(&dirs)?;
        // Read the watermarks and the index before listing the arenas. A running server may be
        // appending, and in this order they cannot refer to anything newer than the list.
        let watermarks = Watermarks::load(&*dirs.top, settings.id)?.unwrap_or_default();
        let (runs, index_problems) = index::chain(&*dirs.index, settings.id)?;
        let local = arena::list(&*dirs.arenas)?;
        let remote = if scope == Scope::WithRemote { Remote::of(&settings)? } else { None };
        let remote = remote.map(|remote| Arc::new(remote) as Arc<dyn ArenaSource>);
        let reader = ArenaReader::new(settings.id, dirs.arenas.clone(), remote, 1 << 20);
        let first = local.first().copied().filter(|_| settings.upstream.is_some()).unwrap_or(0);
        let mut inspector =
            Inspector { dirs, settings, watermarks, runs, index_problems, reader, arenas: 0..0 };
        let durable = Some(inspector.synced()).filter(|&end| end > Position::default());
        let last = local.last().copied().max(durable.map(|end| end.arena));
        inspector.arenas = first..last.map_or(0, |last| last.saturating_add(1));
        Ok(inspector)
    }

    pub(super) fn indexed(&self) -> Position {
        self.runs.last().map_or(Position::default(), |run| run.span.log.end)
    }

    pub(super) fn synced(&self) -> Position {
        self.indexed().max(self.watermarks.synced)
    }

    /// The store's statistics.
    pub fn stats(&self) -> Result<Stats> {
        let sum = |field: fn(&Run) -> u64| self.runs.iter().map(field).fold(0, u64::saturating_add);
        let mut memtable = 0;
        let mut bytes = sum(|run| run.span.bytes);
        for number in self.indexed().arena.max(self.arenas.start)..self.arenas.end {
            let from = self.indexed().max(Position::start_of(number));
            let directory = self.reader.directory(from)?.unwrap_or_default();
            let records = directory.records().filter(|record| record.offset >= from.offset);
            for (_, len) in records.flat_map(|record| record.table.rows()) {
                memtable += 1;
                bytes = bytes.saturating_add(len as u64);
            }
        }
        let memory =
            index::memory_for(sum(Run::full_filter_size), memtable, self.settings.index_memory);
        let store = (&self.dirs, &self.settings, self.watermarks);
        Stats::gather(
            store,
            (sum(|run| run.span.blocks - run.tombstones) + memtable, bytes),
            memory,
        )
    }

    /// The ledger. A running collection may erase the notes that the index led to, and then it counts
    /// as damaged.
    fn ledger(&self) -> Result<Ledger> {
        let mut recent = HashMap::<Key, Vec<Position>>::new();
        for number in self.indexed().arena.max(self.arenas.start)..self.arenas.end {
            let from = self.indexed().max(Position::start_of(number));
            for record in self.reader.directory(from)?.unwrap_or_default().records() {
                for (key, _) in record.table.rows().filter(|(key, _)| key.kind == notes::KIND) {
                    recent.entry(key).or_default().push(Position { offset: record.offset, ..from });
                }
            }
        }
        let find = |key| {
            let mut found = recent.get(&key).cloned().unwrap_or_default();
            for run in &self.runs {
                run.find(self.settings.id.digest(key), &mut found)?;
            }
            found.sort_unstable_by(|a, b| b.cmp(a));
            Ok(found)
        };
        notes::load(&self.reader, &find).map(|(ledger, _)| ledger)
    }

    /// The holds by name, and whether damage may have cost the store any.
    pub fn holds(&self) -> Result<(Vec<FoundHold>, bool)> {
        let ledger = self.ledger()?;
        let describe = |hold: super::ledger::Hold| FoundHold {
            name: hold.name,
            by: hold.by.to_string(),
            time: hold.time,
            blocks: hold.blocks.len() as u64,
        };
        let mut holds: Vec<_> = ledger.holds.into_iter().map(describe).collect();
        holds.sort_by(|a, b| a.name.cmp(&b.name));
        Ok((holds, ledger.damaged))
    }

    /// All roots, the oldest first, and the errors for arenas that could not be searched.
    pub fn roots(&self) -> Result<(Vec<FoundRoot>, Vec<Error>)> {
        let mut missed = Vec::new();
        let ledger =
            if self.settings.format.is_some() { self.ledger() } else { Ok(Ledger::default()) };
        let ledger = ledger.map_err(|error| missed.push(error)).unwrap_or_default();
        let missing = |number| Error::Damaged(format!("arena {} is missing", arena::name(number)));
        let numbers: Vec<u32> =
            self.arenas.clone().filter(|number| !ledger.retired.contains(number)).collect();
        // It goes on without a remote that is away. The local arenas are the newest, so they hold the roots that are
        // most likely wanted.
        let remote_error = OnceLock::new();
        let directories = self.reader.map_reads(&numbers, |&number| {
            if remote_error.get().is_some() && self.reader.local.size(number)?.is_none() {
                return Ok(Directory::default());
            }
            match self.reader.directory(Position::start_of(number)) {
                Err(error @ (Error::Unreachable(_) | Error::Invalid(_))) => {
                    let _ = remote_error.set(error);
                    Ok(Directory::default())
                }
                outcome => outcome?.ok_or_else(|| missing(number)),
            }
        });
        let mut places = Vec::new();
        for (&number, directory) in numbers.iter().zip(directories) {
            for record in
                directory.map_err(|error| missed.push(error)).unwrap_or_default().records()
            {
                let position = Position { arena: number, offset: record.offset };
                for (row, (key, _)) in record.table.rows().enumerate() {
                    if key.is_root() && !ledger.has_removed(position, row) {
                        places.push((key, position, record.time));
                    }
                }
            }
        }
        missed.extend(remote_error.into_inner());

        let mut roots = Vec::<FoundRoot>::new();
        let mut known = HashMap::new();
        let decoded = self.reader.map_reads(&places, |&(key, position, _)| {
            let group = self.reader.group(position, Freshness::Any)?;
            Root::decode(
                group
                    .as_ref()
                    .and_then(|group| group.find(key))
                    .ok_or_else(|| missing(position.arena))?,
            )
        });
        for (&(key, _, time), root) in places.iter().zip(decoded) {
            let released = ledger.released.get(&HexScore(key.score.0)).copied();
            let at = *known.entry(key.score).or_insert(roots.len());
            match roots.get_mut(at) {
                Some(first) => first.root = first.root.clone().or(root),
                None => roots.push(FoundRoot { score: key.score, time, root, released }),
            }
        }
        if !ledger.retired.is_empty() {
            // Collections have moved roots to the end of the log.
            roots.sort_by_key(|root| root.time);
        }
        Ok((roots, missed))
    }
}
