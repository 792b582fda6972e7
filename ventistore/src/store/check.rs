//! Verifies every block, directory, seal and index page. It changes nothing.

use std::collections::HashMap;
use std::ops::Range;

use serde::Serialize;
use xxhash_rust::xxh3::xxh3_128;

use super::arena::{self, Directory, Position, SEAL_LEN, Scan};
use super::inspector::Inspector;
use super::record::Record;
use super::remote::Remote;
use crate::{Error, Result, Score};

/// What a check found.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    /// The number of arenas read.
    pub arenas: u64,
    /// The number of blocks read.
    pub blocks: u64,
    /// Arenas that are only in the remote and were left out.
    pub skipped_arenas: u64,
    /// All damage, whether it has been healed or not.
    pub problems: Vec<Problem>,
}

/// One piece of damage.
#[derive(Debug, Serialize)]
pub struct Problem {
    /// What is damaged, and where.
    pub what: String,
    /// The number of blocks that are known to have been in the damaged place.
    pub blocks: u64,
    /// How many of those were stored again later.
    pub healed_blocks: u64,
}

impl Problem {
    fn is_healed(&self) -> bool {
        self.blocks > 0 && self.healed_blocks == self.blocks
    }
}

impl Report {
    /// Whether there is no damage, or only damage to blocks that have all been stored again.
    pub fn is_sound(&self) -> bool {
        self.problems.iter().all(Problem::is_healed)
    }
}

/// Which copy of each arena to read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Prefer {
    /// The local copy, if there is one.
    Local,
    /// The remote's copy, if the arena has been uploaded.
    Remote,
}

struct Checker<'a> {
    inspector: &'a Inspector,

    report: Report,
    /// The digests of blocks for which no sound copy has been seen yet. Each maps to the problems,
    /// as indices into the report, in which a copy was lost.
    lost: HashMap<u64, Vec<usize>>,
    /// Whether each run is sound, as far as is known.
    sound_runs: Vec<bool>,
}

impl Inspector {
    /// Verifies the whole store. `progress` is called with the length of each arena that is done.
    pub fn check(&self, prefer: Prefer, progress: impl Fn(u64)) -> Result<Report> {
        let mut checker = Checker {
            inspector: self,
            report: Report::default(),
            lost: HashMap::new(),
            sound_runs: Vec::new(),
        };
        checker.index();
        for number in self.arenas.clone() {
            let uploaded =
                self.settings.remote.is_some() && number < self.watermarks.uploaded.arena;
            let skip = usize::from(prefer == Prefer::Remote && uploaded);
            let mut copies = self.reader.sources().skip(skip);
            let read = copies
                .find_map(|copy| copy.read(Position::start_of(number), arena::MAX_LEN).transpose());
            match read {
                Some(Ok(bytes)) => {
                    checker.arena(number, &bytes)?;
                    progress(bytes.len() as u64);
                }
                Some(Err(error @ Error::Damaged(_))) => checker.note(error.to_string()),
                Some(Err(error)) => return Err(error),
                None if self.settings.upstream.is_some() => {}
                None if self.settings.remote.is_some() && self.reader.sources().count() == 1 => {
                    checker.report.skipped_arenas += 1;
                }
                None => {
                    let what = format!("arena {} is missing", arena::name(number));
                    checker.note_loss(what, number, 0..u32::MAX, None);
                }
            }
        }
        if prefer == Prefer::Remote
            && let Some(remote) = Remote::of(&self.settings)?
        {
            match remote.check_tail(self.watermarks.uploaded) {
                Err(error @ Error::Damaged(_)) => checker.note(error.to_string()),
                outcome => outcome?,
            }
        }
        Ok(checker.report)
    }
}

