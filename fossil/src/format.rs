//! Making a file system: empty, or from an archive, of which it copies no more than the list of days.

use std::sync::Arc;

use nix::unistd::{Gid, Uid};
use vacfs::format::{Archive, Dir, DirContext, Item, Kind, Qid, Reader, Record};
use ventistore::device::Device;
use ventistore::{BlockType, Score, Venti};

use crate::archiver::{ROOT_NAME, SETTINGS_SECTION};
use crate::clock::{Clock, TrustedTime};
use crate::disk::{Disk, Layout};
use crate::engine::{Engine, Options};
use crate::error::{Errno, Error, Result};
use crate::live::catalog::{IfTaken, MAX_DEPTH, SnapshotInfo};
use crate::live::top;
use crate::reliance;
use crate::scrub::ScrubState;
use crate::source::filtered_cache;
use crate::state::{Identity, Settings, State, Task};

/// Smaller qids are the root's and the tops'.
const FIRST_QID: u64 = 16;
/// Ten archives a day for a century.
const MAX_ARCHIVES: usize = 365_000;
const MEMORY: usize = 64 << 20;

/// What a new disk takes from an archive.
pub struct InitialArchive {
    venti: Arc<dyn Venti>,
    score: Score,
    active: Item,
    /// Each with its names below `/archive`, oldest first.
    archives: Vec<(Vec<Vec<u8>>, Item)>,
    next_qid: u64,
    /// The settings of the disk that wrote it, if it has them.
    pub settings: Option<Settings>,
    /// Whether the new disk is to fetch `/active` in the background.
    pub fetch: bool,
}

/// What a new disk is to be.
pub struct FormatOptions {
    /// Its block size.
    pub layout: Layout,
    /// In bytes.
    pub size: u64,
    /// What it starts with.
    pub settings: Settings,
    /// The archive to start from, if it is not to be empty.
    pub origin: Option<InitialArchive>,
}

impl InitialArchive {
    /// Reads all that formatting will need, so that a bad score fails before a disk is touched.
    pub fn fetch(venti: Arc<dyn Venti>, score: Score) -> Result<InitialArchive> {
        let reader = Reader::new(Arc::new(filtered_cache(venti.clone(), MEMORY)), MEMORY);
        let Archive { root, top } = Archive::open(reader.blocks(), score)?;
        // Plan 9 needs this section, and we can do without.
        let used = top
            .record
            .qid_space
            .map_or(1 << 40, |space| space.offset.wrapping_add(space.max) % (1 << 60));
        let mut origin = InitialArchive {
            venti,
            score,
            active: top.clone(),
            archives: Vec::new(),
            next_qid: FIRST_QID.max(used + 1),
            settings: top
                .record
                .section(SETTINGS_SECTION)
                .and_then(|bytes| Settings::decode_for_recovery(bytes).ok()),
            fetch: false,
        };

        let context = DirContext::top(&top)?;
        let index = reader.index(&context.dir)?;
        index.check().map_err(|error| Error::from(error).at(format!("vac:{score}").as_bytes()))?;
        let dir = |name: &str| {
            reader
                .lookup(&context, name.as_bytes())
                .map(|item| item.filter(|item| item.record.is_dir()))
        };
        let whole = root.name.split(' ').next() == Some(ROOT_NAME) && index.len() == top::VISIBLE;
        match (dir("active")?, dir("archive")?, dir("snapshot")?) {
            (Some(active), Some(archive), Some(_)) if whole => {
                origin.active = active;
                origin.gather(&reader, &context.enter(&archive)?, &mut Vec::new(), &mut 0)?;
                origin.archives.sort_by_key(|(_, item)| item.record.qid);
            }
            _ => origin.active.record.unix = false,
        }
        let record = &mut origin.active.record;
        if !std::mem::replace(&mut record.unix, true) {
            // It was made for reading, or on another system: whoever formats the disk must be able to write.
            record.set_owner(Uid::effective().as_raw(), Gid::effective().as_raw());
            record.perm |= 0o700;
        }
        Ok(origin)
    }

    fn gather(
        &mut self,
        reader: &Reader,
        context: &DirContext,
        names: &mut Vec<Vec<u8>>,
        seen: &mut usize,
    ) -> Result<()> {
        for record in reader.index(&context.dir)?.records(reader.blocks(), &context.dir) {
            let item = reader.load(context, record?)?;
            *seen += 1;
            if !item.record.is_dir() || *seen > MAX_ARCHIVES {
                return Err(Error::damaged(format!(
                    "the /archive of vac:{} is no list of archives",
                    self.score
                )));
            }
            names.push(item.record.name.clone());
            if item.record.snapshot || names.len() == MAX_DEPTH {
                self.archives.push((names.clone(), item));
            } else {
                self.gather(reader, &context.enter(&item)?, names, seen)?;
            }
            names.pop();
        }
        Ok(())
    }

