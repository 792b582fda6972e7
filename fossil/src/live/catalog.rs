//! The catalog: the directories under `/snapshot` and `/archive` that list snapshots and archives, and the
//! queue of unfinished archives.
//!
//! A snapshot is a record here whose entries point to blocks that it does not own. Those blocks last because
//! the snapshot's epoch is pinned. The catalog itself is never evicted, so it can be read with Venti away.

use vacfs::format::{Dir, Item, Kind, Qid, Record};
use vacfs::volume::Ino;
use ventistore::Score;
use ventistore::codec::{Fields, Put};

use super::edit::Edit;
use super::{Invalidation, Live, Times, top};
use crate::disk::{Epoch, Priority};
use crate::error::{Errno, Error, Result};
use crate::timeline;

/// The section with a snapshot's [`SnapshotInfo`].
const SECTION: u8 = 0x84;
const AUTOMATIC: u8 = 1;
const PENDING: u8 = 2;
const FILTERED: u8 = 4;
const WITHOUT_CACHES: u8 = 8;
const PLAIN: u8 = 16;
const INCOMPLETE: u8 = 32;
/// How deep in the catalog a snapshot may be.
pub const MAX_DEPTH: usize = 8;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SnapshotInfo {
    pub time: i64,
    pub automatic: bool,
    /// The epoch that it pins. `None` once it is all in Venti.
    pub epoch: Option<Epoch>,
    /// For an archive, whether Venti has yet to get it.
    pub pending: bool,
    /// The root of the archive that this one was the newest in.
    pub score: Option<Score>,
    /// Where in `/active` it was taken; empty for all of it.
    pub origin: Vec<u8>,
    /// For an archive that has nothing which the rules in it leave out: whether it leaves out caches too.
    pub filtered: Option<bool>,
    /// For such an archive, whether `/active` had no rules and no marks.
    pub plain: bool,
    /// For a finished archive, whether it lacks files that were damaged on the disk.
    pub incomplete: bool,
    /// For a finished archive, the bytes that were new in it, if they were counted.
    pub added: Option<u64>,
}

impl SnapshotInfo {
    /// Plan 9's snapshots have no such section, and are taken to be archives of their day.
    pub fn of(record: &Record) -> SnapshotInfo {
        let read = |mut fields: Fields| -> ventistore::Result<SnapshotInfo> {
            let flags = fields.u8()?;
            let time = fields.u64()? as i64;
            let epoch = fields.u32()?;
            Ok(SnapshotInfo {
                time,
                automatic: flags & AUTOMATIC != 0,
                pending: flags & PENDING != 0,
                epoch: (epoch != 0).then_some(Epoch(epoch)),
                score: Some(fields.score()?).filter(|score| !score.is_zero()),
                origin: fields.string()?.to_vec(),
                filtered: (flags & FILTERED != 0).then_some(flags & WITHOUT_CACHES != 0),
                plain: flags & PLAIN != 0,
                incomplete: flags & INCOMPLETE != 0,
                added: fields.u64().ok(),
            })
        };
        let stored =
            record.section(SECTION).and_then(|bytes| read(Fields::new(bytes, "a snapshot")).ok());
        stored.unwrap_or(SnapshotInfo { time: record.mtime.secs, ..SnapshotInfo::default() })
    }

    pub fn store(&self, record: &mut Record) {
        let flags = [
            (self.automatic, AUTOMATIC),
            (self.pending, PENDING),
            (self.filtered.is_some(), FILTERED),
            (self.filtered == Some(true), WITHOUT_CACHES),
            (self.plain, PLAIN),
            (self.incomplete, INCOMPLETE),
        ];
        let mut out = vec![flags.iter().filter(|(set, _)| *set).map(|(_, flag)| flag).sum()];
        out.put_u64(self.time as u64);
        out.put_u32(self.epoch.map_or(0, |epoch| epoch.0));
        out.put(&self.score.unwrap_or(Score::ZERO).0);
        out.put_string(&self.origin);
        out.extend(self.added.iter().flat_map(|added| added.to_be_bytes()));
        record.set_section(SECTION, Some(out));
    }
}

