//! Forgetting in the finished archives.
//!
//! Each root has all earlier archives in it. So every root that has something to be forgotten is written anew, and
//! the old one is left to be released. The catalog is changed from the newest archive to the oldest, so a command
//! that was interrupted finds its work again.

use hashbrown::HashMap;
use vacfs::format::{Archive, Dir, Item, Record};
use vacfs::ignore::IGNORE_FILE;
use ventistore::{BlockType, Score, Writer};

use super::remove::Removal;
use super::target::{Fate, Selected};
use crate::archiver::RootWriter;
use crate::du::Tally;
use crate::engine::{Engine, Event};
use crate::error::{Error, Result};
use crate::ignore::if_exists;
use crate::live::catalog::{Snapshot, SnapshotInfo};
use crate::live::pins::join;
use crate::live::top;
use crate::path::names;
use crate::walk::Located;
use crate::{reliance, snapshots};

/// What has changed in the archives.
#[derive(Default)]
pub struct Rewritten {
    /// The archives that have new scores, oldest first.
    pub scores: Vec<(Vec<u8>, Score)>,
    /// The old roots that another disk wrote. That disk may still need them.
    pub foreign: Vec<Score>,
}

/// The root that an archive has had so far.
struct OldRoot {
    score: Score,
    top: Item,
    active: Item,
    max_qid: u64,
}

impl OldRoot {
    /// `None` if Venti no longer has it.
    fn open(engine: &Engine, score: Score) -> Result<Option<OldRoot>> {
        let blocks = &*engine.source;
        let open = || -> Result<OldRoot> {
            // The disk's cache may have a root that Venti has lost.
            blocks.venti().map(|venti| venti.read(score, BlockType::ROOT)).transpose()?;
            let top = Archive::open(blocks, score)?.top;
            let whole = if_exists(Located::find(engine, &top, b"archive"))?.is_some();
            let active = if_exists(Located::find(engine, &top, b"active"))?.filter(|_| whole);
            let max_qid = top.record.qid_space.map_or(0, |space| space.max);
            Ok(OldRoot {
                score,
                active: active.map_or(top.clone(), |active| active.item),
                top,
                max_qid,
            })
        };
        match open() {
            Err(error) if error.is_damage() => Ok(None),
            other => other.map(Some),
        }
    }

    /// Whether this disk wrote it for `archive`. A disk that is made from a score gives the archives that it takes
    /// over qids above those that the roots know of.
    fn is_own(&self, archive: &Snapshot) -> bool {
        archive.qid().0 < self.max_qid
    }

    /// Whether it has `other`. It can have a later one, if that was finished first.
    fn lists(&self, engine: &Engine, other: &Snapshot) -> Result<bool> {
        Ok(self.is_own(other)
            && if_exists(Located::find(engine, &self.top, &other.path()))?.is_some())
    }
}

/// Whether `path` is in the `/active` of a root. That is no archive of its own if a subtree was archived, or if
/// the disk was made from the score of one tree.
pub fn any_root_has(engine: &Engine, path: &[u8]) -> Result<bool> {
    let archives = engine.list(top::ARCHIVE)?;
    for score in archives.iter().filter_map(|one| one.info.score).chain(engine.last()) {
        if let Some(root) = OldRoot::open(engine, score)?
            && if_exists(Located::find(engine, &root.active, path))?.is_some()
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Removes one path from trees in Venti.
struct Remover<'a> {
    engine: &'a Engine,
    out: &'a mut dyn Writer,
    /// An archive and the `/active` of its root are mostly one tree.
    done: HashMap<(Dir, Option<Dir>, Vec<u8>), Item>,
}

impl Remover<'_> {
    fn without(&mut self, top: &Item, path: &[u8]) -> Result<Item> {
        let key = (top.dir()?, top.links(), path.to_vec());
        if !self.done.contains_key(&key) {
            let new = Removal::read(self.engine, top, &names(path))?.write(self.out)?;
            self.done.insert(key.clone(), new);
        }
        let new = &self.done[&key];
        let Record { nlink, special_below, .. } = new.record;
        let mut item = Item {
            record: Record { nlink, special_below, ..top.record.clone() },
            streams: top.streams,
        };
        item.set_dir(new.dir()?);
        item.set_links(new.links());
        Ok(item)
    }
}

