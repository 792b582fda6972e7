//! What the superblock says of the file system: the tops of its trees, its last archive and its settings.

use serde::{Deserialize, Serialize};
use vacfs::format::{Item, Record};
use vacfs::retention::Policy;
use ventistore::Score;
use ventistore::codec::{Fields, Put};
use ventistore::entry::Entry;

use crate::clock::TrustedTime;
use crate::error::{Error, Result};
use crate::mount_layout::MountLayout;
use crate::scrub::ScrubState;

/// The number of trees; [`crate::live::top`] names them.
pub const TOPS: usize = 6;
/// The longest label, in bytes.
pub const MAX_LABEL: usize = 100;
/// The longest address of a Venti, in bytes.
pub const MAX_ADDRESS: usize = 1024;

/// What to do when evicting and expiring leave no room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WhenFull {
    /// Archive early and evict, while writers wait
    #[default]
    Archive,
    /// Fail writes with ENOSPC
    Fail,
}

/// When snapshots and archives are taken, and which of them stay. `None` switches a part off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule {
    /// Seconds between snapshots.
    pub snap_every: Option<u64>,
    /// The minute of the local day for archives.
    pub archive_at: Option<u16>,
    /// Seconds until an automatic snapshot expires.
    pub keep: Option<u64>,
    /// Which automatic archives stay.
    pub retain: Option<Policy>,
    /// Which automatic snapshots stay. It takes the place of `keep`.
    pub retain_snapshots: Option<Policy>,
    /// Whether archives leave out the directories that have a `CACHEDIR.TAG`.
    pub exclude_caches: bool,
}

impl Default for Schedule {
    fn default() -> Schedule {
        Schedule {
            snap_every: Some(3600),
            archive_at: Some(4 * 60),
            keep: Some(7 * 24 * 3600),
            retain: None,
            retain_snapshots: None,
            exclude_caches: false,
        }
    }
}

impl Schedule {
    /// The parts that disk format 1 lacks.
    fn encode_retention(&self, out: &mut Vec<u8>) {
        for policy in [self.retain, self.retain_snapshots] {
            out.put_string(policy.map(|policy| policy.to_string()).unwrap_or_default().as_bytes());
        }
        out.put_u8(self.exclude_caches.into());
    }

    fn decode_retention(&mut self, fields: &mut Fields) -> Result<()> {
        for policy in [&mut self.retain, &mut self.retain_snapshots] {
            let text = String::from_utf8_lossy(fields.string()?);
            *policy =
                (!text.is_empty()).then(|| text.parse()).transpose().map_err(Error::damaged)?;
        }
        self.exclude_caches = fields.u8()? != 0;
        Ok(())
    }
}

/// What tells a disk from all others, even from those that were made from the same score.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    /// A random number. It is 0 on a disk of format 1.
    pub id: u64,
    /// The name of the host on which the disk got its number.
    pub host: String,
}

impl Identity {
    pub fn new() -> Identity {
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        let host = host.trim().chars().filter(char::is_ascii_graphic).take(64).collect();
        // Unlike `fastrand`, the standard library seeds this from the kernel.
        let id = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0u8);
        Identity { id: id.max(1), host }
    }
}

/// What is left to do after something has been forgotten, or after a recovery. It outlasts a crash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unfinished {
    /// Venti has yet to be told of the roots that the catalog no longer lists.
    pub release: bool,
    /// The disk's free space has yet to be wiped.
    pub wipe: bool,
    /// After a recovery, `/active` has yet to be fetched.
    pub fetch: bool,
}

/// What a disk remembers of how it is to be used.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    /// A name for the file system, which its archives carry.
    pub label: String,
    /// An address, `none`, or empty if none has been chosen yet.
    pub venti: String,
    /// Whether that was the default store at the last mount. It is then looked for there if it has moved.
    pub venti_is_default: bool,
    /// When snapshots and archives are taken.
    pub schedule: Schedule,
    /// What happens when the disk is full.
    pub when_full: WhenFull,
    /// How a mount arranges the present and the past.
    pub layout: MountLayout,
}

impl Settings {
    fn encode_schedule(&self, out: &mut Vec<u8>) {
        let Schedule { snap_every, archive_at, keep, .. } = self.schedule;
        for field in [snap_every, archive_at.map(u64::from), keep] {
            out.put_u64(field.unwrap_or(u64::MAX));
        }
        out.put_u8((self.when_full == WhenFull::Fail).into());
    }

    fn decode_schedule(&mut self, fields: &mut Fields) -> Result<()> {
        let mut optional = || fields.u64().map(|value| (value != u64::MAX).then_some(value));
        self.schedule.snap_every = optional()?;
        self.schedule.archive_at = optional()?.map(|minute| (minute % (24 * 60)) as u16);
        self.schedule.keep = optional()?;
        self.when_full = if fields.u8()? != 0 { WhenFull::Fail } else { WhenFull::Archive };
        Ok(())
    }