/// A snapshot, an archive or a job in the queue.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub top: Ino,
    /// The records of the directories between the top and it.
    pub above: Vec<Record>,
    pub item: Item,
    pub info: SnapshotInfo,
}

impl Snapshot {
    pub fn qid(&self) -> Qid {
        self.item.record.qid
    }

    /// The names from the top down.
    pub fn names(&self) -> Vec<&[u8]> {
        self.above.iter().chain([&self.item.record]).map(|record| &record.name[..]).collect()
    }

    /// From the mount's root.
    pub fn path(&self) -> Vec<u8> {
        [&b""[..], top::NAMES[top::index(self.top)].as_bytes()]
            .into_iter()
            .chain(self.names())
            .collect::<Vec<_>>()
            .join(&b'/')
    }
}

/// A snapshot or archive that has just been recorded.
pub struct Recorded {
    /// From the mount's root.
    pub path: Vec<u8>,
    pub qid: Qid,
}

fn numbered(name: &[u8], number: u64) -> Vec<u8> {
    if number == 0 { name.to_vec() } else { [name, format!(".{number}").as_bytes()].concat() }
}

/// The links in `top` that may lead to the snapshot called `last`, or may have until now.
fn shortcuts_to(top: Ino, last: &[u8]) -> impl Iterator<Item = Invalidation> {
    let names = [Some(timeline::LATEST), timeline::name_in(last)];
    names.into_iter().flatten().map(move |name| Invalidation::Name(top, name.to_vec()))
}

/// What to do if the name for a new snapshot is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfTaken {
    /// Put a number after it.
    Number,
    Fail,
}

/// What a finished archive has, against what could be seen in it while it was queued.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Contents {
    Same,
    Fewer,
}

pub struct Catalog<'a> {
    live: &'a mut Live,
}

impl Live {
    pub fn catalog(&mut self) -> Catalog<'_> {
        Catalog { live: self }
    }
}

