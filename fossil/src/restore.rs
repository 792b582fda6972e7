//! Copying into `/active`: restoring from the past, and giving a file from Venti the disk's block size.
//!
//! What is in Venti is pointed to, not copied. Local blocks are copied, as each has one parent. The copy
//! is built among the orphans, so that it appears at once or not at all.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use vacfs::format::context::hash_qid;
use vacfs::format::record::QidSpace;
use vacfs::format::{Dir, DirContext, Item, Kind, Qid, Record, Xattrs};
use vacfs::volume::Ino;
use ventistore::entry::Entry;
use ventistore::{Score, tree};

use crate::disk::{Priority, is_local};
use crate::engine::Engine;
use crate::error::{Errno, Error, Result};
use crate::frozen::Frozen;
use crate::live::{Times, top};
use crate::path::{names, split};
use crate::reclaim::Reclaimer;
use crate::snapshots;

/// How many blocks' worth of a file is copied under one hold of the lock.
const PIECE: u64 = 64;

/// What a restore did.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Restored {
    /// Where the file or tree is now.
    pub path: Vec<u8>,
    /// The snapshot that holds what was overwritten.
    pub snapshot: Option<Vec<u8>>,
    /// How many directories came back empty, because they are kept out of archives.
    pub unarchived: u64,
}

/// A look-up that is forgotten when this is dropped.
struct InodeRef<'a>(&'a Engine, Ino);

impl Drop for InodeRef<'_> {
    fn drop(&mut self) {
        self.0.forget(self.1, 1);
    }
}

#[derive(Default)]
struct Copies<'a> {
    /// Of hard-linked files, by their keys in the tree that they come from.
    linked: HashMap<Qid, InodeRef<'a>>,
    unarchived: u64,
}

pub struct Restorer<'a> {
    pub engine: &'a Engine,
    pub reclaimer: &'a Reclaimer,
}

