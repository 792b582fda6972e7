//! Copying into `/active`: restoring from the past, and giving a file from Venti the disk's block size.
//!
//! What is in Venti is pointed to, not copied. Local blocks are copied, as each has one parent. The copy
//! is built among the orphans, so that it appears at once or not at all.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use vacfs::error::{Errno, Error, Result};
use vacfs::format::context::hash_qid;
use vacfs::format::record::QidSpace;
use vacfs::format::{Dir, DirContext, Item, Kind, Qid, Record, Xattrs};
use vacfs::volume::{Ino, Volume};
use ventistore::entry::Entry;
use ventistore::{Score, tree};

use super::Fs;
use super::past::{Frozen, names, split};
use crate::disk::{Claim, is_local};
use crate::live::top;

/// How many blocks' worth of a file is copied under one hold of the lock.
const PIECE: u64 = 64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Restored {
    pub path: Vec<u8>,
    /// The snapshot that holds what was overwritten.
    pub snapshot: Option<Vec<u8>>,
    /// How many directories came back empty, because they are kept out of archives.
    pub unarchived: u64,
}

/// A look-up that is forgotten when this is dropped.
struct Held<'a>(&'a Fs, Ino);

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.0.forget(self.1, 1);
    }
}

#[derive(Default)]
struct Copies<'a> {
    /// Of hard-linked files, by their keys in the tree that they come from.
    linked: HashMap<Qid, Held<'a>>,
    unarchived: u64,
}

impl Fs {
    /// Fills the empty file `to` with the bytes of `from`.
    fn pour(&self, from: &Entry, to: Ino) -> Result<()> {
        let blocks = &*self.source;
        let dsize = u64::from(from.dsize);
        let native = self.live.lock().native(from);
        self.with_room(|live| {
            live.with_content(to, Claim::Grow, false, |content| content.extend(from.size))
        })?;
        let mut next = 0;
        let piece = (PIECE * self.disk().block_size() as u64).div_ceil(dsize);
        while let Some(first) = tree::next_data(blocks, from, next)? {
            next = from.leaves().min(first + piece);
            let mut scores = tree::leaf_scores(blocks, from, first..next)?;
            let mut grafts = Vec::new();
            for (leaf, score) in
                (first..).zip(&mut scores).filter(|(_, s)| native && !is_local(**s) && !s.is_zero())
            {
                grafts.push((leaf, std::mem::replace(score, Score::ZERO)));
            }
            let bytes = tree::assemble(
                blocks,
                from,
                &scores,
                first * dsize,
                ((next - first) * dsize) as usize,
            )?;
            self.with_room(|live| {
                live.with_content(to, Claim::Grow, false, |content| {
                    content.write(first * dsize, &bytes)?;
                    grafts.iter().try_for_each(|&(leaf, score)| content.graft(leaf, score))
                })
            })?;
        }
        Ok(())
    }