impl Catalog<'_> {
    /// Runs `work` on the catalog directory at `names` below `dir`. With a priority in `making`, missing ones are made;
    /// those that `work` leaves empty are removed.
    fn in_dir<T>(
        &mut self,
        dir: Ino,
        names: &[&[u8]],
        making: Option<Priority>,
        work: &mut dyn FnMut(&mut Live, Ino) -> Result<T>,
    ) -> Result<T> {
        let [name, rest @ ..] = names else { return work(self.live, dir) };
        let inner = match (self.live.find(dir, name)?, making) {
            (Some(record), _) if record.snapshot => {
                return Err(Error::invalid("a snapshot cannot be put inside another"));
            }
            (Some(record), _) => self.live.look_up(dir, record)?,
            (None, Some(priority)) => {
                let owner = self.live.stat(top::SNAPSHOT)?;
                let record = Record::new(
                    name,
                    Kind::Directory,
                    owner.perm,
                    owner.uid,
                    owner.gid,
                    self.live.now(),
                );
                self.live.invalidations.push(Invalidation::Name(dir, name.to_vec()));
                self.live.add(
                    dir,
                    Item::directory(record, Dir::empty(self.live.source.disk.block_size())),
                    Times::Update,
                    priority,
                )?
            }
            (None, None) => return Err(Errno::ENOENT.into()),
        };
        let result = self.in_dir(inner.ino, rest, making, work);
        if self.live.page(inner.ino, 0, 1).is_ok_and(|names| names.is_empty()) {
            self.live.invalidations.push(Invalidation::Name(dir, name.to_vec()));
            // An empty directory that stays does no harm.
            let _ = self
                .live
                .item(inner.ino)
                .and_then(|item| self.live.detach(dir, item.record, Priority::Cleanup));
        }
        self.live.release(inner.ino, 1);
        result
    }

    /// The snapshot or archive that `names` lead into from `top`, and the names that are left.
    pub fn locate<'a>(
        &mut self,
        top: Ino,
        names: &'a [&'a [u8]],
    ) -> Result<(Item, &'a [&'a [u8]])> {
        let [name, rest @ ..] = names else {
            return Err(Error::invalid("it lists snapshots or archives, but is not one of them"));
        };
        match self.live.find(top, name)?.ok_or(Errno::ENOENT)? {
            record if record.snapshot => Ok((self.live.load(top, record)?, rest)),
            record => {
                self.live.with(top, record, |live, stat| live.catalog().locate(stat.ino, rest))
            }
        }
    }

    /// `wanted`, or if that is taken, `wanted.N` with the number after one that is.
    fn free_name(&mut self, dir: Ino, wanted: &[u8]) -> Result<Vec<u8>> {
        let name = |number| numbered(wanted, number);
        let mut taken = 0;
        let mut free = 0;
        while self.live.find(dir, &name(free))?.is_some() {
            taken = free;
            free = 2 * free + 1;
        }
        while taken + 1 < free {
            let middle = taken.midpoint(free);
            *(if self.live.find(dir, &name(middle))?.is_some() { &mut taken } else { &mut free }) =
                middle;
        }
        Ok(name(free))
    }

    /// `dirs`, with a number after each name that a snapshot has taken.
    fn free_dir_names(&mut self, dir: Ino, dirs: &[&[u8]]) -> Result<Vec<Vec<u8>>> {
        let [wanted, rest @ ..] = dirs else { return Ok(Vec::new()) };
        let mut number = 0;
        let below = loop {
            match self.live.find(dir, &numbered(wanted, number))? {
                Some(record) if record.snapshot => number += 1,
                Some(record) => {
                    break self.live.with(dir, record, |live, at| {
                        live.catalog().free_dir_names(at.ino, rest)
                    })?;
                }
                None => break rest.iter().map(|name| name.to_vec()).collect(),
            }
        };
        Ok([vec![numbered(wanted, number)], below].concat())
    }

    /// Records `item` as a snapshot at `names` below `top`, and pins its epoch.
    /// `job` is the `/active` to queue with it.
    pub fn record(
        &mut self,
        top: Ino,
        names: &[&[u8]],
        if_taken: IfTaken,
        item: &Item,
        job: Option<&Item>,
    ) -> Result<Recorded> {
        let (wanted, dirs) = names.split_last().ok_or(Errno::EINVAL)?;
        let numbered = if_taken == IfTaken::Number;
        let free = numbered.then(|| self.free_dir_names(top, dirs)).transpose()?;
        let free: Option<Vec<&[u8]>> =
            free.as_ref().map(|dirs| dirs.iter().map(Vec::as_slice).collect());
        let dirs = free.as_deref().unwrap_or(dirs);
        let priority = if top == top::ARCHIVE { Priority::Archive } else { Priority::Metadata };
        self.in_dir(top, dirs, Some(priority), &mut |live, dir| {
            let name = live.catalog().free_name(dir, wanted)?;
            if !numbered && name != *wanted {
                return Err(Errno::EEXIST.into());
            }
            let qid = Qid(live.state.next_qid);
            let mut edit = Edit::default();
            let places = [(dir, name.clone(), Some(item)), (top::QUEUE, qid.table_name(), job)];
            for (dir, name, item) in places {
                let Some(mut item) = item.cloned() else { continue };
                item.record = Record { name, qid, snapshot: true, ..item.record };
                live.note_names(&mut edit, dir, None, Some(&item.record))?;
                edit.put(dir, None, item, None);
            }
            live.finish(edit, priority)?;
            live.new_qid();
            let epochs = [Some(item), job]
                .into_iter()
                .flatten()
                .filter_map(|item| SnapshotInfo::of(&item.record).epoch);
            for epoch in epochs {
                live.source.disk.pin(epoch);
            }
            live.invalidations.push(Invalidation::Name(dir, name.clone()));
            live.invalidations.extend(shortcuts_to(top, &name));
            let start = [b"", top::NAMES[top::index(top)].as_bytes()];
            Ok(Recorded { path: [&start, dirs, &[&name]].concat().join(&b'/'), qid })
        })
    }

    /// Removes `snapshot`, or puts `successor` in its place, and takes its job out of the queue. Its epochs are
    /// unpinned once that is durable. False if it was gone already.
    pub fn replace(
        &mut self,
        snapshot: &Snapshot,
        successor: Option<(&Item, Contents)>,
    ) -> Result<bool> {
        let names = snapshot.names();
        let name = &snapshot.item.record.name;
        let replaced =
            self.in_dir(snapshot.top, &names[..names.len() - 1], None, &mut |live, dir| {
                let old = live
                    .find(dir, name)?
                    .filter(|record| record.qid == snapshot.qid())
                    .ok_or(Errno::ENOENT)?;
                let job = live.find(top::QUEUE, &snapshot.qid().table_name())?;
                let mut edit = Edit::default();
                match successor {
                    Some((item, _)) => edit.put(dir, Some(old.slot()), item.clone(), None),
                    None => {
                        edit.remove(dir, old.slot());
                        live.note_names(&mut edit, dir, Some(&old), None)?;
                        live.invalidations.push(Invalidation::Name(dir, name.clone()));
                    }
                }
                if let Some(job) = job.as_ref().filter(|_| snapshot.top == top::ARCHIVE) {
                    edit.remove(top::QUEUE, job.slot());
                    live.note_names(&mut edit, top::QUEUE, Some(job), None)?;
                }
                if successor.is_some_and(|(item, contents)| {
                    contents == Contents::Fewer
                        || item.record.special_names() != old.special_names()
                }) {
                    // What is kept out of archives could be seen in this one until now.
                    live.invalidations.push(Invalidation::Name(dir, name.clone()));
                }
                live.finish(edit, Priority::Cleanup)?;
                live.invalidations.extend(shortcuts_to(snapshot.top, name));
                let epochs = [Some(old), job]
                    .into_iter()
                    .flatten()
                    .filter_map(|record| SnapshotInfo::of(&record).epoch);
                for epoch in epochs {
                    live.source.disk.unpin_after_commit(epoch);
                }
                Ok(())
            });
        match replaced {
            Err(Error::Errno(Errno::ENOENT)) => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// Gives `snapshot` the tree and the record of `item`. Its epoch and its job stay. False if it is gone.
    pub fn rewrite(&mut self, snapshot: &Snapshot, item: &Item) -> Result<bool> {
        let names = snapshot.names();
        let rewritten =
            self.in_dir(snapshot.top, &names[..names.len() - 1], None, &mut |live, dir| {
                let old = live.find(dir, &snapshot.item.record.name)?;
                let old = old.filter(|record| record.qid == snapshot.qid()).ok_or(Errno::ENOENT)?;
                debug_assert_eq!(
                    SnapshotInfo::of(&old).epoch,
                    SnapshotInfo::of(&item.record).epoch
                );
                let mut edit = Edit::default();
                edit.put(dir, Some(old.slot()), item.clone(), None);
                live.finish(edit, Priority::Archive)
            });
        match rewritten {
            Err(Error::Errno(Errno::ENOENT)) => Ok(false),
            other => other.map(|_| true),
        }
    }

    /// `/active` as it was when the archive with this qid was asked for.
    pub fn queued(&mut self, qid: Qid) -> Result<Option<Item>> {
        self.live
            .find(top::QUEUE, &qid.table_name())?
            .map(|record| self.live.load(top::QUEUE, record))
            .transpose()
    }
}
