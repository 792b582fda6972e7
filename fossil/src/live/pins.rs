//! Pins: the paths in `/active` whose files must stay on the disk.
//!
//! A pin belongs to a path and not to a file, so it outlasts an editor that saves by renaming. When something
//! pinned is renamed, its new path is pinned as well. Paths here are from the top of `/active`, with no slash
//! at either end, so the empty one is all of `/active`.

use std::collections::BTreeSet;
use std::ops::Bound;

use vacfs::volume::Ino;
use ventistore::codec::{Fields, Put};
use ventistore::entry::Entry;
use ventistore::tree::{self, Blocks};

use super::{Live, top};
use crate::cow::DiskWriter;
use crate::disk::Priority;
use crate::error::{Errno, Result};

/// The most that the stored list may take.
const MAX_BYTES: usize = 16 << 20;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct PathSet(pub BTreeSet<Vec<u8>>);

/// The path of `name` in the directory at `path`.
pub fn join(path: &[u8], name: &[u8]) -> Vec<u8> {
    if path.is_empty() { name.to_vec() } else { [path, name].join(&b'/') }
}

impl PathSet {
    pub fn read(blocks: &dyn Blocks, stream: &Entry) -> Result<PathSet> {
        let bytes = tree::read_all(blocks, stream, MAX_BYTES, "the list of pins")?;
        let mut fields = Fields::new(&bytes, "the list of pins");
        let mut paths = BTreeSet::new();
        while !fields.rest().is_empty() {
            paths.insert(fields.string()?.to_vec());
        }
        Ok(PathSet(paths))
    }

    fn encode(&self) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        for path in &self.0 {
            if path.len() > u16::MAX.into() || out.len() + path.len() + 2 > MAX_BYTES {
                return Err(Errno::E2BIG.into());
            }
            out.put_string(path);
        }
        Ok(out)
    }

    /// The member that is `path`, or a directory above it.
    pub fn covering(&self, path: &[u8]) -> Option<&[u8]> {
        let ends = (0..=path.len())
            .filter(|&end| end == 0 || path.get(end).is_none_or(|&byte| byte == b'/'));
        ends.into_iter().find_map(|end| self.0.get(&path[..end])).map(Vec::as_slice)
    }

    /// The members that lie below the directory at `path`.
    pub fn below(&self, path: &[u8]) -> impl Iterator<Item = &Vec<u8>> + use<'_> {
        let prefix = join(path, b"");
        let from = self.0.range((Bound::Excluded(prefix.clone()), Bound::Unbounded));
        from.take_while(move |member| member.starts_with(&prefix))
    }

    /// The members that lie below no other.
    pub fn outermost(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.0.iter().filter(|path| self.covering(path) == Some(path))
    }
}

#[derive(Default)]
pub struct Pins {
    /// What the user has pinned.
    pub stored: PathSet,
    /// What is being fetched. It must not be evicted to make room for itself.
    pub fetching: Vec<Vec<u8>>,
    /// Whether something that is pinned may not be on the disk. Each mount starts by finding out.
    pub incomplete: bool,
    /// Raised whenever something stops being pinned.
    pub releases: u64,
}

impl Pins {
    /// All that must not be evicted now.
    pub fn all(&self) -> PathSet {
        PathSet(self.stored.0.iter().chain(&self.fetching).cloned().collect())
    }

    /// Whether the file at `path` is pinned.
    pub fn covers(&self, path: &[u8]) -> bool {
        self.stored.covering(path).is_some() || self.being_fetched().covering(path).is_some()
    }

    /// Whether something below the directory at `path` is pinned.
    pub fn lie_below(&self, path: &[u8]) -> bool {
        self.stored.below(path).next().is_some()
            || self.being_fetched().below(path).next().is_some()
    }

    fn being_fetched(&self) -> PathSet {
        PathSet(self.fetching.iter().cloned().collect())
    }
}

impl Live {
    /// Replaces the user's pins.
    pub fn set_pins(&mut self, paths: PathSet) -> Result<()> {
        if paths == self.pins.stored {
            return Ok(());
        }
        let source = self.source.clone();
        let cow = self.cow(&source, top::QUEUE, Priority::Metadata)?;
        let mut out = DiskWriter::new(cow);
        let new = (!paths.0.is_empty())
            .then(|| Ok::<_, crate::error::Error>(out.stream(&paths.encode()?)?))
            .transpose()?;
        out.keep();
        if let Some(old) = std::mem::replace(&mut self.state.pins, new) {
            cow.release_stream(&old);
        }

        self.pins.stored = paths;
        self.pins.releases += 1;
        self.unsaved = true;
        Ok(())
    }

    /// The path of `name` in `dir`, if that is in `/active`.
    fn active_path(&mut self, dir: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut ancestors: Vec<Ino> = self.inodes.ancestors(dir).collect();
        if ancestors.pop() != Some(top::ACTIVE) {
            return Ok(None);
        }
        let mut path = Vec::new();
        for ino in ancestors.into_iter().rev() {
            path = join(&path, &self.record(self.inodes.location(ino)?)?.name);
        }
        Ok(Some(join(&path, name)))
    }

    /// Whether the file `ino` must be on the disk. A hard-linked one may be pinned under any of its names.
    pub fn may_be_pinned(&mut self, ino: Ino) -> Result<bool> {
        if self.pins.stored.0.is_empty() && self.pins.fetching.is_empty() {
            return Ok(false);
        }
        let record = self.item(ino)?.record;
        let path = self.active_path(self.inodes.parent(ino), &record.name)?;
        Ok(record.linked || path.is_none_or(|path| self.pins.covers(&path)))
    }

    /// To be called before a file that exists gets the name `to`, by a rename from `from` or in another way.
    pub(super) fn carry_pins(
        &mut self,
        from: Option<(Ino, &[u8])>,
        to: (Ino, &[u8]),
    ) -> Result<()> {
        if self.pins.stored.0.is_empty() {
            return Ok(());
        }
        let Some(to) = self.active_path(to.0, to.1)? else { return Ok(()) };
        let from = from.map(|(dir, name)| self.active_path(dir, name)).transpose()?.flatten();
        let pins = &self.pins.stored;
        let was_pinned = from.as_ref().is_some_and(|from| pins.covering(from).is_some());
        if !was_pinned && (pins.covering(&to).is_some() || pins.below(&to).next().is_some()) {
            self.pins.incomplete = true;
        }
        let Some(from) = from else { return Ok(()) };
        // Only what the user named takes its pin along. A file that leaves a pinned directory is free to go.
        let named = pins.0.get(&from).into_iter().chain(pins.below(&from));
        let moved: Vec<_> = named.map(|path| [&to, &path[from.len()..]].concat()).collect();
        if moved.iter().all(|path| pins.0.contains(path)) {
            self.pins.releases += u64::from(was_pinned);
            return Ok(());
        }
        self.set_pins(PathSet(self.pins.stored.0.iter().cloned().chain(moved).collect()))
    }
}
