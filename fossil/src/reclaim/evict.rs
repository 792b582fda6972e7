//! Taking archived blocks off the disk: those that only snapshots hold, and then those of the cache and of
//! `/active` that have been unused longest.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashSet;
use vacfs::format::Qid;
use ventistore::entry::Entry;
use ventistore::{Score, interrupt, tree};

use super::forward::{Names, forward_held};
use crate::disk::{Disk, Ptr, Reuse, Tick};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::frozen::Frozen;
use crate::ignore::Filter;
use crate::live::{Cutoff, Eviction, top};
use crate::path::split;
use crate::walk::{Located, Next};

/// How long a Venti gets to show that it has what is about to be evicted.
pub const VENTI_LIMIT: Duration = Duration::from_secs(30);
/// What has been given up is freed whenever it comes to this many blocks.
const FREE_EVERY: u64 = 1 << 14;
/// Cached blocks that were used in this many last ticks are not dropped ahead of need. A writer can take them
/// at any moment, so dropping them early gains nothing.
const RECENT_TICKS: u32 = 8;

/// What stayed after the last eviction that took all it could, so that the same is not tried again.
#[derive(Default)]
pub struct Evictor {
    /// Archived blocks of `/active`: pinned, or needed to reach others.
    stayed: u64,
    /// About how many of the oldest blocks stayed for the same reasons, when only old ones were to go.
    old_stayed: u64,
    /// [`crate::live::pins::Pins::releases`] at that time.
    pin_releases: u64,
    /// Held blocks that Venti has.
    held_stayed: u64,
    /// The count of archived blocks after the last thorough try.
    exhausted_at: Option<(u64, u64)>,
}

/// The keys of the hard-linked files that are pinned under one of their names.
fn pinned_links(engine: &Engine) -> Result<HashSet<Qid>> {
    let pins = engine.lock().pins.all();
    let mut keys = HashSet::new();
    if pins.0.is_empty() {
        return Ok(keys);
    }
    let active = Frozen::new(engine, b"/active")?;
    for path in pins.outermost() {
        let walked = Located::find(engine, &active.top, path).and_then(|top| {
            top.walk(engine, path, &mut |visit| {
                keys.extend(visit.link);
                Ok(if visit.item.record.special_below > 0 { Next::Enter } else { Next::Skip })
            })
        });
        match walked {
            // A pinned path need not exist, and damage must not stop all eviction.
            Err(error) if !matches!(error, Error::Errno(_)) && !error.is_damage() => {
                return Err(error);
            }
            _ => {}
        }
    }
    Ok(keys)
}

/// Runs `eviction` until it is done or has given up `enough` blocks, and frees those. It forwards what commit
/// `since` or a later one has closed. True if it came to its end.
fn run(engine: &Engine, mut eviction: Eviction, enough: u64, since: u64) -> Result<(bool, u64)> {
    let free = || engine.commit().and_then(|()| forward_held(engine, since, Names::Keep));
    let mut freed_at = 0;
    let mut steps = || {
        while !eviction.is_done() && eviction.released < enough {
            interrupt::check()?;
            match engine.modify(|live| eviction.step(live)) {
                // Snapshots hold the blocks that it has copied.
                Err(Error::Full { .. }) if free()? > 0 => {}
                other => other?,
            }
            if eviction.released > freed_at + FREE_EVERY {
                freed_at = eviction.released;
                free()?;
            }
        }
        Ok(eviction.is_done())
    };
    let outcome = steps();
    eviction.abandon(&mut engine.lock());
    if eviction.released > 0 {
        free()?;
    }
    outcome.map(|done| (done, eviction.released))
}

impl Evictor {
    fn evict_active(&mut self, engine: &Engine, cutoff: Cutoff, enough: u64) -> Result<u64> {
        let pinned = pinned_links(engine)?;
        let eviction = Eviction::new(&engine.lock(), cutoff, pinned);
        let (done, released) = run(engine, eviction, enough, 0)?;
        if done && cutoff.directories == Some(Tick::LATEST) {
            self.stayed = engine.disk().usage().archived;
        }
        if done && cutoff.files < Tick::LATEST {
            self.old_stayed = engine.disk().sample_ages().count(cutoff.files);
        }
        self.held_stayed = engine.disk().count_held_archived();
        Ok(released)
    }

    /// About how many archived blocks could leave `/active`.
    fn evictable(&mut self, engine: &Engine) -> u64 {
        let archived = engine.disk().usage().archived;
        let releases = engine.lock().pins.releases;
        if std::mem::replace(&mut self.pin_releases, releases) != releases {
            *self = Evictor { pin_releases: releases, ..Evictor::default() };
        }
        self.stayed = self.stayed.min(archived);
        self.old_stayed = self.old_stayed.min(archived);
        archived - self.stayed
    }

    /// About how many blocks eviction could free, if Venti answers.
    pub fn potential(&mut self, engine: &Engine) -> u64 {
        let held = engine.disk().count_held_archived();
        self.held_stayed = self.held_stayed.min(held);
        self.evictable(engine) + held - self.held_stayed
    }

