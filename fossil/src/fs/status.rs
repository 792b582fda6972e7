//! The state of the file system at a glance, and what in it needs attention.

use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use super::Fs;
use crate::archiver::Progress;
use crate::live::spine::Past;
use crate::live::top;
use crate::state::{Schedule, WhenFull};

/// Sizes are in bytes and times in seconds since 1970. The field names are those of `--json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub disk: String,
    pub label: String,
    pub read_only: bool,
    pub block_size: u64,
    pub size: u64,
    pub used: u64,
    pub available: u64,
    /// Held only by snapshots and unfinished archives.
    pub pinned: u64,
    pub evictable: u64,
    pub unarchived: u64,
    pub snapshots: usize,
    pub archives: usize,
    pub archives_queued: usize,
    pub archiving: Option<Progress>,
    pub last_score: Option<String>,
    pub last_archive_time: Option<i64>,
    pub venti: Option<String>,
    pub venti_error: Option<String>,
    pub schedule: Schedule,
    pub when_full: WhenFull,
    /// Empty if all is well.
    pub attention: Vec<String>,
}

impl Fs {
    /// `venti_error` is the outcome of a recent look at the Venti.
    pub fn status(&self, venti_error: Option<String>) -> Status {
        let (settings, last) = self.state(|state| (state.settings.clone(), state.last));
        let usage = self.disk().usage();
        let block_size = self.disk().block_size() as u64;
        let mut attention: Vec<String> =
            self.disk().failure().iter().map(ToString::to_string).collect();
        let mut past = |top| {
            self.past(top)
                .inspect_err(|error| attention.push(format!("{error}; run flchk")))
                .unwrap_or_default()
        };
        let snapshots = past(top::SNAPSHOT);
        let archives = past(top::ARCHIVE);
        let queued = archives.iter().filter(|archive| archive.info.pending).count();

        attention.extend(venti_error.clone());
        attention.extend(
            self.archiver
                .troubles()
                .into_iter()
                .filter(|trouble| Some(trouble) != venti_error.as_ref()),
        );
        let has_venti = self.source.venti().is_some();
        if queued > 0 && (!has_venti || venti_error.is_some()) {
            attention.push(format!("{queued} archive(s) are waiting for Venti"));
        }
        attention.extend(self.schedule_trouble.lock().clone());
        let evicts = has_venti && venti_error.is_none() && !self.starved.load(Ordering::Relaxed);
        let evictable = evicts.then_some(usage.archived);
        let makes_room = evictable.is_some() && settings.when_full == WhenFull::Archive;
        if usage.host_full && usage.available < usage.used / 20 + 256 {
            attention.push("the file system that holds the disk is full; free space there".into());
        } else if !makes_room && usage.available + evictable.unwrap_or(0) < usage.blocks / 20 + 160
        {
            let mut advice =
                "the disk is nearly full; delete files, run `fossil snapclean`, or `fossil grow`"
                    .to_string();
            let lasting = |past: &&Past| !past.info.automatic || past.info.pending;
            let mut holders = snapshots.iter().chain(&archives).filter(lasting);
            if let Some(holder) = holders.rfind(|past| past.info.epoch.is_some()) {
                let path = String::from_utf8_lossy(&holder.path()).into_owned();
                advice +=
                    &format!("; {path} keeps its files on it until `snapclean --only` drops it");
            }
            attention.push(advice);
        }
        if let count @ 1.. = self.source.damaged_blocks() {
            attention.push(format!(
                "{count} damaged block(s) have been met on the disk; unmount and run flchk"
            ));
        }
        Status {
            disk: self.disk().medium.name.clone(),
            label: settings.label,
            read_only: self.read_only,
            block_size,
            size: usage.blocks * block_size,
            used: usage.used * block_size,
            available: usage.available * block_size,
            pinned: self.disk().space(|space| space.held()) * block_size,
            evictable: usage.archived * block_size,
            unarchived: usage.unarchived * block_size,
            snapshots: snapshots.len(),
            archives: archives.len() - queued,
            archives_queued: queued,
            archiving: self.archiver.progress(),
            last_score: last.map(|(score, _)| format!("vac:{score}")),
            last_archive_time: last.map(|(_, time)| time),
            venti: has_venti.then_some(settings.venti),
            venti_error,
            schedule: settings.schedule,
            when_full: settings.when_full,
            attention,
        }
    }
}
