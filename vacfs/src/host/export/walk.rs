//! The walk over an archive. Its memory follows the depth of the tree, and little else.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use ventistore::entry::Entry;
use ventistore::tree;

use super::{Context, expansion};
use crate::error::{Error, Result};
use crate::format::{DirContext, Index, Item, Record};
use crate::host::pipeline::{BATCH_BYTES, Feed};
use crate::host::{MAX_DEPTH, extend_path};

/// So many names are loaded, and their first blocks asked for, at once.
const PAGE: usize = 128;
/// Directories farther above the current one than this let go of their page.
const HELD_LEVELS: usize = 8;
/// After this many names in directories that it has seen before, the walk asks where that will end.
const REPEATS: usize = 5000;

pub(super) enum Event {
    Enter(Box<Found>),
    Leave,
    File(Box<Found>),
}

pub(super) struct Found {
    pub path: Vec<u8>,
    pub item: Item,
    /// The same for all names of a file.
    pub identity: u64,
    /// False for a directory that is only on the way to what was asked for.
    pub wanted: bool,
}

struct Level {
    place: DirContext,
    path_len: usize,
    /// The slot from which names are still to come.
    next: u64,
    index: Option<Arc<Index>>,
    page: VecDeque<(Record, Result<Item>)>,
}

struct Walk<'a> {
    context: Context<'a>,
    feed: &'a mut Feed<Event>,
    /// Whether contents will be wanted.
    fetch: bool,
    path: Vec<u8>,
}

pub(super) fn run(
    context: Context,
    top: &Item,
    paths: &[Vec<u8>],
    fetch: bool,
    feed: &mut Feed<Event>,
) -> Result<()> {
    let mut walk = Walk { context, feed, fetch, path: Vec::new() };
    if paths.is_empty() {
        return walk.tree(DirContext::top(top)?);
    }
    paths.iter().try_for_each(|path| walk.select(top, path))
}

impl Walk<'_> {
    fn select(&mut self, top: &Item, path: &[u8]) -> Result<()> {
        let mut place = DirContext::top(top)?;
        let mut way = Vec::<(DirContext, Item)>::new();
        for name in path.split(|&b| b == b'/').filter(|name| !matches!(*name, b"" | b".")) {
            let mut step = || {
                if let Some((around, last)) = way.last() {
                    place = around.enter(last)?;
                }
                let missing = || Error::invalid("not in the archive; `unvac -t` lists what is");
                self.context.reader.lookup(&place, name)?.ok_or_else(missing)
            };
            let Some(item) = self.context.attempt(path, step())? else { return Ok(()) };
            way.push((place, item));
        }
        self.path.clear();
        let mut inside = Some(place);
        let mut entered = 0;
        let count = way.len();
        for (at, (around, item)) in way.into_iter().enumerate() {
            extend_path(&mut self.path, &item.record.name);
            inside = self.announce(&around, item, at + 1 == count)?;
            entered += usize::from(inside.is_some());
        }
        inside.map(|place| self.tree(place)).transpose()?;
        (0..entered).try_for_each(|_| self.feed.send(Event::Leave, 0))
    }

    /// Hands on `item`, which is at the current path. Returns the place inside a directory.
    fn announce(
        &mut self,
        around: &DirContext,
        mut item: Item,
        wanted: bool,
    ) -> Result<Option<DirContext>> {
        let inside = item.record.is_dir().then(|| around.enter(&item)).transpose()?;
        // A hostile record can be large, and those of all the directories above are kept.
        item.record.sections = Vec::new();
        for name in [&mut item.record.owner, &mut item.record.group] {
            *name = name[..name.len().min(255)].to_vec();
        }
        let identity = around.identity(&item.record);
        let data = item.data();
        let found = Box::new(Found { path: self.path.clone(), item, identity, wanted });
        match inside {
            Some(_) => self.feed.send(Event::Enter(found), 0)?,
            None => {
                let ahead = if self.fetch { self.start_reading(&data) } else { 0 };
                self.feed.send(Event::File(found), ahead)?;
            }
        }
        Ok(inside)
    }

    /// Errors are left for whoever reads the file to meet.
    fn start_reading(&self, data: &Entry) -> u64 {
        let blocks = self.context.reader.blocks();
        let bytes = data.size.min(BATCH_BYTES);
        let leaves = tree::leaves_of(data, 0, bytes as usize);
        if data.depth > 0
            && let Ok(scores) = tree::leaf_scores(blocks, data, leaves)
        {
            blocks.prefetch(&scores, data.kind(0));
        }
        bytes
    }

    /// Hands on all that is below `start`.
    fn tree(&mut self, start: DirContext) -> Result<()> {
        let level = |place, path_len| Level {
            place,
            path_len,
            next: 0,
            index: None,
            page: VecDeque::new(),
        };
        let mut levels = vec![level(start, self.path.len())];
        // Dropped once the tree is known to be of a sane size.
        let mut seen = Some((HashSet::new(), 0));
        while let Some(current) = levels.last_mut() {
            self.path.truncate(current.path_len);
            if current.page.is_empty() {
                let first = current.next == 0;
                let turned = self.turn_page(current);
                self.context.attempt(&self.path, turned)?;
                if let Some((dirs, repeats)) = &mut seen
                    && first
                    && !dirs.insert(expansion::key(&current.place.dir))
                {
                    *repeats += current.index.as_ref().map_or(0, |index| index.len());
                    if *repeats > REPEATS {
                        seen = None;
                        expansion::tree(self.context.reader, start.dir)?;
                    }
                }
            }
            let Some((record, item)) = current.page.pop_front() else {
                levels.pop();
                if !levels.is_empty() {
                    self.feed.send(Event::Leave, 0)?;
                }
                continue;
            };
            current.next = u64::from(record.slot()) + 1;
            extend_path(&mut self.path, &record.name);
            let place = current.place;
            let depth = levels.len();
            let item = item.and_then(|item| match depth > MAX_DEPTH && item.record.is_dir() {
                true => Err(Error::invalid(format!("more than {MAX_DEPTH} directories deep"))),
                false => Ok(item),
            });
            let Some(item) = self.context.attempt(&self.path, item)? else { continue };
            if let Some(inside) = self.announce(&place, item, true)? {
                if let Some(far) = depth.checked_sub(HELD_LEVELS) {
                    (levels[far].index, levels[far].page) = Default::default();
                }
                levels.push(level(inside, self.path.len()));
            }
        }
        Ok(())
    }

    fn turn_page(&self, level: &mut Level) -> Result<()> {
        let reader = self.context.reader;
        let dir = &level.place.dir;
        let blocks = reader.blocks();
        let index = level.index.take().map_or_else(|| reader.index(dir), Ok)?;
        let records = level.index.insert(index).page(blocks, dir, level.next, PAGE)?;
        let leaf = level.next / dir.entries.slots_per_leaf();
        tree::read_ahead(blocks, &dir.entries, leaf..leaf + 8);
        for record in records {
            let item = reader.load(&level.place, record.clone());
            if let Ok(item) = &item {
                let wanted = |_: &&Entry| self.fetch || item.record.is_dir();
                for stream in item.streams.iter().flatten().filter(wanted) {
                    blocks.prefetch(&[stream.score], stream.kind(stream.depth));
                }
            }
            level.page.push_back((record, item));
        }
        Ok(())
    }
}