impl Checker<'_> {
    fn note(&mut self, what: String) {
        self.report.problems.push(Problem { what, blocks: 0, healed_blocks: 0 });
    }

    fn note_index(&mut self, what: impl std::fmt::Display) {
        self.note(format!("{what}; `venti rebuild-index` mends that"));
    }

    fn index(&mut self) {
        let inspector = self.inspector;
        // Report only damaged runs. A file that has vanished was merged by the running server.
        for error in
            inspector.index_problems.iter().filter(|error| matches!(error, Error::Damaged(_)))
        {
            self.note_index(error);
        }
        for run in &inspector.runs {
            let outcome =
                run.load_filter(0).and_then(|()| run.entries().try_for_each(|e| e.map(drop)));
            let _ = run.load_filter(u32::MAX);
            self.sound_runs.push(outcome.is_ok());
            outcome.unwrap_or_else(|error| self.note_index(error));
        }
    }

    /// Notes damage to `range` of an arena, with the blocks that the directory or index has there.
    fn note_loss(
        &mut self,
        what: String,
        number: u32,
        range: Range<u32>,
        directory: Option<&Directory>,
    ) {
        let id = self.inspector.settings.id;
        let mut digests: Vec<u64> = match directory {
            Some(directory) => {
                let records = directory.records().filter(|record| range.contains(&record.offset));
                records
                    .flat_map(|record| record.table.rows())
                    .map(|(key, _)| id.digest(key))
                    .collect()
            }
            None => {
                let at = |offset| Position { arena: number, offset };
                let range = at(range.start)..at(range.end);
                let overlaps =
                    |log: &Range<Position>| log.start < range.end && range.start < log.end;
                let runs = self.inspector.runs.iter().filter(|run| overlaps(&run.span.log));
                let entries = runs.flat_map(|run| run.entries().flatten());
                entries
                    .filter(|(_, position)| range.contains(position))
                    .map(|(digest, _)| digest)
                    .collect()
            }
        };
        digests.sort_unstable();
        digests.dedup();
        let problem = self.report.problems.len();
        for &digest in &digests {
            self.lost.entry(digest).or_default().push(problem);
        }
        self.report.problems.push(Problem { what, blocks: digests.len() as u64, healed_blocks: 0 });
    }

    fn arena(&mut self, number: u32, bytes: &[u8]) -> Result<()> {
        let id = self.inspector.settings.id;
        let start = Position::start_of(number);
        let name = arena::name(number);
        let scan = Scan::of(bytes, id, start)?;
        let open = number + 1 == self.inspector.arenas.end;
        // In the open arena, what was never synced may be torn, or still on its way.
        let claimed = scan.records.iter().map(|(_, record)| record.synced);
        let durable = if open {
            claimed.fold(self.inspector.synced().within(number), u32::max)
        } else {
            u32::MAX
        };
        self.report.arenas += 1;

        if durable > 0 && arena::parse_header(bytes)? != Some((id, number)) {
            self.note(format!("arena {name}: the header is damaged"));
        }
        let stored = |offset: u32| {
            Directory::decode(
                bytes.get(offset as usize..).unwrap_or_default(),
                id,
                start.plus(offset as usize),
            )
        };
        let last_record =
            scan.records.last().map_or(arena::HEADER_LEN, |(at, record)| at + record.len as u32);
        let directory_at = scan.seal.as_ref().map_or(last_record, |seal| seal.directory);
        let directory = stored(directory_at)?;

        let mut gaps = scan.gaps.clone();
        gaps.retain(|gap| {
            gap.start < durable && (gap.start != directory_at || directory.is_none())
        });
        if open && (bytes.len() as u32) < durable {
            let torn = gaps.pop_if(|gap| gap.end as usize == bytes.len());
            gaps.push(torn.map_or(bytes.len() as u32, |gap| gap.start)..durable);
        }
        let mut gaps = gaps.into_iter().peekable();
        let before = self.report.problems.len();
        for record in scan.records.iter().map(Some).chain([None]) {
            while let Some(gap) =
                gaps.next_if(|gap| record.is_none_or(|(offset, _)| gap.start < *offset))
            {
                let what = format!("arena {name}: bytes {} to {} are damaged", gap.start, gap.end);
                self.note_loss(what, number, gap, directory.as_ref());
            }
            if let Some((offset, record)) = record {
                self.record(start.plus(*offset as usize), record);
            }
        }
        let intact = self.report.problems.len() == before;
        match (&scan.seal, directory) {
            _ if open => {}
            (None, _) => self.note(format!("arena {name}: the seal is missing or damaged")),
            (_, None) => self.note(format!("arena {name}: the directory is damaged")),
            (_, Some(directory)) if intact && directory != scan.directory() => {
                self.note(format!("arena {name}: the directory does not match the records"));
            }
            (Some(seal), _)
                if intact && seal.hash != xxh3_128(&bytes[..bytes.len() - SEAL_LEN]) =>
            {
                self.note(format!("arena {name}: the seal does not match the contents"));
            }
            _ => {}
        }
        Ok(())
    }

    fn record(&mut self, position: Position, record: &Record) {
        let group = match record.group() {
            Ok(group) => group,
            Err(error) => return self.note(format!("{position}: {error}")),
        };
        let inspector = self.inspector;
        let run = inspector.runs.iter().position(|run| run.span.log.contains(&position));
        for (key, data) in group.blocks() {
            let digest = inspector.settings.id.digest(key);
            self.report.blocks += 1;
            if Score::of(data) != key.score {
                self.lost.entry(digest).or_default().push(self.report.problems.len());
                let what = format!("{position}: a block does not match its score");
                self.report.problems.push(Problem { what, blocks: 1, healed_blocks: 0 });
                continue;
            }
            for problem in self.lost.remove(&digest).unwrap_or_default() {
                self.report.problems[problem].healed_blocks += 1;
            }
            if let Some(run) = run.filter(|&run| self.sound_runs[run]) {
                let mut found = Vec::new();
                if inspector.runs[run].find(digest, &mut found).is_err()
                    || !found.contains(&position)
                {
                    self.sound_runs[run] = false;
                    self.note_index(format!("the index lacks a block in {position}"));
                }
            }
        }
    }
}
