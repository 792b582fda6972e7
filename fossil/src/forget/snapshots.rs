//! Removing a path from the trees on the disk: snapshots, queued archives, and `/active`'s ties to Venti.

use vacfs::format::{Item, Record};
use vacfs::view::View;
use vacfs::volume::Volume;
use ventistore::entry::Entry;
use ventistore::{Score, Writer, nowait, tree};

use super::remove::Removal;
use super::target::{Fate, Selected};
use crate::cow::{CowWriter, DiskWriter, Purpose};
use crate::disk::{Lifetime, Priority, Ptr, is_remote};
use crate::engine::{Engine, Event};
use crate::error::{Error, Result};
use crate::frozen::{self, Frozen};
use crate::live::Invalidation;
use crate::live::catalog::Snapshot;
use crate::path::names;
use crate::reliance;
use crate::walk::{Located, Next};

/// Tells the kernel that `path` has left a snapshot, if it knows the directory that this was in.
fn invalidate(engine: &Engine, snapshot: &Snapshot, path: &[u8]) {
    let names = names(path);
    let Some((last, above)) = names.split_last() else { return };
    let mut way = vec![View::top_number(snapshot.qid())];
    for name in above {
        let Ok(Some(found)) = engine.view.lookup(way[way.len() - 1], name) else { break };
        way.push(found.ino);
    }
    if way.len() == names.len() {
        engine.notify(Event::Changed(Invalidation::Name(way[above.len()], last.to_vec())));
        engine.notify(Event::Changed(Invalidation::File(way[above.len()])));
    }
    for &dir in way[1..].iter().rev() {
        engine.view.forget(dir, 1);
    }
}

/// Gives `snapshot` the tree that `write` returns. What that writes goes to the disk, in the snapshot's epoch.
pub fn swap_in(
    engine: &Engine,
    snapshot: &Snapshot,
    fate: Option<&Fate>,
    write: impl Fn(&mut dyn Writer) -> Result<Item>,
) -> Result<()> {
    let lifetime = snapshot.info.epoch.map_or(Lifetime::Catalog, Lifetime::Frozen);
    let cow = CowWriter {
        source: &engine.source,
        lifetime,
        priority: Priority::Delete,
        purpose: Purpose::Change,
    };
    engine.modify(|live| {
        let mut out = DiskWriter::new(cow);
        let item = write(&mut out)?;
        if live.catalog().rewrite(snapshot, &item)? {
            out.keep();
            // A job in the queue has its archive's qid, and is not what the mount shows.
            if snapshot.top != crate::live::top::QUEUE {
                engine.view.replace(snapshot.qid(), Some(item));
            }
        }
        Ok(())
    })?;
    if let Some(Fate::Loses(path, _)) = fate {
        invalidate(engine, snapshot, path);
    }
    Ok(())
}

/// What forgetting has done to one snapshot, queued archive or job.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Untouched,
    Changed,
    /// Nothing yet: it has to be dropped.
    MustGo,
}

/// Forgets what is `selected` in one snapshot, queued archive or job.
///
/// The caller lets no block be forwarded meanwhile.
pub fn rewrite(engine: &Engine, selected: &Selected, snapshot: &Snapshot) -> Result<Outcome> {
    let current = || frozen::pinned_if(engine, &[snapshot.top], |one| one.qid() == snapshot.qid());
    let named = |error: Error| error.at(&snapshot.path());
    let (listed, _pins) = current()?;
    let Some(snapshot) = listed.first() else { return Ok(Outcome::Untouched) };
    let fate = selected.fate(engine, snapshot)?;
    let outcome = match &fate {
        Fate::Dropped => return Ok(Outcome::MustGo),
        Fate::Kept => Outcome::Untouched,
        Fate::Loses(path, _) => {
            let removal = Removal::read(engine, &snapshot.item, &names(path)).map_err(named)?;
            apply(engine, snapshot, Some(&fate), &removal)?;
            Outcome::Changed
        }
    };
    // One that was taken of a directory has the link table of the whole tree, and so files from outside it.
    if matches!(selected, Selected::Path(_)) && !snapshot.info.origin.is_empty() {
        let (listed, _pins) = current()?;
        if let Some(snapshot) = listed.first()
            && let Some(removal) = Removal::of_nameless(engine, &snapshot.item).map_err(named)?
        {
            apply(engine, snapshot, None, &removal)?;
        }
    }
    Ok(outcome)
}

fn apply(
    engine: &Engine,
    snapshot: &Snapshot,
    fate: Option<&Fate>,
    removal: &Removal,
) -> Result<()> {
    if snapshot.info.epoch.is_some() {
        return swap_in(engine, snapshot, fate, |out| removal.write(out));
    }
    // It was taken of an archive, and so can have no block on the disk.
    let mut out = engine.check_venti()?.writer();
    let item = removal.write(&mut *out)?;
    out.sync().map_err(Error::from)?;
    reliance::add(engine, &Vec::from_iter(reliance::tops_of(&item)))?;
    swap_in(engine, snapshot, fate, |_| Ok(item.clone()))
}

/// Takes the scores out of the labels of a stream's blocks. False if some of them are not on the disk.
fn unarchive_stream(engine: &Engine, entry: &Entry, level: u8, pointer: Score) -> Result<bool> {
    let Some(ptr) = Ptr::of(pointer) else { return Ok(!is_remote(pointer)) };
    engine.disk().set_score(ptr, None)?;
    let mut local = true;
    if level > 0 {
        for child in tree::children(entry, &tree::block(&*engine.source, entry, level, pointer)?) {
            local &= unarchive_stream(engine, entry, level - 1, child)?;
        }
    }
    Ok(local)
}

/// Makes the disk stop relying on Venti for what is at `path` in `/active`. That must have been fetched. False if
/// some of it is still in Venti alone.
pub fn unarchive(engine: &Engine, path: &[u8]) -> Result<bool> {
    nowait::may_wait()?;
    let active = Frozen::new(engine, b"/active")?;
    let clear = |stream: &Entry| unarchive_stream(engine, stream, stream.depth, stream.score);
    // Venti's copies of the directories above it lead to it too.
    let names = names(path);
    for end in 0..names.len() {
        clear(&Located::find(engine, &active.top, &names[..end].join(&b'/'))?.item.data())?;
    }
    let mut local = true;
    let mut linked = false;
    let _ = Located::find(engine, &active.top, path)?.walk(engine, path, &mut |visit| {
        let Record { linked: is_linked, .. } = visit.item.record;
        linked |= is_linked;
        for stream in visit.item.streams[..3].iter().flatten() {
            local &= clear(stream)?;
        }
        Ok(Next::Enter)
    })?;
    if let Some(table) = active.top.links().filter(|_| linked) {
        clear(&table.entries)?;
    }
    Ok(local)
}