    fn add_copy(&self, dir: Option<Ino>, item: Item, xattrs: &Xattrs) -> Result<Held<'_>> {
        Ok(Held(self, self.with_room(|live| live.add_copy(dir, item.clone(), xattrs))?.ino))
    }

    pub(super) fn reblock(&self, ino: Ino) -> Result<()> {
        let item = self.attempt(|live| live.item(ino))?;
        let blocks = &*self.source;
        if let Ok(old) = item.dir() {
            let index = self.reader.index(&old)?;
            let load = |record: Result<Record>| Item::load(blocks, &old.entries, record?);
            let children = index.records(blocks, &old).map(load).collect::<Result<Vec<_>>>()?;
            return self.upkeep(|live| live.rewrite_directory(ino, &old, &children));
        }
        let record = Record::new(b"", Kind::File, 0, 0, 0, self.clock.now());
        let blank = Item::file(record, Entry::empty(false, self.disk().block_size()));
        let copy = self.add_copy(None, blank, &Xattrs::default())?;
        self.pour(&item.data(), copy.1)?;
        self.with_room(|live| live.adopt_content(ino, &item.data(), copy.1))
    }

    /// `item` as a new file of `/active`: `empty`, or with the streams that it has.
    fn blank(&self, item: &Item, empty: bool) -> Item {
        let block_size = self.disk().block_size();
        let ctime = self.clock.now();
        let mut record = Record {
            ctime,
            linked: false,
            snapshot: false,
            tree: false,
            qid_space: None,
            ..item.record.clone()
        };
        record.sections.clear();
        match item.dir() {
            Ok(_) if empty => Item::directory(
                Record { nlink: 2, special_below: 0, ..record },
                Dir::empty(block_size),
            ),
            Ok(dir) => {
                // The original may be in `/active` too, so the files below get numbers of their own.
                let offset = hash_qid(self.live.lock().new_qid());
                Item::directory(
                    Record { qid_space: Some(QidSpace { offset, max: 0 }), ..record },
                    dir,
                )
            }
            Err(_) if empty => Item::file(
                Record { nlink: 1, leaves: Some(0), ..record },
                Entry::empty(false, block_size),
            ),
            Err(_) => Item::file(Record { nlink: 1, ..record }, item.data()),
        }
    }

    /// Copies `item` into `dir`, or stages it. `place` is inside it, if it is a directory.
    fn copy<'a>(
        &'a self,
        item: &Item,
        place: &DirContext,
        dir: Option<Ino>,
        copies: &mut Copies<'a>,
    ) -> Result<Held<'a>> {
        let blocks = &*self.source;
        let own = &item.streams[..2];
        let by_hand = item.record.special_below > 0
            || own.iter().flatten().any(|stream| is_local(stream.score));
        copies.unarchived += u64::from(item.record.no_archive && !by_hand && item.data().size == 0);
        let copy = self.add_copy(dir, self.blank(item, by_hand), &item.xattrs(blocks)?)?;
        if by_hand && !item.record.is_dir() {
            self.pour(&item.data(), copy.1)?;
        } else if by_hand {
            for record in self.reader.index(&place.dir)?.records(blocks, &place.dir) {
                let record = record?;
                let key = record.linked.then(|| place.key(&record));
                if let Some(first) = key.and_then(|key| copies.linked.get(&key)) {
                    self.forget(
                        self.with_room(|live| live.link(first.1, copy.1, &record.name, false))?.ino,
                        1,
                    );
                    continue;
                }
                let child = self.reader.load(place, record)?;
                let inside = if child.record.is_dir() { place.enter(&child)? } else { *place };
                let held = crate::deeper(|| self.copy(&child, &inside, Some(copy.1), copies))?;
                copies.linked.extend(key.zip(Some(held)));
            }
        }
        Ok(copy)
    }

    /// What `names` lead to from `dir`, if it exists.
    fn find_live<'a>(&'a self, dir: Ino, names: &[&[u8]]) -> Result<Option<Held<'a>>> {
        self.live.lock().hold(dir);
        let mut at = Held(self, dir);
        for name in names {
            let Some(stat) = self.lookup(at.1, name)? else { return Ok(None) };
            at = Held(self, stat.ino);
        }
        Ok(Some(at))
    }

    /// The directory of `/active` at `way`. Those that are missing are made like the ones that the
    /// restored file had above it.
    fn make_way(&self, way: &[&[u8]], frozen: &Frozen) -> Result<Held<'_>> {
        let mut dir = Held(self, top::ACTIVE);
        let inside = names(&frozen.inside);
        for (at, name) in way.iter().enumerate() {
            if self.find_live(dir.1, &[name])?.is_none() {
                let model = &inside[..inside.len().saturating_sub(way.len() - at)];
                let model = self.reader.walk(&frozen.top, &model.join(&b'/'))?.0;
                let made =
                    self.add_copy(None, self.blank(&model, true), &model.xattrs(&*self.source)?)?;
                self.with_room(|live| match live.find(dir.1, name)? {
                    Some(_) => Ok(()),
                    None => live.publish(made.1, dir.1, name),
                })?;
            }
            dir = self.find_live(dir.1, &[name])?.ok_or(Errno::ENOENT)?;
        }
        Ok(dir)
    }

    /// Puts a file or tree from the past into `/active`, durably. Paths are from the mount's root.
    pub fn restore(&self, from: &[u8], to: Option<&[u8]>, force: bool) -> Result<Restored> {
        self.may_write()?;
        let frozen = self.freeze(from)?;
        if frozen.info.is_none() {
            return Err(Error::invalid(
                "restore takes a path in /snapshot or /archive; `fossil history` lists them",
            ));
        }
        let (item, place) = self.open_frozen(&frozen, from)?;
        let path = to.map_or_else(|| [&b"/active/"[..], &frozen.origin()].concat(), <[u8]>::to_vec);
        let (top, way) = split(&path)?;
        let shown = String::from_utf8_lossy(&path);
        if top != top::ACTIVE || way.is_empty() && !item.record.is_dir() {
            return Err(Error::invalid(format!(
                "cannot restore to {shown}: give a path below /active"
            )));
        }
        let exists = || {
            Error::invalid(format!("{shown} exists; give another place, or --force to replace it"))
        };
        let there = || self.find_live(top::ACTIVE, &way).map_err(|error| error.at(&path));
        if !force && there()?.is_some() {
            return Err(exists());
        }

        let mut copies = Copies::default();
        let copy = self.copy(&item, &place, None, &mut copies).map_err(|error| error.at(from))?;
        let Copies { linked, unarchived } = copies;
        drop(linked);
        let unarchived = if split(from)?.0 == top::ARCHIVE { unarchived } else { 0 };
        if item.record.no_archive && unarchived > 0 && force {
            let from = String::from_utf8_lossy(from);
            return Err(Error::invalid(format!(
                "{from} is empty because of user.fossil.noarchive; restore it from a snapshot"
            )));
        }
        // The snapshot and the swap share one hold of the lock, so that no write falls between them.
        let mut snapshot = None;
        match (there()?, way.split_last()) {
            (Some(old), _)
                if force && item.record.is_dir() && self.stat(old.1)?.kind == Kind::Directory =>
            {
                self.with_room(|live| {
                    self.snap_within(live, &mut snapshot)?;
                    live.swap_contents(copy.1, old.1)
                })
            }
            (_, Some((name, above))) => self.make_way(above, &frozen).and_then(|dir| {
                self.with_room(|live| {
                    match live.find(dir.1, name)? {
                        Some(_) if force => self.snap_within(live, &mut snapshot)?,
                        Some(_) => return Err(exists()),
                        None => {}
                    }
                    live.publish(copy.1, dir.1, name)
                })
            }),
            (_, None) => Err(exists()),
        }
        .map_err(|error| error.at(&path))?;
        drop(copy);
        self.settle()?;
        let path = [&[&b"/active"[..]], &way[..]].concat().join(&b'/');
        Ok(Restored { path, snapshot: snapshot.map(|taken| taken.path), unarchived })
    }
}
