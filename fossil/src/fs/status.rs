//! The state of the file system at a glance, and what in it needs attention.

use serde::{Deserialize, Serialize};

use super::Fs;
use crate::archiver::Progress;
use crate::error::Result;
use crate::live::catalog::Snapshot;
use crate::live::top;
use crate::path::in_active;
use crate::second_copy::{self, SecondCopy, VentiReport};
use crate::state::{Occurrences, Schedule, State, WhenFull};

/// An archive, or an upload, that has waited for this many seconds is overdue.
const OVERDUE: u64 = 24 * 3600;
/// How many damaged paths a message names.
const NAMED: usize = 5;

/// Sizes are in bytes and times in seconds since 1970. The field names are those of `--json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// The path of the disk.
    pub disk: String,
    /// The name that was given to `flfmt`.
    pub label: String,
    /// The name in its roots: the label, or else the host's.
    pub name: String,
    /// The disk's identity, in hex digits.
    pub id: String,
    /// Up to what moment the files are safe off this machine.
    pub safe_until: Option<i64>,
    /// Whether `/active` has changed since the last archive was asked for.
    pub changed: bool,
    /// Where the archives are besides this machine's store.
    pub second_copy: Option<SecondCopy>,
    /// When the last scrub ended.
    pub last_scrub_time: Option<i64>,
    /// Whether a scrub is under way.
    pub scrubbing: bool,
    /// Whether recovered files are still being fetched.
    pub recovering: bool,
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
    /// The reasons why the files are less safe than the user believes.
    fn backup_problems(
        &self,
        state: &State,
        archives: &[Snapshot],
        copy: Option<&SecondCopy>,
    ) -> Vec<String> {
        let mut problems = Vec::new();
        let now = self.engine.clock.now().secs;
        let shown = |time| self.engine.clock.local(time).format("%Y-%m-%d %H:%M");
        let has_venti = self.engine.source.venti().is_some();
        if !has_venti && state.needs_venti() {
            problems.push("the disk needs a Venti and has none; archives and evicted files cannot be read until you mount with --venti".into());
        }
        match copy {
            Some(SecondCopy { error: Some(error), .. }) => {
                problems.push(format!("uploads fail: {error}"))
            }
            Some(copy) if copy.behind_seconds > OVERDUE => {
                let since = shown(now.saturating_sub_unsigned(copy.behind_seconds));
                problems.push(format!(
                    "uploads are overdue: {} has been behind since {since}",
                    copy.place
                ));
            }
            _ => {}
        }
        // The queue has `/active` as it was when each archive was asked for, and so the time of the asking.
        let asked =
            self.engine.list(top::QUEUE).unwrap_or_default().first().map(|job| job.info.time);
        let missed =
            (has_venti && state.archives.changed && state.settings.schedule.archive_at.is_some())
                .then_some(state.archives.time.saturating_add_unsigned(OVERDUE));
        if let Some(due) = asked
            .into_iter()
            .chain(missed)
            .min()
            .filter(|due| due.saturating_add_unsigned(OVERDUE) < now)
        {
            problems.push(format!("archives are overdue: one has been due since {}", shown(due)));
        }
        if archives
            .iter()
            .rfind(|one| !one.info.pending)
            .is_some_and(|newest| newest.info.incomplete)
        {
            let paths = self.archiver.left_out();
            let mut named: Vec<_> = paths
                .iter()
                .take(NAMED)
                .map(|path| vacfs::text::escape(&in_active(path)))
                .collect();
            named.extend(
                (paths.len() > NAMED || paths.is_empty())
                    .then(|| "files that the log names".into()),
            );
            problems.push(format!(
                "the last archive is incomplete: it lacks {} because of damage on the disk; delete or restore what is damaged, or run `flchk --repair`",
                named.join(", ")
            ));
        }
        if state.scrub.last_unhealed > 0 {
            problems.push("the last scrub found damage that it could not heal; `fossil scrub` shows what remains".into());
        }
        problems
    }

    /// `venti` is the outcome of a recent look at the Venti.
    pub(crate) fn status(&self, venti: Option<Result<VentiReport>>) -> Status {
        let store_size = venti.as_ref().and_then(|report| report.as_ref().ok()?.store_size);
        let second_copy =
            second_copy::of(&self.engine, venti.as_ref().and_then(|report| report.as_ref().ok()));
        let venti_error = venti.and_then(|report| Some(report.err()?.to_string()));
        let state = self.engine.state(State::clone);
        let State { settings, last, dropped, early_archives, scrub, .. } = state.clone();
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
        attention.extend(self.backup_problems(&state, &archives, second_copy.as_ref()));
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
            name: state.name().into(),
            id: format!("{:016x}", state.identity.id),
            safe_until: second_copy
                .as_ref()
                .filter(|copy| !copy.same_device)
                .and_then(|copy| copy.complete_until),
            changed: state.archives.changed,
            second_copy,
            last_scrub_time: (scrub.rounds > 0).then_some(scrub.finished),
            scrubbing: self.scrubber.is_running(),
            recovering: state.unfinished.fetch,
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
