//! Verifies every block, directory, seal and index page. It changes nothing.

use std::collections::HashMap;
use std::ops::Range;

use serde::Serialize;
use xxhash_rust::xxh3::xxh3_128;

use super::arena::{self, Directory, Position, SEAL_LEN, Scan};
use super::record::Record;
use super::remote::Remote;
use super::survey::Survey;
use crate::{Error, Result, Score};

#[derive(Debug, Default, Serialize)]
pub(crate) struct Report {
    pub arenas: u64,
    pub blocks: u64,
    /// Arenas that are only in the remote and were left out.
    pub skipped_arenas: u64,
    pub problems: Vec<Problem>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Problem {
    pub what: String,
    /// Blocks that are known to have been there, and how many of them were stored again later.
    pub blocks: u64,
    pub healed_blocks: u64,
}

impl Problem {
    pub fn is_healed(&self) -> bool {
        self.blocks > 0 && self.healed_blocks == self.blocks
    }
}

impl Report {
    pub fn is_sound(&self) -> bool {
        self.problems.iter().all(Problem::is_healed)
    }
}

/// Which copy of each arena to read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Prefer {
    Local,
    Remote,
}

struct Checker<'a> {
    survey: &'a Survey,
    hash: fn(&[u8]) -> Score,
    report: Report,
    /// The digests of blocks without a sound copy so far, and the problems that cost them.
    lost: HashMap<u64, Vec<usize>>,
    /// Whether each run is sound, as far as is known.
    sound_runs: Vec<bool>,
}

impl Survey {
    /// `progress` is told the number of bytes of each arena that is done.
    pub fn check(
        &self,
        prefer: Prefer,
        hash: fn(&[u8]) -> Score,
        progress: impl Fn(u64),
    ) -> Result<Report> {
        let (report, lost, sound_runs) = Default::default();
        let mut checker = Checker { survey: self, hash, report, lost, sound_runs };
        checker.index();
        for number in self.arenas.clone() {
            let uploaded = self.settings.remote.is_some() && number < self.mark.uploaded.arena;
            let skip = usize::from(prefer == Prefer::Remote && uploaded);
            let mut copies = self.shelf.sources().skip(skip);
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
                None if self.settings.remote.is_some() && self.shelf.sources().count() == 1 => {
                    checker.report.skipped_arenas += 1;
                }
                None => {
                    let what = format!("arena {} is missing", arena::name(number));
                    checker.loss(what, number, 0..u32::MAX, None);
                }
            }
        }
        if let Some(remote) =
            Remote::of(&self.settings).transpose().filter(|_| prefer == Prefer::Remote)
        {
            match remote?.check_tail(self.mark.uploaded) {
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
        let survey = self.survey;
        // A file that is gone was merged by the server while we looked.
        for error in survey.index_problems.iter().filter(|error| matches!(error, Error::Damaged(_)))
        {
            self.note_index(error);
        }
        for run in &survey.runs {
            let outcome =
                run.load_filter(0).and_then(|()| run.entries().try_for_each(|e| e.map(drop)));
            let _ = run.load_filter(u32::MAX);
            self.sound_runs.push(outcome.is_ok());
            outcome.unwrap_or_else(|error| self.note_index(error));
        }
    }

    /// Notes damage to `range` of an arena, with the blocks that the directory or index has there.
    fn loss(
        &mut self,
        what: String,
        number: u32,
        range: Range<u32>,
        directory: Option<&Directory>,
    ) {
        let id = self.survey.settings.id;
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
                let runs = self.survey.runs.iter().filter(|run| overlaps(&run.span.log));
                let entries = runs.flat_map(|run| run.entries().flatten());
                entries
                    .filter(|(_, place)| range.contains(place))
                    .map(|(digest, _)| digest)
                    .collect()
            }
        };
        digests.sort_unstable();
        digests.dedup();
        let problem = self.report.problems.len();
        digests.iter().for_each(|&digest| self.lost.entry(digest).or_default().push(problem));
        self.report.problems.push(Problem { what, blocks: digests.len() as u64, healed_blocks: 0 });
    }

    fn arena(&mut self, number: u32, bytes: &[u8]) -> Result<()> {
        let id = self.survey.settings.id;
        let start = Position::start_of(number);
        let name = arena::name(number);
        let scan = Scan::of(bytes, id, start)?;
        let open = number + 1 == self.survey.arenas.end;
        // In the open arena, what was never synced may be torn, or still on its way.
        let vouched = scan.records.iter().map(|(_, record)| record.synced);
        let promised = if open {
            vouched.fold(self.survey.synced().within(number), u32::max)
        } else {
            u32::MAX
        };
        self.report.arenas += 1;

        if promised > 0 && arena::parse_header(bytes)? != Some((id, number)) {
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
            gap.start < promised && (gap.start != directory_at || directory.is_none())
        });
        if open && (bytes.len() as u32) < promised {
            let torn = gaps.pop_if(|gap| gap.end as usize == bytes.len());
            gaps.push(torn.map_or(bytes.len() as u32, |gap| gap.start)..promised);
        }
        let mut gaps = gaps.into_iter().peekable();
        let before = self.report.problems.len();
        for record in scan.records.iter().map(Some).chain([None]) {
            while let Some(gap) =
                gaps.next_if(|gap| record.is_none_or(|(offset, _)| gap.start < *offset))
            {
                let what = format!("arena {name}: bytes {} to {} are damaged", gap.start, gap.end);
                self.loss(what, number, gap, directory.as_ref());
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

    fn record(&mut self, place: Position, record: &Record) {
        let group = match record.group() {
            Ok(group) => group,
            Err(error) => return self.note(format!("{place}: {error}")),
        };
        let survey = self.survey;
        let run = survey.runs.iter().position(|run| run.span.log.contains(&place));
        for (key, data) in group.blocks() {
            let digest = survey.settings.id.digest(key);
            self.report.blocks += 1;
            if (self.hash)(data) != key.score {
                self.lost.entry(digest).or_default().push(self.report.problems.len());
                let what = format!("{place}: a block does not match its score");
                self.report.problems.push(Problem { what, blocks: 1, healed_blocks: 0 });
                continue;
            }
            for problem in self.lost.remove(&digest).unwrap_or_default() {
                self.report.problems[problem].healed_blocks += 1;
            }
            if let Some(run) = run.filter(|&run| self.sound_runs[run]) {
                let mut found = Vec::new();
                if survey.runs[run].find(digest, &mut found).is_err() || !found.contains(&place) {
                    self.sound_runs[run] = false;
                    self.note_index(format!("the index lacks a block in {place}"));
                }
            }
        }
    }
}
