//! The spine: the directories under `/snapshot` and `/archive` that list the past, and the archive queue.
//!
//! A snapshot is a record here whose entries point to blocks that it does not own. They last because
//! its epoch is pinned. The spine itself is never evicted, so it can be read with Venti away.

use vacfs::error::{Errno, Error, Result};
use vacfs::format::{Dir, Item, Kind, Qid, Record};
use vacfs::volume::Ino;
use ventistore::Score;
use ventistore::codec::{Fields, Put};

use super::edit::Edit;
use super::{Live, Notice, top};
use crate::disk::{Claim, Epoch};

/// The section with a snapshot's [`Info`].
const SECTION: u8 = 0x84;
const AUTOMATIC: u8 = 1;
const PENDING: u8 = 2;
/// How deep in the spine a snapshot may be.
pub const MAX_DEPTH: usize = 8;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Info {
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
}

impl Info {
    /// Plan 9's snapshots have no such section, and are taken to be archives of their day.
    pub fn of(record: &Record) -> Info {
        let read = |mut fields: Fields| -> ventistore::Result<Info> {
            let flags = fields.u8()?;
            let time = fields.u64()? as i64;
            let epoch = fields.u32()?;
            Ok(Info {
                time,
                automatic: flags & AUTOMATIC != 0,
                pending: flags & PENDING != 0,
                epoch: (epoch != 0).then_some(Epoch(epoch)),
                score: Some(fields.score()?).filter(|score| !score.is_zero()),
                origin: fields.string()?.to_vec(),
            })
        };
        let stored =
            record.section(SECTION).and_then(|bytes| read(Fields::new(bytes, "a snapshot")).ok());
        stored.unwrap_or(Info { time: record.mtime.secs, ..Info::default() })
    }

    pub fn store(&self, record: &mut Record) {
        let mut out = vec![u8::from(self.automatic) * AUTOMATIC + u8::from(self.pending) * PENDING];
        out.put_u64(self.time as u64);
        out.put_u32(self.epoch.map_or(0, |epoch| epoch.0));
        out.put(&self.score.unwrap_or(Score::ZERO).0);
        out.put_string(&self.origin);
        record.set_section(SECTION, Some(out));
    }
}

/// A snapshot, an archive or a job in the queue.
#[derive(Clone, Debug)]
pub struct Past {
    pub top: Ino,
    /// The records of the directories between the top and it.
    pub above: Vec<Record>,
    pub item: Item,
    pub info: Info,
}

impl Past {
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
pub struct Taken {
    /// From the mount's root.
    pub path: Vec<u8>,
    pub qid: Qid,
}

fn numbered(name: &[u8], number: u64) -> Vec<u8> {
    if number == 0 { name.to_vec() } else { [name, format!(".{number}").as_bytes()].concat() }
}

impl Live {
    /// All under a top, oldest first.
    pub fn past(&mut self, top: Ino) -> Result<Vec<Past>> {
        let mut all = Vec::new();
        self.gather(top, top, &mut Vec::new(), &mut all)?;
        all.sort_by_key(Past::qid);
        Ok(all)
    }

    fn gather(
        &mut self,
        top: Ino,
        dir: Ino,
        above: &mut Vec<Record>,
        all: &mut Vec<Past>,
    ) -> Result<()> {
        let (index, blocks, streams) = self.index(dir)?;
        for record in index.records(blocks, &streams).collect::<Result<Vec<_>>>()? {
            if record.snapshot {
                let info = Info::of(&record);
                all.push(Past { top, above: above.clone(), item: self.load(dir, record)?, info });
            } else {
                above.push(record.clone());
                self.with(dir, record, |live, stat| live.gather(top, stat.ino, above, all))?;
                above.pop();
            }
        }
        Ok(())
    }

    /// Runs `work` on the spine directory at `names` below `dir`. With a claim, missing ones are made;
    /// those that `work` leaves empty are removed.
    fn in_folder<T>(
        &mut self,
        dir: Ino,
        names: &[&[u8]],
        making: Option<Claim>,
        work: &mut dyn FnMut(&mut Live, Ino) -> Result<T>,
    ) -> Result<T> {
        let [name, rest @ ..] = names else { return work(self, dir) };
        let inner = match (self.find(dir, name)?, making) {
            (Some(record), _) if record.snapshot => {
                return Err(Error::invalid("a snapshot cannot be put inside another"));
            }
            (Some(record), _) => self.admit(dir, record)?,
            (None, Some(claim)) => {
                let owner = self.stat(top::SNAPSHOT)?;
                let record = Record::new(
                    name,
                    Kind::Directory,
                    owner.perm,
                    owner.uid,
                    owner.gid,
                    self.now(),
                );
                self.notices.push(Notice::Name(dir, name.to_vec()));
                self.add(
                    dir,
                    Item::directory(record, Dir::empty(self.source.disk.block_size())),
                    true,
                    claim,
                )?
            }
            (None, None) => return Err(Errno::ENOENT.into()),
        };
        let result = self.in_folder(inner.ino, rest, making, work);
        if self.page(inner.ino, 0, 1).is_ok_and(|names| names.is_empty()) {
            self.notices.push(Notice::Name(dir, name.to_vec()));
            // An empty directory that stays does no harm.
            let _ =
                self.item(inner.ino).and_then(|item| self.detach(dir, item.record, Claim::Upkeep));
        }
        self.release(inner.ino, 1);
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
        match self.find(top, name)?.ok_or(Errno::ENOENT)? {
            record if record.snapshot => Ok((self.load(top, record)?, rest)),
            record => self.with(top, record, |live, stat| live.locate(stat.ino, rest)),
        }
    }

