//! Building a copy of a frozen file or tree among the orphans, from where it can be put into `/active` at once.
//!
//! Little is really copied. What is in Venti is pointed to. A local block of file data that only snapshots hold
//! is reopened. Only one that is still in `/active` must be copied, as each block has one parent there.

use hashbrown::{HashMap, HashSet};
use vacfs::format::context::hash_qid;
use vacfs::format::record::QidSpace;
use vacfs::format::{Dir, Item, Kind, Qid, Record, Xattrs};
use vacfs::volume::Ino;
use ventistore::Score;
use ventistore::entry::{Entry, MAX_SIZE};
use ventistore::tree::{self, Blocks};

use crate::access::Access;
use crate::disk::{Priority, Ptr, is_local};
use crate::engine::{Engine, InodeRef};
use crate::error::{Error, Result};
use crate::live::{Content, Live, Times};
use crate::reclaim::{Effort, Reclaimer};
use crate::rights::{Caller, User, is_unprivileged};
use crate::walk::{Located, Next, blocks_of};

/// How many leaves are put into a file under one hold of the lock.
const PIECE: usize = 64;
/// About what one name takes in its directory.
const NAME_BYTES: u64 = 256;

/// What becomes of blocks that are both on the disk and in Venti.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Archived {
    /// The copy has them on the disk too, so it can be read without Venti.
    KeepLocal,
    /// The copy points to Venti, which takes no room.
    PointTo,
}

/// Whose a copy is.
#[derive(Clone, Copy)]
pub enum Owners<'a> {
    /// The original's. It is from this file system, so its directories can be pointed to as they are.
    Original,
    /// The original's. It is from elsewhere, so its directories are checked and written anew.
    Foreign,
    /// This user's, without all that takes privileges.
    User(&'a User),
}

impl Owners<'_> {
    /// `item` with the owners and permissions of its copy.
    pub fn apply(self, item: &Item) -> Item {
        let mut item = item.clone();
        if let Owners::User(user) = self {
            user.adopt(&mut item.record);
        }
        item
    }

    /// The extended attributes of a copy of `item` that `caller` makes.
    pub fn xattrs(self, engine: &Engine, caller: &Caller, item: &Item) -> Result<Xattrs> {
        let mut xattrs = caller.xattrs(engine, item)?;
        xattrs.0.retain(|name, _| !matches!(self, Owners::User(_)) || is_unprivileged(name));
        Ok(xattrs)
    }
}

/// What a copy will take.
#[derive(Default)]
pub struct Cost {
    blocks: u64,
    names: u64,
    /// The keys of the hard-linked files in it.
    pub links: HashSet<Qid>,
}

impl Cost {
    pub fn blocks(&self, block_size: usize) -> u64 {
        self.blocks + (self.names * NAME_BYTES).div_ceil(block_size as u64)
    }

    /// Counts blocks of `/active` that will be copied on write.
    pub fn add_blocks(&mut self, blocks: u64) {
        self.blocks += blocks;
    }
}

pub struct Copier<'a> {
    engine: &'a Engine,
    reclaimer: &'a Reclaimer,
    effort: Effort,
    archived: Archived,
    owners: Owners<'a>,
    /// The copies of hard-linked files, by the tree that they come from and their keys in it.
    linked: HashMap<(u64, Qid), InodeRef<'a>>,
}

