//! What a restore has to say to the kernel, and to the programs that watch its files.

use hashbrown::HashSet;
use vacfs::format::{Item, Record};
use vacfs::volume::{Change, ChangeKind, Ino};

use super::swap::{AttrSwap, Swap};
use super::{Invalidation, Live, RecordLocation};

impl Live {
    /// The notices for a change of `name` in `dir`, which is still to be made. `old` has the name now.
    pub(super) fn name_change(
        &self,
        dir: Ino,
        name: &[u8],
        old: Option<&Record>,
    ) -> [Invalidation; 2] {
        let sole_name = old.filter(|old| !old.linked);
        let deleted =
            sole_name.and_then(|old| self.inodes.at(RecordLocation { dir, slot: old.slot() }));
        let kind = ChangeKind::Name { old: old.map(|old| old.kind) };
        [
            Invalidation::Restored(Change { dir, name: name.to_vec(), kind }, deleted),
            Invalidation::Name(dir, name.to_vec()),
        ]
    }
}

impl AttrSwap {
    /// What the kernel must drop of `old`, whose `leaves` change too. Dropping all that it has of a large file takes seconds.
    pub(super) fn invalidation(&self, old: &Item, leaves: &[u64]) -> Invalidation {
        if old.record.is_dir() || old.data().size != self.like.data().size {
            return Invalidation::File(self.ino);
        }
        let offset = |leaf: u64| leaf.saturating_mul(old.data().dsize.into()).min(old.data().size);
        let start = leaves.iter().min().map_or(0, |&first| offset(first));
        let end = leaves.iter().max().map_or(0, |&last| offset(last + 1));
        Invalidation::Bytes(self.ino, start..end)
    }
}

impl Swap {
    /// The notices for the files and directories that change in place.
    pub(super) fn changes_in_place(&self) -> impl Iterator<Item = Invalidation> {
        let changed: HashSet<Ino> = self.attrs.iter().map(|swap| swap.ino).collect();
        let written: HashSet<Ino> = self.leaves.iter().map(|swap| swap.ino).collect();
        self.kept.iter().filter(move |kept| changed.contains(&kept.ino)).map(move |kept| {
            let kind = if written.contains(&kept.ino) {
                ChangeKind::Content
            } else {
                ChangeKind::Metadata
            };
            Invalidation::Restored(Change { dir: kept.dir, name: kept.name.clone(), kind }, None)
        })
    }
}
