//! Fetching and pinning: bringing files onto the disk, and keeping them there.
//!
//! A file of `/active` is written back into its tree, with the scores of its blocks in their labels. One of a
//! snapshot or an archive is read into the cache. Room for either is made by eviction alone.

mod run;

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use ventistore::text::show_size;

use self::run::Fetch;
use crate::disk::is_remote;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::frozen::Frozen;
use crate::live::pins::PathSet;
use crate::live::top;
use crate::path::{in_active, names, split};
use crate::reclaim::{Effort, Reclaimer};
use crate::walk::{Located, Measure, Next};

/// How far a fetch has come.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct FetchProgress {
    /// The bytes that are known to be on the disk.
    pub bytes: u64,
    /// The bytes of all that was asked for.
    pub total: u64,
}

/// A line of `fossil pin`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PinListing {
    /// From the mount's root.
    pub path: Vec<u8>,
    /// The bytes that it keeps on the disk.
    pub size: u64,
}

/// Is told how far a fetch has come. An error ends the fetch.
pub type Report<'a> = &'a mut dyn FnMut(FetchProgress) -> Result<()>;

pub struct Fetcher {
    engine: Arc<Engine>,
    reclaimer: Arc<Reclaimer>,
    /// Held while the pins are changed, and what they need is fetched.
    changing_pins: Mutex<()>,
    /// Why not all that is pinned could be fetched.
    failure: Mutex<Option<String>>,
}

/// Keeps a path of `/active` from being evicted, until this is dropped.
struct Protected<'a>(&'a Engine, Vec<u8>);

impl Drop for Protected<'_> {
    fn drop(&mut self) {
        let pins = &mut self.0.lock().pins;
        if let Some(at) = pins.fetching.iter().position(|path| *path == self.1) {
            pins.fetching.swap_remove(at);
        }
        pins.releases += 1;
    }
}

impl Fetcher {
    pub fn new(engine: Arc<Engine>, reclaimer: Arc<Reclaimer>) -> Fetcher {
        Fetcher { engine, reclaimer, changing_pins: Mutex::default(), failure: Mutex::default() }
    }

    /// Why some pinned files are not on the disk, if that is so.
    pub fn failure(&self) -> Option<String> {
        self.failure.lock().clone().filter(|_| self.engine.lock().pins.incomplete)
    }

    fn bytes(&self, blocks: u64) -> u64 {
        blocks.saturating_mul(self.engine.disk().block_size() as u64)
    }

    /// Adds all at `path` to `measure`.
    fn measure(&self, path: &[u8], measure: &mut Measure) -> Result<()> {
        let engine = &*self.engine;
        let frozen = Frozen::new(engine, path)?;
        let walked = frozen.open(path)?.walk(engine, b"", &mut |visit| {
            measure.add(engine, &visit);
            Ok(Next::Enter)
        });
        walked.map(drop).map_err(|error| error.at(path))
    }