    /// The settings in an archive. The label is the name that its disk had.
    pub(crate) fn decode_for_recovery(bytes: &[u8]) -> Result<Settings> {
        let mut fields = Fields::new(bytes, "the settings in an archive");
        let mut settings = Settings::default();
        settings.decode_schedule(&mut fields)?;
        settings.schedule.decode_retention(&mut fields)?;
        settings.layout = if fields.u8()? == 1 { MountLayout::Flat } else { MountLayout::Tree };
        let name =
            Some(fields.string()?).filter(|name| name.len() <= MAX_LABEL).unwrap_or_default();
        settings.label = String::from_utf8(name.to_vec()).unwrap_or_default();
        Ok(settings)
    }
}

/// One of the schedule's two jobs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Task {
    /// When it was last done or found needless.
    pub time: i64,
    /// Whether `/active` has changed since its last snapshot, or its last archive.
    pub changed: bool,
}

/// How often something has been done to make room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Occurrences {
    /// How many times.
    pub count: u64,
    /// When it was last done, in seconds since 1970. It is 0 if never.
    pub time: i64,
}

impl Occurrences {
    pub(crate) fn add(&mut self, count: u64, time: i64) {
        *self = Occurrences { count: self.count.saturating_add(count), time };
    }
}

/// The types of the sections that follow the tops.
mod section {
    pub const PINS: u8 = 1;
    pub const TIME: u8 = 2;
    pub const ROOM: u8 = 3;
    pub const IDENTITY: u8 = 4;
    pub const FORGETTING: u8 = 5;
    pub const SCRUB: u8 = 6;
    pub const DEFAULT_STORE: u8 = 7;
    /// A program may pass over a type from here on that it does not know. It keeps such a section as it is.
    pub const FIRST_OPTIONAL: u8 = 0x80;
    pub const LAYOUT: u8 = 0x90;
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    pub tops: [Item; TOPS],
    pub next_qid: u64,
    /// The root of the last archive, and when it was finished.
    pub last: Option<(Score, i64)>,
    /// The score of a random data block. The archiver writes one at each checkpoint, before it notes scores in
    /// labels. A Venti that lacks this block is not the one that has the blocks with those scores.
    pub witness: Option<Score>,
    pub snapshots: Task,
    pub archives: Task,
    pub settings: Settings,
    /// The stream that lists the pinned paths.
    pub pins: Option<Entry>,
    pub trusted_time: TrustedTime,
    /// The snapshots that have been dropped for room, since the user last dismissed that report.
    pub dropped: Occurrences,
    pub early_archives: Occurrences,
    pub identity: Identity,
    /// The stream that lists the roots which this disk has written, and which the catalog may not list.
    pub unlisted_roots: Option<Entry>,
    pub unfinished: Unfinished,
    /// The bytes that unfinished archives had sent at the last checkpoint.
    pub sent: u64,
    /// What `next_qid` was when `/active` last got scores other than from the archiver, or when the meaning of
    /// `CACHEDIR.TAG` changed. An archive with a smaller qid does not know whether there are rules under those scores.
    pub unexamined_since: u64,
    /// What `next_qid` was at the last restore, repair or purge. Those change trees as no system call does.
    pub rewritten_since: u64,
    pub scrub: ScrubState,
    /// The optional sections that this program does not know.
    pub unknown: Vec<(u8, Vec<u8>)>,
}

impl State {
    /// See [`State::rewritten_since`].
    pub fn note_rewritten(&mut self) {
        self.rewritten_since = self.next_qid;
        self.note_unexamined();
    }

    /// See [`State::unexamined_since`].
    pub fn note_unexamined(&mut self) {
        self.unexamined_since = self.next_qid;
    }

    /// Whether some of the disk's files or archives are in a Venti.
    pub fn needs_venti(&self) -> bool {
        self.last.is_some() || self.witness.is_some()
    }

    /// The settings that an archive carries. [`Settings::decode_for_recovery`] reads them.
    pub fn encode_for_recovery(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.settings.encode_schedule(&mut out);
        self.settings.schedule.encode_retention(&mut out);
        out.put_u8((self.settings.layout == MountLayout::Flat).into());
        out.put_string(self.name().as_bytes());
        out
    }

    /// What people know the file system by.
    pub fn name(&self) -> &str {
        if self.settings.label.is_empty() { &self.identity.host } else { &self.settings.label }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(2048);
        out.put_u64(self.next_qid);
        let (last, time) = self.last.unwrap_or((Score::ZERO, 0));
        out.put(&last.0);
        out.put_u64(time as u64);
        out.put(&self.witness.unwrap_or(Score::ZERO).0);
        for task in [self.snapshots, self.archives] {
            out.put_u64(task.time as u64);
            out.put_u8(task.changed.into());
        }
        let Settings { label, venti, .. } = &self.settings;
        self.settings.encode_schedule(&mut out);
        out.put_string(label.as_bytes());
        out.put_string(venti.as_bytes());
        for top in &self.tops {
            out.put_string(&top.record.encode());
            for stream in &top.streams[..3] {
                out.put(&stream.map_or([0; Entry::LEN], |entry| entry.encode()));
            }
        }
        self.encode_sections(&mut out);
        out
    }

