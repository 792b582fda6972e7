//! Looks at a store without changing it, also while it is being served: statistics and roots.

use std::sync::Arc;

use serde::Serialize;

use super::arena::{self, Position};
use super::folder::Folders;
use super::index::{self, run::Run};
use super::mark::Mark;
use super::remote::Remote;
use super::settings::Settings;
use super::shelf::{Shelf, Source};
use super::{Store, now};
use crate::root::Root;
use crate::text::show_size;
use crate::{BlockType, Error, Result, Score};

pub(crate) struct Survey {
    pub(super) folders: Folders,
    pub(super) settings: Settings,
    pub(super) mark: Mark,
    pub(super) runs: Vec<Run>,
    pub(super) index_problems: Vec<Error>,
    pub(super) shelf: Shelf,
    /// The arenas that the store should have.
    pub(super) arenas: std::ops::Range<u32>,
}

#[derive(Serialize)]
pub(crate) struct Stats {
    pub blocks: u64,
    /// The length of all blocks that clients wrote, duplicates included.
    pub bytes_in: u64,
    pub duplicate_blocks: u64,
    pub duplicate_bytes: u64,
    /// The length of all arenas, here or in the remote.
    pub bytes_stored: u64,
    pub bytes_local: u64,
    pub duplicate_ratio: f64,
    pub compression_ratio: f64,
    pub arenas: u64,
    pub index_bytes: u64,
    pub index_memory: u64,
    pub remote: Option<RemoteStats>,
    pub upstream: Option<String>,
    /// The numbers and sizes of the arenas that are here.
    #[serde(skip)]
    pub local: Vec<(u32, u64)>,
}

#[derive(Serialize)]
pub(crate) struct RemoteStats {
    pub url: String,
    pub encrypted: bool,
    /// What is synced and not yet in the remote, and for how long the oldest of it has been.
    pub lag_bytes: u64,
    pub lag_seconds: u64,
}

impl Stats {
    fn gather(
        (folders, settings, mark): (&Folders, &Settings, Mark),
        (blocks, bytes): (u64, u64),
        index_memory: u64,
    ) -> Result<Stats> {
        let sized = |number| Some((number, folders.arenas.size(&arena::name(number)).ok()?));
        let local: Vec<_> = arena::list(&*folders.arenas)?.into_iter().filter_map(sized).collect();
        let runs = folders.index.list().map_err(folders.index.blame(""))?;
        let behind = |&(number, size): &(u32, u64)| {
            size.min(mark.synced.within(number).into())
                .saturating_sub(mark.uploaded.within(number).into())
        };
        let lag_bytes = local.iter().map(behind).sum();
        let waits = lag_bytes > 0 && mark.waiting_since > 0;
        let remote = settings.remote.clone().map(|url| RemoteStats {
            url,
            encrypted: settings.key_check.is_some(),
            lag_bytes,
            lag_seconds: if waits { now().saturating_sub(mark.waiting_since) } else { 0 },
        });
        let bytes_local: u64 = local.iter().map(|(_, size)| size).sum();
        let bytes_stored = bytes_local.saturating_add(mark.dropped_bytes);
        let bytes_in = bytes.saturating_add(mark.duplicate_bytes);
        let ratio = |a: u64, b: u64| if a == 0 || b == 0 { 1.0 } else { a as f64 / b as f64 };
        Ok(Stats {
            blocks,
            bytes_in,
            duplicate_blocks: mark.duplicate_blocks,
            duplicate_bytes: mark.duplicate_bytes,
            bytes_stored,
            bytes_local,
            duplicate_ratio: ratio(bytes_in, bytes),
            compression_ratio: ratio(bytes, bytes_stored),
            arenas: local.last().map_or(0, |&(last, _)| u64::from(last) + 1),
            index_bytes: runs.iter().filter_map(|name| folders.index.size(name).ok()).sum(),
            index_memory,
            remote,
            upstream: settings.upstream.clone(),
            local,
        })
    }

    /// The figures, for people.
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
    pub fn stats(&self) -> Result<Stats> {
        let store = (&self.folders, &self.settings, self.mark());
        Stats::gather(store, self.index.totals(), self.index.memory_used())
    }
}

