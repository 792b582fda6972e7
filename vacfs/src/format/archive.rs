//! The top of an archive: its root, and the three entries under it.

use ventistore::entry::Entry;
use ventistore::root::Root;
use ventistore::tree::{self, Blocks};
use ventistore::{BlockType, Score, Writer, builder};

use super::item::{Dir, Item};
use super::metablock::MetaBlock;
use super::record::{QidSpace, Record, part};
use super::writer::{self, DirWriter};
use crate::error::{Error, Result};

/// An archive whose root and top directory have been read.
pub struct Archive {
    /// The block that the archive's score names.
    pub root: Root,
    /// The top directory.
    pub top: Item,
}

/// What the root of a new archive records, besides its files.
pub struct RootInfo {
    /// A comment, which `venti roots` shows.
    pub name: String,
    /// The archive that this one continues.
    pub prev: Option<Score>,
    /// No file in the archive has a larger qid. Plan 9 numbers new files from here.
    pub max_qid: u64,
}

impl Archive {
    /// Reads the root that `score` names, and the record of the top directory.
    pub fn open(blocks: &dyn Blocks, score: Score) -> Result<Archive> {
        let root = Archive::root(blocks, score)?;
        if root.kind != "vac" {
            return Err(Error::invalid(format!(
                "vac:{score} is a root of type {:?}, not a vac archive",
                root.kind
            )));
        }
        let top =
            Archive::top(blocks, &root).map_err(|e| e.at(format!("vac:{score}").as_bytes()))?;
        Ok(Archive { root, top })
    }

    fn root(blocks: &dyn Blocks, score: Score) -> Result<Root> {
        let no_root = |why: &str| Error::invalid(format!("vac:{score} {why}"));
        let wrong_kind =
            "is not the root of an archive: give a score that vac or `fossil snap -a` printed";
        if score.is_zero() {
            return Err(no_root(wrong_kind));
        }
        match blocks.get(score, BlockType::ROOT) {
            Ok(block) => Root::decode(&block).map_err(|_| no_root(wrong_kind)),
            Err(ventistore::Error::Refused(cause)) => {
                let mut others = [0, 8, 1, 2, 3].into_iter().filter_map(BlockType::from_number);
                if others.any(|kind| blocks.get(score, kind).is_ok()) {
                    return Err(no_root(wrong_kind));
                }
                Err(no_root(&format!(
                    "is not in this Venti ({cause}): check the score and --venti; `venti roots DIR` \
                     lists a store's archives"
                )))
            }
            Err(error) => Err(error.into()),
        }
    }

    fn top(blocks: &dyn Blocks, root: &Root) -> Result<Item> {
        let malformed = || Error::damaged("the top of the archive is malformed");
        if root.score.is_zero() {
            return Err(malformed());
        }
        let block = blocks.get(root.score, BlockType::DIR)?;
        let mut top_entries =
            [Entry::decode(&block, 0)?, Entry::decode(&block, 1)?, Entry::decode(&block, 2)?];
        if let [Some(outer), _, None] = top_entries {
            // Plan 9's fossil has one more level.
            let inner = |slot| tree::entry_at(blocks, &outer, slot);
            top_entries = [inner(0)?, inner(1)?, inner(2)?];
        }
        let [Some(entries), Some(meta), Some(own_record)] = top_entries else {
            return Err(malformed());
        };
        if own_record.dir {
            return Err(malformed());
        }
        let block = Dir { entries, meta: own_record }.meta_block(blocks, 0)?;
        let mut record =
            Record::decode(MetaBlock::decode(&block)?.records.first().ok_or_else(malformed)?)?;
        if !record.is_dir() {
            return Err(malformed());
        }
        record.generations = [entries.generation, meta.generation];
        // Plan 9 refuses a fourth entry in this block. So the top directory keeps the entries of
        // its other parts among those of its children.
        Item::load_with(blocks, record, |at, slot| match at {
            part::DATA => Ok(Some(entries)),
            part::META => Ok(Some(meta)),
            _ => Ok(tree::entry_at(blocks, &entries, slot)?),
        })
    }

    /// Writes the top directory and the root. The directory has the `children`, and takes its
    /// metadata from `top`. The returned score may be shown only after [`Writer::sync`].
    pub fn write(
        out: &mut dyn Writer,
        mut children: DirWriter,
        mut top: Item,
        info: RootInfo,
    ) -> Result<Score> {
        top.record.slots = Default::default();
        top.streams[part::DATA] = None;
        top.streams[part::META] = None;
        children.attach(&mut top);
        let shape = children.shape();
        let mut top = children.finish_item(out, top)?;
        top.record.slots[part::DATA] = Some(0);
        top.record.slots[part::META] = Some(1);
        let offset = top.record.qid_space.map_or(0, |space| space.offset);
        top.record.qid_space = Some(QidSpace { offset, max: info.max_qid });

        let dir = top.dir()?;
        let own_record = writer::write_single_record(out, shape.meta, &top.record)?;
        let top_entries = [dir.entries.encode(), dir.meta.encode(), own_record.encode()];
        let root = Root {
            name: info.name,
            kind: "vac".into(),
            score: builder::put(out, BlockType::DIR, top_entries.as_flattened())?,
            block_size: shape.meta.dsize.into(),
            prev: info.prev,
        };
        Ok(out.write(BlockType::ROOT, &root.encode())?)
    }
}
