//! The state of the file system at a glance, and what in it needs attention.

use serde::{Deserialize, Serialize};

use super::Fs;
use crate::archiver::Progress;
use crate::engine::VentiReport;
use crate::error::Result;
use crate::live::catalog::Snapshot;
use crate::live::top;
use crate::state::{Occurrences, Schedule, State, WhenFull};

/// Sizes are in bytes and times in seconds since 1970. The field names are those of `--json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// The path of the disk.
    pub disk: String,
    /// The name that was given to `flfmt`.
    pub label: String,
    /// Whether it is mounted read-only.
    pub read_only: bool,
    /// The size of one block.
    pub block_size: u64,
    /// The size of all blocks.
    pub size: u64,
    /// What files, snapshots and the catalog take.
    pub used: u64,
    /// What ordinary writes can have.
    pub available: u64,
    /// Held only by snapshots and unfinished archives.
    pub pinned: u64,
    /// Local data of `/active` that Venti has too, and that is not pinned.
    pub evictable: u64,
    /// Local data of `/active` that Venti does not have.
    pub unarchived: u64,
    /// All data of `/active` that is on the disk, whether Venti has it too or not.
    pub local: u64,
    /// Copies of what has been read from Venti. They count as available.
    pub cached: u64,
    /// The part of `local` that pins keep on the disk.
    pub pinned_files: u64,
    /// How many paths are pinned, not counting those below others.
    pub pins: usize,
    /// The snapshots that were dropped for room, until that report is dismissed.
    pub snapshots_dropped: Occurrences,
    /// The archives that were made for room.
    pub early_archives: Occurrences,
    /// How many snapshots there are.
    pub snapshots: usize,
    /// How many archives are finished.
    pub archives: usize,
    /// How many archives are not.
    pub archives_queued: usize,
    /// The archive that is being written.
    pub archiving: Option<Progress>,
    /// The score of the last archive.
    pub last_score: Option<String>,
    /// When the last archive was finished.
    pub last_archive_time: Option<i64>,
    /// The address of the Venti.
    pub venti: Option<String>,
    /// Why the Venti cannot be used now.
    pub venti_error: Option<String>,
    /// What the Venti's store takes, if its server can say.
    pub store_size: Option<u64>,
    /// When snapshots and archives are taken.
    pub schedule: Schedule,
    /// What happens when the disk is full.
    pub when_full: WhenFull,
    /// Empty if all is well.
    pub attention: Vec<String>,
}

impl Fs {
    /// `venti` is the outcome of a recent look at the Venti.
    pub(crate) fn status(&self, venti: Option<Result<VentiReport>>) -> Status {
        let store_size = venti.as_ref().and_then(|report| report.as_ref().ok()?.store_size);
        let venti_error = venti.and_then(|report| Some(report.err()?.to_string()));
        let State { settings, last, dropped, early_archives, .. } = self.engine.state(State::clone);
        let usage = self.engine.disk().usage();
        let block_size = self.engine.disk().block_size() as u64;
        let mut attention: Vec<String> =
            self.engine.disk().check_writable().err().iter().map(ToString::to_string).collect();
        let mut list = |top| {
            self.engine
                .list(top)
                .inspect_err(|error| attention.push(format!("{error}; run flchk")))
                .unwrap_or_default()
        };
        let snapshots = list(top::SNAPSHOT);
        let archives = list(top::ARCHIVE);
        let queued = archives.iter().filter(|archive| archive.info.pending).count();

        attention.extend(venti_error.clone());
        attention.extend(
            self.archiver
                .failures()
                .into_iter()
                .filter(|trouble| Some(trouble) != venti_error.as_ref()),
        );
        let has_venti = self.engine.source.venti().is_some();
        if queued > 0 && (!has_venti || venti_error.is_some()) {
            attention.push(format!("{queued} archive(s) are waiting for Venti"));
        }
        attention.extend(self.scheduler.failure());
        attention.extend(self.fetcher.failure());
        attention.extend(self.forgetter.failure());
        if dropped.count > 0 {
            let time = self.engine.clock.local(dropped.time).format("%Y-%m-%d %H:%M");
            attention.push(format!("{} automatic snapshot(s) were dropped because the disk was full, the last at {time}; free some space or run `fossil grow`, then `fossil status --dismiss`", dropped.count));
        }
        let (pins, pinned) = self.fetcher.pinned().unwrap_or_default();
        let unpinned = usage.archived.saturating_sub(pinned.archived);
        let evicts = has_venti && venti_error.is_none() && !self.reclaimer.is_starved();
        let evictable = evicts.then_some(unpinned);
        let makes_room = evictable.is_some() && settings.when_full == WhenFull::Archive;
        if usage.host_full && usage.available < usage.used / 20 + 256 {
            attention.push("the file system that holds the disk is full; free space there".into());
        } else if !makes_room && usage.available + evictable.unwrap_or(0) < usage.blocks / 20 + 160
        {
            let mut advice =
                "the disk is nearly full; delete files, run `fossil snapclean`, or `fossil grow`"
                    .to_string();
            let lasting = |list: &&Snapshot| !list.info.automatic || list.info.pending;
            let mut holders = snapshots.iter().chain(&archives).filter(lasting);
            if let Some(holder) = holders.rfind(|list| list.info.epoch.is_some()) {
                let path = String::from_utf8_lossy(&holder.path()).into_owned();
                advice += &format!(
                    "; {path} keeps its unarchived files on it until `snapclean --only` drops it"
                );
            }
            if pins > 0 {
                advice += "; `fossil unpin` lets pinned files leave it";
            }
            attention.push(advice);
        }
        if let count @ 1.. = self.engine.source.damaged_blocks() {
            attention.push(format!(
                "{count} damaged block(s) have been met on the disk; unmount and run flchk"
            ));
        }
        Status {
            disk: self.engine.disk().medium.name.clone(),
            label: settings.label,
            read_only: self.engine.may_write().is_err(),
            block_size,
            size: usage.blocks * block_size,
            used: usage.used * block_size,
            available: usage.available * block_size,
            pinned: self.engine.disk().holds(|holds| holds.count()) * block_size,
            evictable: unpinned * block_size,
            local: (usage.archived + usage.unarchived) * block_size,
            cached: usage.cached * block_size,
            pinned_files: (pinned.blocks - pinned.remote) * block_size,
            pins,
            snapshots_dropped: dropped,
            early_archives,
            unarchived: usage.unarchived * block_size,
            snapshots: snapshots.len(),
            archives: archives.len() - queued,
            archives_queued: queued,
            archiving: self.archiver.progress(),
            last_score: last.map(|(score, _)| format!("vac:{score}")),
            last_archive_time: last.map(|(_, time)| time),
            venti: has_venti.then_some(settings.venti),
            venti_error,
            store_size,
            schedule: settings.schedule,
            when_full: settings.when_full,
            attention,
        }
    }
}