    /// When the newest of its archives was taken, and whether that lacks damaged files.
    pub fn newest(&self) -> Option<(i64, bool)> {
        let infos = self.archives.iter().map(|(_, item)| SnapshotInfo::of(&item.record));
        infos.rev().find(|info| info.score.is_none()).map(|info| (info.time, info.incomplete))
    }

    /// What the new disk will have, in words.
    pub fn summary(&self) -> String {
        match self.archives.len() {
            0 => format!("vac:{} is the archive of one tree, which becomes /active", self.score),
            count => format!("vac:{} brings back /active and {count} archive(s)", self.score),
        }
    }

    /// Adds the archives that the disk does not list, and returns their paths. It does not commit.
    pub(crate) fn list_archives(&self, engine: &Engine) -> Result<Vec<Vec<u8>>> {
        let InitialArchive { score, archives, .. } = self;
        let mut added = Vec::new();
        let unscored =
            archives.iter().rposition(|(_, item)| SnapshotInfo::of(&item.record).score.is_none());
        for (at, (names, mut item)) in archives.iter().cloned().enumerate() {
            let info = SnapshotInfo::of(&item.record);
            // A root cannot hold its own score.
            let score = info.score.or((Some(at) == unscored).then_some(*score));
            item.record.sections.clear();
            SnapshotInfo { epoch: None, pending: false, score, ..info }.store(&mut item.record);
            let names: Vec<&[u8]> = names.iter().map(Vec::as_slice).collect();
            match engine.access(|live| {
                live.catalog().record(top::ARCHIVE, &names, IfTaken::Fail, &item, None)
            }) {
                Err(Error::Errno(Errno::EEXIST)) => {}
                recorded => added.push(recorded?.path),
            }
        }
        Ok(added)
    }

    /// Fills an empty file system, in one commit.
    fn install(self, engine: &Engine) -> Result<()> {
        engine.update_state(|state| state.next_qid = self.next_qid);
        self.list_archives(engine)?;
        let InitialArchive { score, mut active, fetch, .. } = self;
        let newest =
            engine.list(top::ARCHIVE)?.into_iter().rfind(|one| one.info.score == Some(score));
        let time = newest.map_or(engine.clock.now().secs, |newest| newest.info.time);
        engine.update_state(|state| {
            if let Some(links) = active.links() {
                state.tops[top::index(top::LINKS)].set_dir(links);
            }
            let top = &mut state.tops[top::index(top::ACTIVE)];
            let Record { name, qid, .. } = top.record.clone();
            active.record = Record {
                name,
                qid,
                snapshot: false,
                tree: false,
                sections: Vec::new(),
                ..active.record
            };
            active.set_links(None);
            active.assign_slots(|| 0);
            *top = active;
            state.last = Some((score, time));
            state.unfinished.fetch = fetch;
        });
        engine.commit()
    }
}

/// Writes a file system over whatever `device` holds.
pub fn format(
    device: Arc<dyn Device>,
    name: &str,
    format_options: FormatOptions,
    clock: Arc<dyn Clock>,
) -> Result<()> {
    let FormatOptions { layout, size, settings, origin } = format_options;
    let now = clock.now();
    let tops = top::ALL.map(|ino| {
        let name = top::NAMES[top::index(ino)];
        let uid = Uid::effective().as_raw();
        let gid = Gid::effective().as_raw();
        let record = Record::new(name.as_bytes(), Kind::Directory, 0o755, uid, gid, now);
        Item::directory(Record { qid: Qid(ino.0), ..record }, Dir::empty(layout.block_size))
    });
    let task = Task { time: now.secs, changed: false };
    let state = State {
        tops,
        next_qid: FIRST_QID,
        trusted_time: TrustedTime::at(now.secs),
        snapshots: task,
        archives: task,
        settings,
        identity: Identity::new(),
        scrub: ScrubState { finished: now.secs, ..ScrubState::default() },
        ..State::default()
    };
    Disk::format(device.clone(), name, layout, size, state.encode())?;
    let Some(origin) = origin else { return Ok(()) };
    let venti = Some(origin.venti.clone());
    let engine =
        Engine::open(device, name, Options { venti, clock, memory: MEMORY, read_only: false })?;
    // The archive's owner may forget it before this disk is ever mounted.
    reliance::add(&engine, &[(origin.score, BlockType::ROOT)])?;
    origin.install(&engine)
}