/// A block of the root type, and when it was first stored.
pub(crate) struct FoundRoot {
    pub score: Score,
    pub time: u64,
    pub root: Result<Root>,
}

impl Survey {
    /// With `use_remote`, arenas that are not here are read from the remote.
    pub fn open(folders: Folders, use_remote: bool) -> Result<Survey> {
        let settings = Settings::of_existing(&folders)?;
        // These two come first, so that they claim nothing that the arenas do not show yet.
        let mark = Mark::load(&*folders.top, settings.id)?.unwrap_or_default();
        let (runs, index_problems) = index::chain(&*folders.index, settings.id)?;
        let local = arena::list(&*folders.arenas)?;
        let remote = if use_remote { Remote::of(&settings)? } else { None };
        let remote = remote.map(|remote| Arc::new(remote) as Arc<dyn Source>);
        let shelf = Shelf::new(settings.id, folders.arenas.clone(), remote, 1 << 20);
        let first = local.first().copied().filter(|_| settings.upstream.is_some()).unwrap_or(0);
        let mut survey =
            Survey { folders, settings, mark, runs, index_problems, shelf, arenas: 0..0 };
        let promised = Some(survey.synced()).filter(|&end| end > Position::default());
        let last = local.last().copied().max(promised.map(|end| end.arena));
        survey.arenas = first..last.map_or(0, |last| last.saturating_add(1));
        Ok(survey)
    }

    pub(super) fn indexed(&self) -> Position {
        self.runs.last().map_or(Position::default(), |run| run.span.log.end)
    }

    pub(super) fn synced(&self) -> Position {
        self.indexed().max(self.mark.synced)
    }

    pub fn stats(&self) -> Result<Stats> {
        let sum = |field: fn(&Run) -> u64| self.runs.iter().map(field).fold(0, u64::saturating_add);
        let mut recent = 0;
        let mut bytes = sum(|run| run.span.bytes);
        for number in self.indexed().arena.max(self.arenas.start)..self.arenas.end {
            let from = self.indexed().max(Position::start_of(number));
            let directory = self.shelf.directory(from)?.unwrap_or_default();
            let records = directory.records().filter(|record| record.offset >= from.offset);
            for (_, len) in records.flat_map(|record| record.table.rows()) {
                recent = recent + 1;
                bytes = bytes.saturating_add(len as u64);
            }
        }
        let memory =
            index::memory_for(sum(Run::full_filter_size), recent, self.settings.index_memory);
        let store = (&self.folders, &self.settings, self.mark);
        Stats::gather(store, (sum(|run| run.span.blocks) + recent, bytes), memory)
    }

    /// All roots, the oldest first, and the arenas that could not be searched.
    pub fn roots(&self) -> Result<(Vec<FoundRoot>, Vec<Error>)> {
        let mut roots = Vec::<FoundRoot>::new();
        let mut missed = Vec::new();
        let mut known = std::collections::HashMap::new();
        let mut remote_away = false;
        for number in self.arenas.clone() {
            if remote_away && self.shelf.local.size(number)?.is_none() {
                continue;
            }
            let missing = || Error::Damaged(format!("arena {} is missing", arena::name(number)));
            let directory = match self.shelf.directory(Position::start_of(number)) {
                Ok(Some(directory)) => directory,
                Err(error @ (Error::Unreachable(_) | Error::Invalid(_))) => {
                    // The local arenas are the newest, and hold the roots most likely wanted.
                    missed.push(error);
                    remote_away = true;
                    continue;
                }
                outcome => {
                    missed.push(outcome.err().unwrap_or_else(missing));
                    continue;
                }
            };
            for record in directory.records() {
                let place = Position { arena: number, offset: record.offset };
                for (key, _) in
                    record.table.rows().filter(|(key, _)| key.kind == BlockType::ROOT.wire())
                {
                    let root = self.shelf.group(place, false).and_then(|group| {
                        Root::decode(group.as_ref().and_then(|g| g.find(key)).ok_or_else(missing)?)
                    });
                    let at = *known.entry(key.score).or_insert(roots.len());
                    match roots.get_mut(at) {
                        Some(first) => first.root = first.root.clone().or(root),
                        None => roots.push(FoundRoot { score: key.score, time: record.time, root }),
                    }
                }
            }
        }
        Ok((roots, missed))
    }
}