    /// What each of `pins` has on the disk. It never needs Venti. A path that does not exist is left out.
    fn measure_local<'a>(
        &self,
        pins: impl Iterator<Item = &'a Vec<u8>>,
        measure: &mut Measure,
    ) -> Result<Vec<PinListing>> {
        let engine = &*self.engine;
        let mut pins = pins.peekable();
        let mut listings = Vec::new();
        if pins.peek().is_none() {
            return Ok(listings);
        }
        let active = Frozen::new(engine, b"/active")?;
        for path in pins {
            let before = measure.blocks - measure.remote;
            let walked = Located::find(engine, &active.top, path).and_then(|top| {
                top.walk(engine, path, &mut |visit| {
                    measure.add(engine, &visit);
                    let remote = visit.item.streams[..2]
                        .iter()
                        .flatten()
                        .any(|stream| is_remote(stream.score));
                    Ok(if remote { Next::Skip } else { Next::Enter })
                })
            });
            if !matches!(walked, Err(Error::Errno(_))) {
                listings.push(PinListing {
                    path: in_active(path),
                    size: self.bytes(measure.blocks - measure.remote - before),
                });
            }
        }
        Ok(listings)
    }

    /// After a recovery, fetches `/active` for as long as a quarter of the disk stays free, and the host has room.
    pub fn fetch_recovered(&self) -> Result<()> {
        let engine = &*self.engine;
        let wanted = || engine.state(|state| state.unfinished.fetch);
        if !wanted() {
            return Ok(());
        }
        let mut report = |_| {
            let usage = engine.disk().usage();
            let fits =
                usage.available > usage.capacity() / 4 && engine.disk().medium.host_has_room();
            if fits && wanted() { Ok(()) } else { Err(Error::Interrupted) }
        };
        let mut run = Fetch {
            engine,
            reclaimer: &self.reclaimer,
            progress: FetchProgress::default(),
            report: &mut report,
            passes_damage: true,
        };
        match run.path(b"/active") {
            Ok(()) => tracing::info!("the recovered files have been fetched"),
            Err(Error::Interrupted | Error::Full { .. }) => {
                tracing::info!("the other recovered files stay in Venti")
            }
            Err(error) => return Err(error),
        }
        engine.update_state(|state| state.unfinished.fetch = false);
        engine.commit()
    }

    /// The pins, each with all that lies below it.
    pub fn pins(&self) -> Result<Vec<PinListing>> {
        let pins = self.engine.lock().pins.stored.clone();
        let each = pins
            .0
            .iter()
            .map(|path| self.measure_local([path].into_iter(), &mut Measure::default()));
        Ok(each.collect::<Result<Vec<_>>>()?.concat())
    }

    /// How many pins there are that lie below no other, and what they have on the disk.
    pub fn pinned(&self) -> Result<(usize, Measure)> {
        let pins = self.engine.lock().pins.stored.clone();
        let mut measure = Measure::default();
        let count = self.measure_local(pins.outermost(), &mut measure)?.len();
        Ok((count, measure))
    }

    /// Fails unless all of `paths` can be on the disk at once, beside the pins. Returns their bytes.
    fn check_fit(&self, paths: &[Vec<u8>], verb: &str) -> Result<u64> {
        let mut inside = PathSet::default();
        let mut wanted = Measure::default();
        for path in paths {
            match split(path)? {
                (top::ACTIVE, names) => _ = inside.0.insert(names.join(&b'/')),
                _ => self.measure(path, &mut wanted)?,
            }
        }
        for path in inside.outermost() {
            self.measure(&in_active(path), &mut wanted)?;
        }
        let pins = self.engine.lock().pins.stored.clone();
        let mut pinned = Measure::default();
        self.measure_local(
            pins.outermost().filter(|path| inside.covering(path).is_none()),
            &mut pinned,
        )?;
        let mut both = Measure::default();
        self.measure_local(
            inside.outermost().filter(|path| {
                pins.covering(path).is_some_and(|pin| inside.covering(pin).is_none())
            }),
            &mut both,
        )?;

        // Some room must be left for other work, or the disk would be short of it for good.
        let usage = self.engine.disk().usage();
        let by_size = usage
            .capacity()
            .saturating_sub(usage.low_watermark() + pinned.blocks.saturating_sub(both.blocks));
        let stays = pinned.archived.saturating_sub(both.archived) + wanted.archived;
        let local = wanted.blocks - wanted.remote;
        let room = by_size.min(
            local
                + self
                    .reclaimer
                    .potential(Effort::Evict)
                    .saturating_sub(stays + usage.low_watermark()),
        );
        if wanted.blocks > room {
            return Err(Error::invalid(format!(
                "cannot {verb} {}: the disk has room for {}; unpin something, archive with `fossil snap -a`, or run `fossil grow`",
                show_size(self.bytes(wanted.blocks)),
                show_size(self.bytes(room))
            )));
        }
        Ok(self.bytes(wanted.blocks))
    }

    /// Brings files and trees onto the disk, durably, and returns their bytes. Paths are from the mount's root.
    pub fn fetch(&self, paths: &[Vec<u8>], report: Report) -> Result<u64> {
        self.engine.may_write()?;
        let total = self.check_fit(paths, "fetch")?;
        self.fetch_all(paths, total, report, || Ok(()))
    }

    /// `then` is called while what has been fetched is still kept from eviction.
    fn fetch_all(
        &self,
        paths: &[Vec<u8>],
        total: u64,
        report: Report,
        then: impl FnOnce() -> Result<()>,
    ) -> Result<u64> {
        let engine = &*self.engine;
        let mut protected = Vec::new();
        for path in paths {
            if let (top::ACTIVE, names) = split(path)? {
                let inside = names.join(&b'/');
                engine.lock().pins.fetching.push(inside.clone());
                protected.push(Protected(engine, inside));
            }
        }
        // An eviction that is under way knows only the hard links that were pinned when it began.
        self.reclaimer.barrier();
        let mut fetch = Fetch {
            engine,
            reclaimer: &self.reclaimer,
            progress: FetchProgress { bytes: 0, total },
            report,
            passes_damage: false,
        };
        for path in paths {
            fetch.path(path).map_err(|error| match error {
Error::Full { .. } => Error::invalid(format!("{} does not fit on the disk; unpin something, archive with `fossil snap -a`, or run `fossil grow`", String::from_utf8_lossy(path))),
other => other.at(path),
})?;
        }
        then()?;
        engine.commit()?;
        Ok(total)
    }

    /// Fetches files and trees of `/active`, and keeps them. If that fails, nothing has been pinned.
    pub fn pin(&self, paths: &[Vec<u8>], report: Report) -> Result<u64> {
        self.engine.may_write()?;
        let new = paths.iter().map(|path| pinnable(path)).collect::<Result<Vec<_>>>()?;
        let _changing = self.changing_pins.lock();
        let total = self.check_fit(paths, "pin")?;
        let gone = self.missing_pins();
        let store = || {
            self.reclaimer.with_room(Effort::Evict, |live| {
                let kept = live.pins.stored.0.iter().filter(|path| !gone.contains(path));
                let all = PathSet(kept.chain(&new).cloned().collect());
                live.set_pins(all)?;
                // Something may have been moved in while it was being fetched.
                live.pins.incomplete = true;
                Ok(())
            })
        };
        self.fetch_all(paths, total, report, store)
    }

    /// The pinned paths that do not exist now.
    fn missing_pins(&self) -> Vec<Vec<u8>> {
        let pins = self.engine.lock().pins.stored.clone();
        let missing = |path: &Vec<u8>| {
            matches!(self.engine.find(top::ACTIVE, &names(path)), Ok(None) | Err(Error::Errno(_)))
        };
        pins.0.into_iter().filter(missing).collect()
    }

    /// Takes away the pins at and below `paths`, durably, and returns them. The files stay until room is needed.
    pub fn unpin(&self, paths: &[Vec<u8>]) -> Result<Vec<Vec<u8>>> {
        let named = PathSet(paths.iter().map(|path| pinnable(path)).collect::<Result<_>>()?);
        let gone = self.missing_pins();
        let removed = self.engine.modify(|live| {
            let pins = &live.pins.stored;
            let (removed, mut kept): (BTreeSet<_>, BTreeSet<_>) =
                pins.0.iter().cloned().partition(|pin| named.covering(pin).is_some());
            kept.retain(|pin| !gone.contains(pin));
            let kept = PathSet(kept);
            for path in &named.0 {
                let shown = |path: &[u8]| String::from_utf8_lossy(&in_active(path)).into_owned();
                if let Some(above) = kept.covering(path) {
                    return Err(Error::invalid(format!(
                        "{} is pinned as part of {}; unpin that",
                        shown(path),
                        shown(above)
                    )));
                } else if !pins.0.contains(path) && pins.below(path).next().is_none() {
                    return Err(Error::invalid(format!(
                        "{} is not pinned; `fossil pin` lists the pins",
                        shown(path)
                    )));
                }
            }
            live.set_pins(kept)?;
            Ok(removed)
        })?;
        self.engine.commit()?;
        Ok(removed.iter().map(|path| in_active(path)).collect())
    }

    /// Fetches what has been moved or restored into a pinned place. The daemon calls this when it is woken.
    pub fn complete_pins(&self) -> Result<()> {
        let _changing = self.changing_pins.lock();
        let engine = &*self.engine;
        // It is cleared first, so that a move during the fetch counts for the next one.
        if !std::mem::take(&mut engine.lock().pins.incomplete) {
            return Ok(());
        }
        let pins = engine.lock().pins.stored.clone();
        self.reclaimer.barrier();
        let mut fetch = Fetch {
            engine,
            reclaimer: &self.reclaimer,
            progress: FetchProgress::default(),
            report: &mut |_| Ok(()),
            passes_damage: false,
        };
        let mut outcome = Ok(());
        for path in pins.outermost().map(|path| in_active(path)) {
            match fetch.path(&path) {
                Ok(()) | Err(Error::Errno(_)) => {}
                Err(error) => {
                    outcome = Err(Error::invalid(format!(
                        "{} is pinned, but not all of it can be brought onto the disk: {error}",
                        String::from_utf8_lossy(&path)
                    )))
                }
            }
        }
        *self.failure.lock() = outcome.as_ref().err().map(ToString::to_string);
        engine.lock().pins.incomplete |= outcome.is_err();
        outcome
    }
}

/// The path within `/active`.
fn pinnable(path: &[u8]) -> Result<Vec<u8>> {
    match split(path)? {
        (top::ACTIVE, names) => Ok(names.join(&b'/')),
        _ => Err(Error::invalid(format!(
            "{} is not in /active, and only that can be pinned; `fossil fetch` brings the past onto the disk",
            String::from_utf8_lossy(path)
        ))),
    }
}