    /// Evicts until `goal` blocks are unused, oldest first, as far as that is worth trying.
    pub fn evict(&mut self, engine: &Arc<Engine>, goal: u64) -> Result<()> {
        let disk = engine.disk();
        let shortfall = || goal.saturating_sub(disk.usage().unused());
        if shortfall() == 0 || self.potential(engine) + disk.usage().cached == 0 {
            return Ok(());
        }
        // Without Venti, evicting would turn data that can be read into data that cannot.
        engine.probe_venti(VENTI_LIMIT)?;
        if disk.count_held_archived() > self.held_stayed {
            forward_held(engine, 0, Names::Keep)?;
            self.held_stayed = disk.count_held_archived();
        }
        // Each try costs a walk over all that is local, so one that comes close to the goal is enough.
        let close = |lacking: u64| lacking <= goal / 8;
        // The cutoff is an estimate, and can prove too early.
        for factor in [1, 1, 2, 4] {
            if close(shortfall()) {
                return Ok(());
            }
            let now = disk.tick();
            let cutoff = disk.sample_ages().cutoff(self.old_stayed + shortfall() * factor);
            disk.shrink_cache(cutoff.min(Tick(now.0.saturating_sub(RECENT_TICKS))), shortfall());
            let evictable = self.evictable(engine);
            if cutoff >= now || evictable == 0 {
                break;
            }
            if !close(shortfall()) {
                self.evict_active(engine, Cutoff::new(cutoff, now), shortfall())?;
            }
        }
        // Only what is in use now is left. It goes if writers need the room, but not for the sake of the cache.
        for directories in [None, Some(Tick::LATEST)] {
            let needed = goal.saturating_sub(disk.usage().available);
            let evictable = self.evictable(engine);
            if close(needed) || evictable == 0 {
                break;
            }
            // While an archive is under way, all that has just been sent is found at the start of the walk.
            let most = if directories.is_none() { evictable - evictable / 8 } else { evictable };
            let enough = needed.min(most);
            if self.evict_active(engine, Cutoff { files: Tick::LATEST, directories }, enough)?
                >= enough
            {
                break;
            }
        }
        Ok(())
    }

    /// Evicts all that can be, whatever earlier tries have shown, until `needed` blocks are available. This comes
    /// before a snapshot is dropped or a call fails.
    pub fn exhaust(&mut self, engine: &Arc<Engine>, needed: u64) -> Result<()> {
        let disk = engine.disk();
        let counts = || (disk.usage().archived, disk.count_held_archived());
        self.evictable(engine);
        if counts() == (0, 0) || self.exhausted_at == Some(counts()) {
            return Ok(());
        }
        engine.probe_venti(VENTI_LIMIT)?;
        match self.evict_active(
            engine,
            Cutoff::EVERYTHING,
            needed.max(disk.usage().high_watermark()),
        ) {
            Ok(_) | Err(Error::Full { .. }) => {}
            Err(error) => return Err(error),
        }
        for names in [Names::Keep, Names::Forward] {
            if disk.usage().available < needed {
                forward_held(engine, 0, names)?;
            }
        }
        self.exhausted_at = (disk.usage().available < needed).then(counts);
        Ok(())
    }

    /// Drops the local copy of all that is archived and not pinned. Returns the number of blocks given up.
    pub fn evict_all(&mut self, engine: &Engine) -> Result<u64> {
        let released = self.evict_active(engine, Cutoff::EVERYTHING, u64::MAX)?;
        forward_held(engine, 0, Names::Keep)?;
        Ok(released + engine.disk().shrink_cache(Tick::LATEST, u64::MAX))
    }

    /// As [`Evictor::evict_all`], for one file or tree. The path is from the mount's root.
    pub fn evict_only(&mut self, engine: &Engine, path: &[u8]) -> Result<u64> {
        let (top, names) = split(path)?;
        let mut released = 0;
        if top == top::ACTIVE {
            let inside = names.join(&b'/');
            if let Some(pin) = engine.lock().pins.stored.covering(&inside) {
                let pin = String::from_utf8_lossy(pin);
                return Err(Error::invalid(format!(
                    "/active/{pin} is pinned; run `fossil unpin` on it first"
                )));
            }
            let active = Frozen::new(engine, path)?;
            let place =
                Filter::along(engine, &active.top, &inside).map_err(|error| error.at(path))?;
            drop(active);
            if let Some(file) = engine
                .find(top, &names)
                .map_err(|error| error.at(path))?
                .filter(|_| place.left_out.is_none())
            {
                let pinned = pinned_links(engine)?;
                let eviction =
                    Eviction::only(&mut engine.lock(), file.ino, inside, place.around, pinned);
                released = run(engine, eviction, u64::MAX, engine.disk().open_commit())?.1;
            }
        }
        let frozen = Frozen::new(engine, path)?;
        let item = frozen.open(path)?.item;
        Ok(released
            + item.streams[..3]
                .iter()
                .flatten()
                .map(|stream| uncache(engine.disk(), stream, stream.depth, stream.score))
                .sum::<u64>())
    }
}

/// Drops a tree from the cache, as far as it can be found without Venti. Returns the number of blocks.
fn uncache(disk: &Disk, entry: &Entry, level: u8, score: Score) -> u64 {
    let kind = entry.kind(level);
    let score = disk.resolve(score);
    let ptr = Ptr::of(score);
    let block = match ptr {
        _ if level == 0 && !entry.dir => None,
        Some(ptr) => disk.read(ptr, kind).ok(),
        None => disk.read_cached(score, kind, Reuse::Unlikely, false),
    };
    let mut dropped = if ptr.is_none() { disk.uncache(score, kind) } else { 0 };
    let Some(block) = block else { return dropped };
    if level > 0 {
        return dropped
            + tree::children(entry, &block)
                .map(|child| uncache(disk, entry, level - 1, child))
                .sum::<u64>();
    }
    for child in
        (0..entry.slots_per_leaf() as usize).filter_map(|slot| Entry::decode(&block, slot).ok()?)
    {
        dropped += crate::deeper(|| uncache(disk, &child, child.depth, child.score));
    }
    dropped
}