impl<'a> Copier<'a> {
    pub fn new(
        engine: &'a Engine,
        reclaimer: &'a Reclaimer,
        effort: Effort,
        archived: Archived,
    ) -> Copier<'a> {
        Copier {
            engine,
            reclaimer,
            effort,
            archived,
            owners: Owners::Original,
            linked: HashMap::new(),
        }
    }

    pub fn with_owners(self, owners: Owners<'a>) -> Copier<'a> {
        Copier { owners, ..self }
    }

    /// Rewrites the content of a file from Venti with the disk's block size.
    pub fn reblock(engine: &Engine, reclaimer: &Reclaimer, effort: Effort, ino: Ino) -> Result<()> {
        let copier = Copier::new(engine, reclaimer, effort, Archived::KeepLocal);
        let old = engine.access(|live| live.item(ino))?.data();
        let copy = copier.add(None, copier.empty(b"", Kind::File), &Xattrs::default())?;
        copier.copy_bytes(&old, copy.ino)?;
        copier.with_room(|live| live.adopt_content(ino, &old, copy.ino))
    }

    fn with_room<T>(&self, call: impl FnMut(&mut Live) -> Result<T>) -> Result<T> {
        self.reclaimer.with_room(self.effort, call)
    }

    fn with_content(
        &self,
        ino: Ino,
        mut change: impl FnMut(&mut Content) -> Result<()>,
    ) -> Result<()> {
        self.with_room(|live| live.with_content(ino, Priority::Write, Times::Keep, &mut change))
    }

    /// The score that the copy can have in place of a pointer. `None` if it needs a local block.
    fn score_for(&self, pointer: Score) -> Option<Score> {
        let disk = self.engine.disk();
        match self.archived {
            Archived::KeepLocal => Some(disk.resolve(pointer)).filter(|&score| !is_local(score)),
            Archived::PointTo => disk.score_of(pointer),
        }
    }

    /// The streams of `item` as they are in Venti, if the copy can simply point to those.
    fn in_venti(&self, item: &Item) -> Option<Item> {
        if item.record.is_dir() && !matches!(self.owners, Owners::Original) {
            return None;
        }
        let mut streams = Item { record: item.record.clone(), streams: Default::default() };
        for (at, stream) in item.streams[..2].iter().enumerate() {
            let Some(stream) = stream else { continue };
            streams.streams[at] = Some(Entry { score: self.score_for(stream.score)?, ..*stream });
        }
        // Hard links must be made anew, so the directories above them are gone through.
        (item.record.special_below == 0).then_some(streams)
    }

    /// Adds to `cost` what [`Copier::copy`] will take.
    pub fn estimate(&self, original: &Located, cost: &mut Cost) -> Result<()> {
        let block_size = self.engine.disk().block_size();
        let disk_blocks = self.engine.disk().usage().blocks;
        let walked = original.walk(self.engine, b"", &mut |visit| {
            let item = visit.item;
            cost.names += 1;
            if item.record.kind.is_device() && matches!(self.owners, Owners::User(_)) {
                let name = String::from_utf8_lossy(&item.record.name);
                return Err(Error::invalid(format!(
                    "{name} is a device, which only root can restore"
                )));
            }
            // An archive of a few blocks can have any number of names.
            if cost.blocks(block_size) > 16 * disk_blocks {
                return Ok(Next::Stop);
            }
            if visit.link.is_some_and(|key| !cost.links.insert(key)) {
                return Ok(Next::Skip);
            }
            cost.blocks += item.streams[2].map_or(0, |xattrs| xattrs.leaves() + 1);
            let data = item.data();
            cost.blocks += match self.in_venti(item) {
                Some(_) => return Ok(Next::Skip),
                None if item.record.is_dir() => 2,
                None if self.engine.lock().native(&data) => {
                    self.tree_cost(&data, data.depth, data.score)?
                }
                None => blocks_of(item, block_size),
            };
            Ok(Next::Enter)
        });
        walked.map(drop)
    }

    fn tree_cost(&self, entry: &Entry, level: u8, pointer: Score) -> Result<u64> {
        match Ptr::of(pointer).filter(|_| self.score_for(pointer).is_none()) {
            None => Ok(0),
            Some(ptr) if level == 0 => Ok(u64::from(!self.engine.disk().can_reopen(ptr))),
            Some(_) => {
                let block = tree::block(&*self.engine.source, entry, level, pointer)?;
                let below = tree::children(entry, &block)
                    .map(|child| self.tree_cost(entry, level - 1, child));
                Ok(1 + below.sum::<Result<u64>>()?)
            }
        }
    }

    /// Adds to `cost` what [`Copier::copy_leaves`] will take, and the swap of those leaves.
    pub fn estimate_leaves(&self, from: &Entry, leaves: &[u64], cost: &mut Cost) -> Result<()> {
        cost.names += 1;
        for group in leaves.chunk_by(|a, b| a / from.fanout() == b / from.fanout()) {
            cost.blocks += 3 * u64::from(from.depth.max(1));
            for &leaf in group {
                cost.blocks +=
                    self.tree_cost(from, 0, tree::pointer(&*self.engine.source, from, 0, leaf)?)?;
            }
        }
        Ok(())
    }

    /// A new file or directory with nothing in it.
    pub fn empty(&self, name: &[u8], kind: Kind) -> Item {
        let record = Record::new(name, kind, 0, 0, 0, self.engine.clock.now());
        let block_size = self.engine.disk().block_size();
        if kind == Kind::Directory {
            Item::directory(record, Dir::empty(block_size))
        } else {
            Item::file(record, Entry::empty(false, block_size))
        }
    }

    /// Adds `item` to the staged directory `dir`, or else as a staged orphan.
    pub fn add(&self, dir: Option<Ino>, item: Item, xattrs: &Xattrs) -> Result<InodeRef<'a>> {
        let stat = self.with_room(|live| live.orphans().add_copy(dir, item.clone(), xattrs))?;
        Ok(InodeRef::adopt(self.engine, stat.ino))
    }

    /// The record of `item`, for a new file of `/active`.
    fn new_record(&self, item: &Item) -> Record {
        Record {
            ctime: self.engine.clock.now(),
            linked: false,
            snapshot: false,
            tree: false,
            qid_space: None,
            sections: Vec::new(),
            nlink: if item.record.is_dir() { item.record.nlink } else { 1 },
            ..self.owners.apply(item).record
        }
    }

    /// A new file or directory like `item`, with nothing in it.
    pub fn blank(&self, item: &Item) -> Item {
        let empty = self.empty(b"", item.record.kind);
        let Record { nlink, leaves, .. } = empty.record;
        Item {
            record: Record { nlink, leaves, special_below: 0, ..self.new_record(item) },
            ..empty
        }
    }

    /// Copies `original` under `name` into the staged directory `dir`, or else as a staged orphan.
    pub fn copy(
        &mut self,
        original: &Located,
        dir: Option<Ino>,
        name: &[u8],
    ) -> Result<InodeRef<'a>> {
        let engine = self.engine;
        let item = &original.item;
        let key = original.link().filter(|_| dir.is_some()).map(|key| (original.context.tree, key));
        if let (Some(first), Some(dir)) = (key.and_then(|key| self.linked.get(&key)), dir) {
            let stat = self.with_room(|live| live.link(first.ino, dir, name, Times::Keep))?;
            return Ok(InodeRef::adopt(engine, stat.ino));
        }
        let in_venti = self.in_venti(item);
        let by_hand = in_venti.is_none();
        let native = engine.lock().native(&item.data());
        let mut new = match in_venti {
            Some(streams) => Item { record: self.new_record(item), ..streams },
            None => self.blank(item),
        };
        new.record.name = name.to_vec();
        if !by_hand && item.record.is_dir() {
            // The original may be in `/active` too, so the files below get numbers of their own.
            new.record.qid_space =
                Some(QidSpace { offset: hash_qid(engine.lock().new_qid()), max: 0 });
        } else if native {
            new.record.leaves = item.record.leaves;
        }
        let copy = self.add(dir, new, &self.owners.xattrs(engine, &Caller::Owner, item)?)?;
        let data = item.data();
        if by_hand && item.record.is_dir() {
            let context = &original.context;
            for record in engine.reader.index(&context.dir)?.records(&*engine.source, &context.dir)
            {
                let child = Located::load(engine, context, record?)?;
                crate::deeper(|| self.copy(&child, Some(copy.ino), &child.item.record.name))?;
            }
        } else if by_hand && native {
            self.shape_like(&data, copy.ino)?;
            self.copy_tree(&data, data.depth, &[(0, data.score)], copy.ino)?;
        } else if by_hand {
            self.copy_bytes(&data, copy.ino)?;
        }
        if let Some(key) = key {
            engine.lock().inodes.hold(copy.ino);
            self.linked.insert(key, InodeRef::adopt(engine, copy.ino));
        }
        Ok(copy)
    }

    /// Makes a file under `name` in the staged directory `dir` that has some `leaves` of `from`, and holes otherwise.
    pub fn copy_leaves(
        &self,
        from: &Entry,
        leaves: &[u64],
        dir: Ino,
        name: &[u8],
    ) -> Result<InodeRef<'a>> {
        let copy = self.add(Some(dir), self.empty(name, Kind::File), &Xattrs::default())?;
        let end = leaves
            .last()
            .map_or(0, |last| (last + 1).saturating_mul(from.dsize.into()).min(MAX_SIZE));
        self.shape_like(&Entry { size: from.size.max(end), ..*from }, copy.ino)?;
        for leaves in leaves.chunks(PIECE) {
            let pointer =
                |&leaf: &u64| Ok((leaf, tree::pointer(&*self.engine.source, from, 0, leaf)?));
            self.copy_tree(
                from,
                0,
                &leaves.iter().map(pointer).collect::<Result<Vec<_>>>()?,
                copy.ino,
            )?;
        }
        Ok(copy)
    }

    fn shape_like(&self, from: &Entry, to: Ino) -> Result<()> {
        self.with_content(to, |content| {
            content.extend(from.size).and_then(|()| content.deepen(from.depth))
        })
    }

    /// Puts blocks of `from` at `level`, each given by its first leaf and its pointer, into holes of the file `to`.
    fn copy_tree(&self, from: &Entry, level: u8, blocks: &[(u64, Score)], to: Ino) -> Result<()> {
        let source = &*self.engine.source;
        let dsize = usize::from(from.dsize);
        for piece in blocks.chunks(PIECE) {
            let mut scored = Vec::new();
            let mut local = Vec::new();
            for &(leaf, pointer) in piece {
                match self.score_for(pointer) {
                    Some(score) => scored.extend((!score.is_zero()).then_some((leaf, score))),
                    None => local.extend(Ptr::of(pointer).map(|ptr| (leaf, ptr))),
                }
            }
            // Leaves that will be reopened are read too. A damaged one must fail the restore, and not replace
            // a sound file.
            let pointers: Vec<Score> =
                local.iter().filter(|_| level == 0).map(|(_, ptr)| ptr.score()).collect();
            let mut bytes = vec![0; pointers.len() * dsize];
            Access::Copy.scope(|| source.fill(&pointers, dsize, &mut bytes))?;
            if scored.len() + pointers.len() > 0 {
                self.with_content(to, |content| {
                    for &(leaf, score) in &scored {
                        content.put_score(level, leaf, score)?;
                    }
                    for (&(leaf, ptr), bytes) in local.iter().zip(bytes.chunks(dsize)) {
                        content.put_original(leaf, ptr, bytes)?;
                    }
                    Ok(())
                })?;
            }
            for (first, ptr) in local.into_iter().filter(|_| level > 0) {
                let block = tree::block(source, from, level, ptr.score())?;
                let start =
                    |index: u64| first.saturating_add(index.saturating_mul(from.span(level - 1)));
                let below = (0..)
                    .map(start)
                    .zip(tree::children(from, &block))
                    .filter(|(_, child)| !child.is_zero());
                self.copy_tree(from, level - 1, &below.collect::<Vec<_>>(), to)?;
            }
        }
        Ok(())
    }

    /// Fills the empty file `to` with the bytes of `from`, whose blocks have another size.
    fn copy_bytes(&self, from: &Entry, to: Ino) -> Result<()> {
        let source = &*self.engine.source;
        let dsize = u64::from(from.dsize);
        let piece = ((PIECE * self.engine.disk().block_size()) as u64).div_ceil(dsize);
        self.with_content(to, |content| content.extend(from.size))?;
        let mut next = 0;
        while let Some(first) = tree::next_data(source, from, next)? {
            next = from.leaves().min(first + piece);
            let bytes = Access::Copy.scope(|| {
                tree::read(source, from, first * dsize, ((next - first) * dsize) as usize)
            })?;
            self.with_content(to, |content| content.write(first * dsize, &bytes))?;
        }
        Ok(())
    }
}
