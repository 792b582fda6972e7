//! Swapping the streams of a file from Venti for equal ones with the disk's block size.

use vacfs::error::Result;
use vacfs::format::{Dir, DirWriter, Item};
use vacfs::volume::Ino;
use ventistore::entry::Entry;

use super::Live;
use super::edit::Edit;
use crate::disk::Claim;
use crate::pen::Draft;

impl Live {
    /// Gives `ino` the content of the orphan `copy`, if its own is still `old`.
    pub fn adopt_content(&mut self, ino: Ino, old: &Entry, copy: Ino) -> Result<()> {
        let mut item = self.changeable(ino, Claim::Grow)?;
        let mut copied = self.item(copy)?;
        if item.data() != *old {
            return Ok(());
        }
        item.set_data(copied.data());
        item.record.leaves = copied.record.leaves;
        copied.set_data(*old);
        let mut edit = Edit::default();
        edit.set(ino, item);
        edit.set(copy, copied);
        self.finish(edit, Claim::Grow).map(drop)
    }

    /// Writes directory `ino` anew from its `children`, if its streams are still `old`.
    pub fn rewrite_directory(&mut self, ino: Ino, old: &Dir, children: &[Item]) -> Result<()> {
        if self.folder(ino)?.dir != *old {
            return Ok(());
        }
        let source = self.source.clone();
        let pen = self.pen(&source, ino, Claim::Shrink)?;
        self.touch_way(ino, pen)?;
        let mut draft = Draft::new(pen);
        let mut writer = DirWriter::new(source.disk.block_size());
        // Nodes know their files by slot.
        children.iter().try_for_each(|child| writer.put_back(&mut draft, child.clone()))?;
        let new = writer.finish(&mut draft, Default::default())?.dir()?;
        self.with_streams(ino, |streams| {
            streams.entries = Entry { generation: old.entries.generation, ..new.entries };
            streams.meta = Entry { generation: old.meta.generation, ..new.meta };
            Ok(())
        })?;
        draft.keep();
        self.indexes.pop(&ino);
        Ok(())
    }
}