    fn encode_sections(&self, out: &mut Vec<u8>) {
        let mut put = |kind: u8, data: &[u8]| {
            out.put_u8(kind);
            out.put_string(data);
        };
        if let Some(pins) = self.pins {
            put(section::PINS, &pins.encode());
        }
        let TrustedTime { trusted, candidate, age } = self.trusted_time;
        put(section::TIME, [trusted, candidate, age as i64].map(i64::to_be_bytes).as_flattened());
        let room = [
            self.dropped.count as i64,
            self.dropped.time,
            self.early_archives.count as i64,
            self.early_archives.time,
        ];
        put(section::ROOM, room.map(i64::to_be_bytes).as_flattened());
        let Identity { id, host } = &self.identity;
        put(section::IDENTITY, &[&id.to_be_bytes(), host.as_bytes()].concat());
        let Unfinished { release, wipe, fetch } = self.unfinished;
        let mut forgetting = vec![u8::from(release) | u8::from(wipe) << 1 | u8::from(fetch) << 2];
        forgetting.put_u64(self.sent);
        forgetting.put_u64(self.unexamined_since);
        forgetting.put_u64(self.rewritten_since);
        self.settings.schedule.encode_retention(&mut forgetting);
        forgetting.extend(self.unlisted_roots.iter().flat_map(Entry::encode));
        put(section::FORGETTING, &forgetting);
        put(section::SCRUB, &self.scrub.encode());
        if self.settings.layout == MountLayout::Flat {
            put(section::LAYOUT, &[1]);
        }
        if self.settings.venti_is_default {
            put(section::DEFAULT_STORE, &[]);
        }
        for (kind, data) in &self.unknown {
            put(*kind, data);
        }
    }

    fn decode_section(&mut self, kind: u8, data: &[u8]) -> Result<()> {
        let mut fields = Fields::new(data, "a section of the superblock");
        match kind {
            section::PINS => {
                self.pins = Entry::decode(fields.bytes(Entry::LEN)?, 0)?;
            }
            section::TIME => {
                self.trusted_time = TrustedTime {
                    trusted: fields.u64()? as i64,
                    candidate: fields.u64()? as i64,
                    age: fields.u64()?,
                }
            }
            section::ROOM => {
                for occurrences in [&mut self.dropped, &mut self.early_archives] {
                    *occurrences = Occurrences { count: fields.u64()?, time: fields.u64()? as i64 };
                }
            }
            section::IDENTITY => {
                let id = fields.u64()?;
                self.identity =
                    Identity { id, host: String::from_utf8_lossy(fields.rest()).into() };
            }
            section::SCRUB => self.scrub = ScrubState::decode(&mut fields)?,
            section::DEFAULT_STORE => self.settings.venti_is_default = true,
            section::FORGETTING => {
                let flags = fields.u8()?;
                self.unfinished = Unfinished {
                    release: flags & 1 != 0,
                    wipe: flags & 2 != 0,
                    fetch: flags & 4 != 0,
                };
                self.sent = fields.u64()?;
                self.unexamined_since = fields.u64()?;
                self.rewritten_since = fields.u64()?;
                self.settings.schedule.decode_retention(&mut fields)?;
                self.unlisted_roots = Entry::decode(fields.rest(), 0)?;
            }
            section::LAYOUT => {
                self.settings.layout =
                    if data == [1] { MountLayout::Flat } else { MountLayout::Tree };
            }
            section::FIRST_OPTIONAL.. => self.unknown.push((kind, data.to_vec())),
            _ => {
                return Err(Error::invalid(format!(
                    "the disk uses a feature that this program does not know (section {kind}); use a newer release"
                )));
            }
        }
        Ok(())
    }

    pub fn decode(bytes: &[u8]) -> Result<State> {
        let mut fields = Fields::new(bytes, "the superblock");
        let mut state = State { next_qid: fields.u64()?, ..State::default() };
        state.last = Some((fields.score()?, fields.u64()? as i64)).filter(|last| !last.0.is_zero());
        state.witness = Some(fields.score()?).filter(|score| !score.is_zero());
        for task in [&mut state.snapshots, &mut state.archives] {
            *task = Task { time: fields.u64()? as i64, changed: fields.u8()? != 0 };
        }
        state.settings.decode_schedule(&mut fields)?;
        for text in [&mut state.settings.label, &mut state.settings.venti] {
            *text = String::from_utf8_lossy(fields.string()?).into_owned();
        }
        for top in &mut state.tops {
            top.record = Record::decode(fields.string()?)?;
            for stream in &mut top.streams[..3] {
                *stream = Entry::decode(fields.bytes(Entry::LEN)?, 0)?;
            }
            if !top.record.is_dir() || !top.dir().is_ok_and(|dir| dir.entries.dir && !dir.meta.dir)
            {
                return Err(Error::damaged("the top of a tree in the superblock is no directory"));
            }
        }
        // Format 1 has no sections. The schedule's last run is then the latest time that is known to have been.
        state.trusted_time = TrustedTime::at(state.snapshots.time.max(state.archives.time));
        while !fields.rest().is_empty() {
            state.decode_section(fields.u8()?, fields.string()?)?;
        }
        Ok(state)
    }
}