/// One archive that stays.
struct Kept {
    old: Snapshot,
    item: Item,
    info: SnapshotInfo,
    /// The `/active` and the largest qid of its new root, if it gets one.
    new_root: Option<(Item, u64)>,
}

/// Forgets what is `selected` in the finished archives, durably. The old roots are then unlisted.
pub fn rewrite(engine: &Engine, selected: &Selected) -> Result<Rewritten> {
    let mut all = engine.list(top::ARCHIVE)?;
    all.retain(|one| !one.info.pending);
    if all.is_empty() && engine.last().is_none()
        || matches!(selected, Selected::Archives(named) if named.iter().all(|one| one.info.pending))
    {
        return Ok(Rewritten::default());
    }
    let mut out = engine.check_venti()?.writer();
    let fates: Vec<Fate> =
        all.iter().map(|one| selected.fate(engine, one)).collect::<Result<_>>()?;
    let changed: Vec<&Snapshot> = all
        .iter()
        .zip(&fates)
        .filter(|(_, fate)| !matches!(fate, Fate::Kept))
        .map(|(one, _)| one)
        .collect();
    let newest_kept = fates.iter().rposition(|fate| !matches!(fate, Fate::Dropped));
    let last = engine.last();

    let mut rewritten = Rewritten::default();
    let mut own_roots = Vec::new();
    let mut kept: Vec<Kept> = Vec::new();
    let mut remover = Remover { engine, out: &mut *out, done: HashMap::new() };
    let mut tally = Tally::new(engine);
    let mut after_change = false;
    for (at, (archive, fate)) in all.iter().zip(&fates).enumerate() {
        let root =
            archive.info.score.map(|score| OldRoot::open(engine, score)).transpose()?.flatten();
        after_change |= !matches!(fate, Fate::Kept);
        let mut active = root.as_ref().map(|root| root.active.clone());
        let mut stale = after_change;
        if let (Selected::Path(path), Some(active)) = (selected, &mut active)
            && !matches!(fate, Fate::Dropped)
            && if_exists(Located::find(engine, active, path))?.is_some()
        {
            *active = remover.without(active, path)?;
            stale = true;
        }
        for other in changed.iter().filter(|_| !after_change) {
            stale |= root.as_ref().map_or(Ok(false), |root| root.lists(engine, other))?;
        }
        // The newest root is the one to recover from, so it must have all that stays.
        let is_newest = newest_kept == Some(at) && !changed.is_empty();
        let last_was_earlier = all[..at].iter().any(|earlier| earlier.info.score == last);
        stale |= is_newest && (root.is_none() || last_was_earlier);
        match root.as_ref().filter(|_| stale) {
            Some(root) if root.is_own(archive) => own_roots.push(root.score),
            Some(root) => rewritten.foreign.push(root.score),
            None => {}
        }

        let mut item = archive.item.clone();
        let mut info = archive.info.clone();
        match fate {
            Fate::Dropped => continue,
            Fate::Kept => {}
            Fate::Loses(inside, found) => {
                item = remover.without(&item, inside).map_err(|error| error.at(&archive.path()))?;
                let gone = tally.new_bytes(&join(&info.origin, inside), found);
                info.added =
                    info.added.zip(gone.ok()).map(|(added, gone)| added.saturating_sub(gone));
                // The rules that it was made by may be among what has gone.
                info.filtered.take_if(|_| found.item.record.name == IGNORE_FILE);
            }
        }
        if at > 0 && matches!(fates[at - 1], Fate::Dropped) && info.origin.is_empty() {
            let before =
                kept.iter().rfind(|one| one.info.origin.is_empty()).map(|one| &one.old.item);
            info.added = Tally::between(engine, before, &archive.item).ok();
        }
        let new_root = (stale && (info.score.is_some() || is_newest)).then(|| {
            let max_qid = root.as_ref().map_or(0, |root| root.max_qid).max(archive.qid().0 + 1);
            // If the old root is lost, one directory must not come to stand for all of `/active`.
            let whole = kept.iter().rfind(|one| one.info.origin.is_empty());
            let whole = whole.filter(|_| !info.origin.is_empty()).map_or(&item, |one| &one.item);
            (active.unwrap_or(whole.clone()), max_qid)
        });
        kept.push(Kept { old: archive.clone(), item, info, new_root });
    }
    if let (Selected::Path(path), Some(origin), []) = (selected, last, &all[..])
        && any_root_has(engine, path)?
    {
        rewritten.foreign.push(origin);
    }

    write_roots(engine, &mut *out, &mut kept)?;
    let dropped: Vec<&Snapshot> = all
        .iter()
        .zip(&fates)
        .filter(|(_, fate)| matches!(fate, Fate::Dropped))
        .map(|(one, _)| one)
        .collect();
    let newest = kept.last().and_then(|newest| Some((newest.info.score?, newest.info.time)));
    let last_changes = !all.is_empty()
        && (!changed.is_empty() || kept.last().is_some_and(|one| one.new_root.is_some()));
    // `/active` may now rely on blocks that the last root does not lead to. A Venti with only that root is not enough.
    let loses_newest = newest_kept.is_none_or(|at| at + 1 < all.len());
    let lacks_some = loses_newest || newest.is_none() || matches!(selected, Selected::Path(_));
    let witness = (last_changes && lacks_some)
        .then(|| reliance::write_witness(engine, &mut *out, &[]))
        .transpose()?;
    if !rewritten.foreign.is_empty() {
        engine.notify(Event::NotReleased(rewritten.foreign.clone()));
    }
    engine.modify(|live| {
        live.change_unlisted_roots(|roots| roots.extend(&own_roots))?;
        if last_changes {
            let finished = live.state.last.filter(|_| !loses_newest);
            live.state.last =
                newest.map(|(score, time)| (score, finished.map_or(time, |last| last.1)));
            live.state.witness = witness.or(live.state.witness);
            live.state.archives.changed |= lacks_some;
        }
        Ok(())
    })?;
    for one in kept.iter().rev().filter(|one| one.item != one.old.item) {
        let gone = all.iter().position(|other| other.qid() == one.old.qid()).map(|at| &fates[at]);
        super::snapshots::swap_in(engine, &one.old, gone, |_| Ok(one.item.clone()))?;
    }
    for archive in dropped.into_iter().rev() {
        engine.modify(|live| snapshots::drop_within(engine, live, archive))?;
    }
    engine.commit()?;

    let rescored = kept.iter().filter(|one| one.new_root.is_some());
    rewritten.scores.extend(rescored.filter_map(|one| Some((one.old.path(), one.info.score?))));
    // The last line of the log of scores is the one to recover from.
    let again = kept.last().filter(|one| last_changes && one.new_root.is_none());
    let again = again.and_then(|one| Some((one.old.path(), one.info.score?)));
    for (path, score) in rewritten.scores.iter().cloned().chain(again) {
        engine.notify(Event::Archived { path, score });
    }
    Ok(rewritten)
}

/// Writes the new roots, has Venti hold all that is new, and puts the new scores in the records.
fn write_roots(engine: &Engine, out: &mut dyn Writer, kept: &mut [Kept]) -> Result<()> {
    let mut roots = RootWriter::new(engine, out);
    let mut held = Vec::new();
    for at in 0..kept.len() {
        let (earlier, [one, ..]) = kept.split_at_mut(at) else { break };
        if let Some((active, max_qid)) = one.new_root.clone() {
            // A root cannot have its own score in it.
            SnapshotInfo { score: None, ..one.info.clone() }.store(&mut one.item.record);
            let listed = earlier.iter().chain([&*one]).map(|one| (&one.old.above[..], &one.item));
            let prev = earlier.iter().rev().find_map(|one| one.info.score);
            one.info.score = Some(roots.add(active, listed.collect(), prev, max_qid)?);
        }
        if one.info != one.old.info {
            one.info.store(&mut one.item.record);
        }
        if one.item.streams != one.old.item.streams {
            held.extend(reliance::tops_of(&one.item));
        }
    }
    held.extend(roots.finish()?.into_iter().map(|root| (root, BlockType::ROOT)));
    out.sync().map_err(Error::from)?;
    reliance::add(engine, &held)
}
