//! The roots of archives: of the whole file system, and of one directory.

use std::collections::HashSet;

use vacfs::format::archive::RootInfo;
use vacfs::format::{Archive, Dir, DirWriter, Item, Qid, Record};
use ventistore::Score;

use super::blocks::{Control, Copier, SentBlocks};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::frozen::Frozen;
use crate::live::catalog::{Snapshot, SnapshotInfo};
use crate::live::top;

/// How the name in the root of a whole file system's archive starts, here as in Plan 9.
pub const ROOT_NAME: &str = "fossil";

/// Writes `target`, and a root over it, `active` and the `earlier` archives.
pub fn write_archive(
    copier: &mut Copier,
    target: &Snapshot,
    active: &Item,
    earlier: &[Snapshot],
) -> Result<(Item, Score)> {
    let engine = copier.engine;
    let mut done = copier.tree(target.item.clone())?;
    SnapshotInfo { epoch: None, pending: false, ..target.info.clone() }.store(&mut done.record);
    let same =
        active.streams == target.item.streams && SnapshotInfo::of(&active.record) == target.info;
    let mut active = if same { done.clone() } else { copier.tree(active.clone())? };

    let (tops, label, max_qid, last) = engine.state(|state| {
        (state.tops.clone(), state.settings.label.clone(), state.next_qid, state.last)
    });
    let of = |top| tops[top::index(top)].record.clone();
    let Record { name, qid, .. } = of(top::ACTIVE);
    active.record =
        Record { name, qid, snapshot: false, tree: true, sections: Vec::new(), ..active.record };
    let all = earlier
        .iter()
        .map(|snapshot| (&snapshot.above[..], &snapshot.item))
        .chain([(&target.above[..], &done)]);
    let archive = copier.catalog_dir(of(top::ARCHIVE), all.collect())?;
    let block_size = engine.disk().block_size();
    let snapshot =
        Item::directory(Record { nlink: 2, ..of(top::SNAPSHOT) }, Dir::empty(block_size));
    let root = Record { name: b"/".into(), qid: Qid(1), ..snapshot.record.clone() };

    let mut children = DirWriter::new(block_size);
    for child in [active, archive, snapshot] {
        children.add(copier, child)?;
    }
    let name = format!("{ROOT_NAME} {label}").trim_end().to_string();
    let info = RootInfo { name, prev: last.map(|(score, _)| score), max_qid };
    let score =
        Archive::write(copier, children, Item::directory(root, Dir::empty(block_size)), info)?;
    Ok((done, score))
}

/// Makes a root for one archived directory. The path is from the mount's root.
pub fn write_directory_root(engine: &Engine, path: &[u8]) -> Result<Score> {
    let venti = engine.check_venti()?;
    let frozen = Frozen::new(engine, path)?;
    let top = frozen.subtree(path)?;
    let in_venti = top
        .streams
        .iter()
        .take(3)
        .flatten()
        .all(|stream| engine.disk().score_of(stream.score).is_some());
    // Linked files below may have changed, unless the whole tree is in Venti.
    if !in_venti
        || top.record.special_below > 0
            && frozen.info.as_ref().is_none_or(|info| info.epoch.is_some())
    {
        return Err(Error::invalid(format!(
            "{} is not archived as it is now; run `fossil snap -a`, and name it under /archive",
            String::from_utf8_lossy(path)
        )));
    }
    let sent = SentBlocks::default();
    let avoid = HashSet::new();
    let control = Control::default();
    let mut copier = Copier::new(engine, &control, venti.writer(), &sent, &avoid);
    let (children, top) = copier.open_tree(top)?;
    let name = String::from_utf8_lossy(path).into_owned();
    let info = RootInfo { name, prev: None, max_qid: engine.state(|state| state.next_qid) };
    let score = Archive::write(&mut copier, children, top, info)?;
    copier.finish().map(|_| score)
}
