//! Frozen trees: a snapshot, an archive, or `/active` as it is at one moment, held for reading.

use vacfs::format::record::QidSpace;
use vacfs::format::{DirContext, Item};
use vacfs::volume::Ino;

use crate::disk::{Disk, Epoch};
use crate::engine::Engine;
use crate::error::{Errno, Error, Result};
use crate::live::catalog::{Snapshot, SnapshotInfo};
use crate::live::top;
use crate::path::{names, split};
use crate::walk::Located;

/// A reader's pin, which keeps the blocks of an epoch readable.
pub struct EpochPin<'a>(&'a Disk, Epoch);

impl<'a> EpochPin<'a> {
    /// Takes over a pin that the caller has.
    pub fn adopt(disk: &'a Disk, epoch: Epoch) -> EpochPin<'a> {
        EpochPin(disk, epoch)
    }
}

impl Drop for EpochPin<'_> {
    fn drop(&mut self) {
        self.0.unpin_reader(self.1);
    }
}

/// All that the catalog lists under `tops`, with the pins that keep it readable.
pub fn pinned<'a>(engine: &'a Engine, tops: &[Ino]) -> Result<(Vec<Snapshot>, Vec<EpochPin<'a>>)> {
    pinned_if(engine, tops, |_| true)
}

/// As [`pinned`], for those that are `wanted`.
pub fn pinned_if<'a>(
    engine: &'a Engine,
    tops: &[Ino],
    wanted: impl Fn(&Snapshot) -> bool,
) -> Result<(Vec<Snapshot>, Vec<EpochPin<'a>>)> {
    let (mut listed, pins) = engine.list_and(tops, |_, listed| {
        let epochs =
            listed.filter(|snapshot| wanted(snapshot)).filter_map(|snapshot| snapshot.info.epoch);
        let pins = epochs.inspect(|&epoch| engine.disk().pin_reader(epoch));
        Ok(pins.map(|epoch| EpochPin(engine.disk(), epoch)).collect())
    })?;
    listed.retain(wanted);
    Ok((listed, pins))
}

/// A tree that stays as it is while this lives.
pub struct Frozen<'a> {
    pub top: Item,
    /// The path from the top to what was asked for.
    pub inside: Vec<u8>,
    /// What the snapshot says of itself. `None` for `/active`.
    pub info: Option<SnapshotInfo>,
    pin: Option<EpochPin<'a>>,
    engine: &'a Engine,
}

impl<'a> Frozen<'a> {
    /// The epoch that is pinned. A tree that is all in Venti needs none.
    pub fn epoch(&self) -> Option<Epoch> {
        self.pin.as_ref().map(|pin| pin.1)
    }

    /// Where what was asked for is, or was, in `/active`.
    pub fn origin(&self) -> Vec<u8> {
        let above = self.info.as_ref().map_or(&[][..], |info| &info.origin);
        [names(above), names(&self.inside)].concat().join(&b'/')
    }

    /// Holds the tree that `path` lies in. The path itself need not exist.
    pub fn new(engine: &'a Engine, path: &[u8]) -> Result<Frozen<'a>> {
        let (top, names) = split(path)?;
        let frozen = engine.access(|live| {
            if top == top::ACTIVE {
                let (top, epoch) = live.freeze()?;
                return Ok(Frozen {
                    top,
                    inside: names.join(&b'/'),
                    info: None,
                    engine,
                    pin: Some(EpochPin(engine.disk(), epoch)),
                });
            }
            let (top, rest) = live.catalog().locate(top, &names)?;
            let info = SnapshotInfo::of(&top.record);
            let pin = info
                .epoch
                .inspect(|&epoch| engine.disk().pin_reader(epoch))
                .map(|epoch| EpochPin(engine.disk(), epoch));
            Ok(Frozen { top, inside: rest.join(&b'/'), info: Some(info), pin, engine })
        });
        frozen.map_err(|error| match error {
            Error::Invalid(why) => {
                Error::invalid(format!("{}: {why}", String::from_utf8_lossy(path)))
            }
            other => other.at(path),
        })
    }

    /// What was asked for. Errors name it as `path`.
    pub fn open(&self, path: &[u8]) -> Result<Located> {
        Located::find(self.engine, &self.top, &self.inside).map_err(|error| error.at(path))
    }

    /// The directory asked for in a frozen tree, as the top of a tree of its own.
    pub fn subtree(&self, path: &[u8]) -> Result<Item> {
        let Located { mut item, context } = self.open(path)?;
        item.dir().map_err(|error| Error::from(error).at(path))?;
        item.record.no_archive |= self.below_no_archive()?;
        Ok(as_top(item, &context, self.engine.state(|state| state.next_qid)))
    }

    fn below_no_archive(&self) -> Result<bool> {
        let mut marked = self.top.record.no_archive;
        let mut context = DirContext::top(&self.top)?;
        for name in names(&self.inside) {
            let item = self.engine.reader.lookup(&context, name)?.ok_or(Errno::ENOENT)?;
            marked = marked || item.record.no_archive;
            context = context.enter(&item)?;
        }
        Ok(marked)
    }
}

/// The directory around `place`, as the top of a tree of its own.
pub fn as_top(mut item: Item, context: &DirContext, max_qid: u64) -> Item {
    item.set_links(context.links);
    item.record.qid_space = Some(QidSpace { offset: context.offset, max: max_qid });
    item.record.snapshot = false;
    item.record.tree = false;
    item.record.sections.clear();
    item
}