impl Restorer<'_> {
    /// Rewrites the content of a file from Venti with the disk's block size.
    pub fn reblock(&self, ino: Ino) -> Result<()> {
        let old = self.engine.access(|live| live.item(ino))?.data();
        let record = Record::new(b"", Kind::File, 0, 0, 0, self.engine.clock.now());
        let blank = Item::file(record, Entry::empty(false, self.engine.disk().block_size()));
        let copy = self.add_copy(None, blank, &Xattrs::default())?;
        self.copy_content(&old, copy.1)?;
        self.reclaimer.with_room(|live| live.adopt_content(ino, &old, copy.1))
    }

    /// Fills the empty file `to` with the bytes of `from`.
    fn copy_content(&self, from: &Entry, to: Ino) -> Result<()> {
        let blocks = &*self.engine.source;
        let dsize = u64::from(from.dsize);
        let native = self.engine.lock().native(from);
        self.reclaimer.with_room(|live| {
            live.with_content(to, Priority::Write, Times::Keep, |content| content.extend(from.size))
        })?;
        let mut next = 0;
        let piece = (PIECE * self.engine.disk().block_size() as u64).div_ceil(dsize);
        while let Some(first) = tree::next_data(blocks, from, next)? {
            next = from.leaves().min(first + piece);
            let mut scores = tree::leaf_scores(blocks, from, first..next)?;
            let mut scored = Vec::new();
            for (leaf, score) in
                (first..).zip(&mut scores).filter(|(_, s)| native && !is_local(**s) && !s.is_zero())
            {
                scored.push((leaf, std::mem::replace(score, Score::ZERO)));
            }
            let bytes = tree::assemble(
                blocks,
                from,
                &scores,
                first * dsize,
                ((next - first) * dsize) as usize,
            )?;
            self.reclaimer.with_room(|live| {
                live.with_content(to, Priority::Write, Times::Keep, |content| {
                    content.write(first * dsize, &bytes)?;
                    scored.iter().try_for_each(|&(leaf, score)| content.set_leaf_score(leaf, score))
                })
            })?;
        }
        Ok(())
    }

    fn add_copy(&self, dir: Option<Ino>, item: Item, xattrs: &Xattrs) -> Result<InodeRef<'_>> {
        Ok(InodeRef(
            self.engine,
            self.reclaimer
                .with_room(|live| live.orphans().add_copy(dir, item.clone(), xattrs))?
                .ino,
        ))
    }

    /// `item` as a new file of `/active`: `empty`, or with the streams that it has.
    fn blank(&self, item: &Item, empty: bool) -> Item {
        let block_size = self.engine.disk().block_size();
        let ctime = self.engine.clock.now();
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
                let offset = hash_qid(self.engine.lock().new_qid());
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
        context: &DirContext,
        dir: Option<Ino>,
        copies: &mut Copies<'a>,
    ) -> Result<InodeRef<'a>> {
        let blocks = &*self.engine.source;
        let own = &item.streams[..2];
        let by_hand = item.record.special_below > 0
            || own.iter().flatten().any(|stream| is_local(stream.score));
        copies.unarchived += u64::from(item.record.no_archive && !by_hand && item.data().size == 0);
        let copy = self.add_copy(dir, self.blank(item, by_hand), &item.xattrs(blocks)?)?;
        if by_hand && !item.record.is_dir() {
            self.copy_content(&item.data(), copy.1)?;
        } else if by_hand {
            for record in self.engine.reader.index(&context.dir)?.records(blocks, &context.dir) {
                let record = record?;
                let key = record.linked.then(|| context.key(&record));
                if let Some(first) = key.and_then(|key| copies.linked.get(&key)) {
                    self.engine.forget(
                        self.reclaimer
                            .with_room(|live| {
                                live.link(first.1, copy.1, &record.name, Times::Keep)
                            })?
                            .ino,
                        1,
                    );
                    continue;
                }
                let child = self.engine.reader.load(context, record)?;
                let inside = if child.record.is_dir() { context.enter(&child)? } else { *context };
                let held = crate::deeper(|| self.copy(&child, &inside, Some(copy.1), copies))?;
                copies.linked.extend(key.zip(Some(held)));
            }
        }
        Ok(copy)
    }

    /// What `names` lead to from `dir`, if it exists.
    fn find_live<'a>(&'a self, dir: Ino, names: &[&[u8]]) -> Result<Option<InodeRef<'a>>> {
        self.engine.lock().inodes.hold(dir);
        let mut at = InodeRef(self.engine, dir);
        for name in names {
            let found = self.engine.access(|live| {
                live.find(at.1, name)?.map(|record| live.look_up(at.1, record)).transpose()
            })?;
            let Some(stat) = found else { return Ok(None) };
            at = InodeRef(self.engine, stat.ino);
        }
        Ok(Some(at))
    }

    /// The directory of `/active` at `way`. Those that are missing are made like the ones that the
    /// restored file had above it.
    fn make_parents(&self, way: &[&[u8]], frozen: &Frozen) -> Result<InodeRef<'_>> {
        let mut dir = InodeRef(self.engine, top::ACTIVE);
        let inside = names(&frozen.inside);
        for (at, name) in way.iter().enumerate() {
            if self.find_live(dir.1, &[name])?.is_none() {
                let model = &inside[..inside.len().saturating_sub(way.len() - at)];
                let model = self.engine.reader.walk(&frozen.top, &model.join(&b'/'))?.0;
                let made = self.add_copy(
                    None,
                    self.blank(&model, true),
                    &model.xattrs(&*self.engine.source)?,
                )?;
                self.reclaimer.with_room(|live| match live.find(dir.1, name)? {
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
        self.engine.may_write()?;
        let frozen = Frozen::new(self.engine, from)?;
        if frozen.info.is_none() {
            return Err(Error::invalid(
                "restore takes a path in /snapshot or /archive; `fossil history` lists them",
            ));
        }
        let (item, context) = frozen.open(from)?;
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
        let copy = self.copy(&item, &context, None, &mut copies).map_err(|error| error.at(from))?;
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
                if force
                    && item.record.is_dir()
                    && self.engine.access(|live| live.stat(old.1))?.kind == Kind::Directory =>
            {
                self.reclaimer.with_room(|live| {
                    snapshots::snap_within(self.engine, live, &mut snapshot)?;
                    live.orphans().swap_contents(copy.1, old.1)
                })
            }
            (_, Some((name, above))) => self.make_parents(above, &frozen).and_then(|dir| {
                self.reclaimer.with_room(|live| {
                    match live.find(dir.1, name)? {
                        Some(_) if force => {
                            snapshots::snap_within(self.engine, live, &mut snapshot)?
                        }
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
        self.engine.reap_and_commit()?;
        let path = [&[&b"/active"[..]], &way[..]].concat().join(&b'/');
        Ok(Restored { path, snapshot: snapshot.map(|taken| taken.path), unarchived })
    }
}