    /// `wanted`, or if that is taken, `wanted.N` with the number after one that is.
    fn free_name(&mut self, dir: Ino, wanted: &[u8]) -> Result<Vec<u8>> {
        let name = |number| numbered(wanted, number);
        let mut taken = 0;
        let mut free = 0;
        while self.find(dir, &name(free))?.is_some() {
            taken = free;
            free = 2 * free + 1;
        }
        while taken + 1 < free {
            let middle = taken.midpoint(free);
            *(if self.find(dir, &name(middle))?.is_some() { &mut taken } else { &mut free }) =
                middle;
        }
        Ok(name(free))
    }

    /// `folders`, with a number after each name that a snapshot has taken.
    fn free_way(&mut self, dir: Ino, folders: &[&[u8]]) -> Result<Vec<Vec<u8>>> {
        let [wanted, rest @ ..] = folders else { return Ok(Vec::new()) };
        let mut number = 0;
        let below = loop {
            match self.find(dir, &numbered(wanted, number))? {
                Some(record) if record.snapshot => number += 1,
                Some(record) => {
                    break self.with(dir, record, |live, at| live.free_way(at.ino, rest))?;
                }
                None => break rest.iter().map(|name| name.to_vec()).collect(),
            }
        };
        Ok([vec![numbered(wanted, number)], below].concat())
    }

    /// Records `item` as a snapshot at `names` below `top`, and pins its epoch. A name that is taken
    /// gets a number when `numbered`. `job` is the `/active` to queue with it.
    pub fn record_past(
        &mut self,
        top: Ino,
        names: &[&[u8]],
        numbered: bool,
        item: &Item,
        job: Option<&Item>,
    ) -> Result<Taken> {
        let (wanted, folders) = names.split_last().ok_or(Errno::EINVAL)?;
        let free = numbered.then(|| self.free_way(top, folders)).transpose()?;
        let free: Option<Vec<&[u8]>> =
            free.as_ref().map(|way| way.iter().map(Vec::as_slice).collect());
        let folders = free.as_deref().unwrap_or(folders);
        let claim = if top == top::ARCHIVE { Claim::Archive } else { Claim::Tidy };
        self.in_folder(top, folders, Some(claim), &mut |live, dir| {
            let name = live.free_name(dir, wanted)?;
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
            live.finish(edit, claim)?;
            live.new_qid();
            let epochs = [Some(item), job]
                .into_iter()
                .flatten()
                .filter_map(|item| Info::of(&item.record).epoch);
            epochs.for_each(|epoch| live.source.disk.pin(epoch));
            live.notices.push(Notice::Name(dir, name.clone()));
            let start = [b"", top::NAMES[top::index(top)].as_bytes()];
            Ok(Taken { path: [&start, folders, &[&name]].concat().join(&b'/'), qid })
        })
    }

    /// Removes `past`, or puts `successor` in its place, and takes its job out of the queue. Its epochs are
    /// unpinned once that is durable. False if it was gone already.
    pub fn replace_past(&mut self, past: &Past, successor: Option<&Item>) -> Result<bool> {
        let names = past.names();
        let name = &past.item.record.name;
        let replaced =
            self.in_folder(past.top, &names[..names.len() - 1], None, &mut |live, dir| {
                let old = live
                    .find(dir, name)?
                    .filter(|record| record.qid == past.qid())
                    .ok_or(Errno::ENOENT)?;
                let job = live.find(top::QUEUE, &past.qid().table_name())?;
                let mut edit = Edit::default();
                match successor {
                    Some(item) => edit.put(dir, Some(old.slot()), item.clone(), None),
                    None => {
                        edit.remove(dir, old.slot());
                        live.note_names(&mut edit, dir, Some(&old), None)?;
                        live.notices.push(Notice::Name(dir, name.clone()));
                    }
                }
                if let Some(job) = job.as_ref().filter(|_| past.top == top::ARCHIVE) {
                    edit.remove(top::QUEUE, job.slot());
                    live.note_names(&mut edit, top::QUEUE, Some(job), None)?;
                }
                if successor.is_some_and(|item| item.record.special_names() != old.special_names())
                {
                    // What is kept out of archives could be seen in this one until now.
                    live.notices.push(Notice::Name(dir, name.clone()));
                }
                live.finish(edit, Claim::Upkeep)?;
                let epochs = [Some(old), job]
                    .into_iter()
                    .flatten()
                    .filter_map(|record| Info::of(&record).epoch);
                epochs.for_each(|epoch| live.source.disk.unpin(epoch, true));
                Ok(())
            });
        match replaced {
            Err(Error::Errno(Errno::ENOENT)) => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// `/active` as it was when the archive with this qid was asked for.
    pub fn queued(&mut self, qid: Qid) -> Result<Option<Item>> {
        self.find(top::QUEUE, &qid.table_name())?
            .map(|record| self.load(top::QUEUE, record))
            .transpose()
    }

    /// `/active` as a tree of its own, in an epoch that this ends. The caller unpins it.
    pub fn freeze(&mut self) -> Result<(Item, Epoch)> {
        let mut item = self.item(top::ACTIVE)?;
        item.set_links(Some(self.folder(top::LINKS)?.dir));
        item.record.tree = true;
        let epoch = self.source.disk.freeze()?;
        self.next_round();
        Ok((item, epoch))
    }
}
