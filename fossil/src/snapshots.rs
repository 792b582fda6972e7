//! Taking, listing and dropping snapshots. An archive starts as a snapshot too, which is then queued.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use vacfs::format::record::is_valid_name;
use vacfs::format::{DirContext, Item};
use vacfs::retention::Policy;
use vacfs::view::View;
use vacfs::volume::Ino;

use crate::engine::Engine;
use crate::error::{Errno, Error, Result};
use crate::frozen::{EpochPin, Frozen, as_top};
use crate::ignore::Filter;
use crate::live::catalog::{IfTaken, MAX_DEPTH, Recorded, Snapshot, SnapshotInfo};
use crate::live::listing::Listing;
use crate::live::{Live, top};
use crate::path::{names, split};
use crate::rights::Caller;
use crate::state::State;

/// The longest path, within `/active`, of a directory that a snapshot is taken of.
const MAX_ORIGIN: usize = 1024;

/// What to take a snapshot of. Paths are from the mount's root.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SnapRequest {
    /// Whether it is to go to Venti.
    pub archive: bool,
    /// Whether it was not asked for by a person.
    pub automatic: bool,
    /// The directory to take, if not `/active`.
    pub source: Option<Vec<u8>>,
    /// Its path, if not the one for the present time.
    pub destination: Option<Vec<u8>>,
}

/// A line of `fossil snaps`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapListing {
    /// From the mount's root.
    pub path: Vec<u8>,
    /// When it was taken, in seconds since 1970.
    pub time: i64,
    /// Whether it is under `/archive`.
    pub archive: bool,
    /// Whether it was not asked for by a person.
    pub automatic: bool,
    /// Whether it is an archive that Venti does not have yet.
    pub pending: bool,
    /// The bytes that dropping it, or finishing it, would free.
    pub held: u64,
    /// For a finished archive, the bytes that were new in it, if they were counted.
    pub added: Option<u64>,
    /// Whether it is an archive that lacks files which were damaged on the disk.
    pub incomplete: bool,
    /// The score of a finished archive.
    pub score: Option<String>,
}

/// Takes a snapshot, or queues an archive, durably. It makes no room on the disk, and does not wake the
/// archiver.
pub fn take(engine: &Engine, request: &SnapRequest) -> Result<Recorded> {
    engine.may_write()?;
    if request.archive && engine.source.venti().is_none() {
        return Err(Error::invalid("there is no Venti to archive to; mount with --venti ADDR"));
    }
    let whole = request.source.as_ref().is_none_or(|source| names(source) == [b"active"]);
    let task = |state: &mut State, changed: bool| match request.archive {
        true if whole => state.archives.changed = changed,
        false if whole => state.snapshots.changed = changed,
        _ => {}
    };
    // Cleared first, so that a change made while the snapshot is taken counts for the next.
    engine.note_state(|state| task(state, false));
    let taken = record(engine, request, whole)
        .inspect_err(|_| engine.note_state(|state| task(state, true)))?;
    engine.commit()?;
    Ok(taken)
}

pub fn usual_path(engine: &Engine, top: Ino, time: i64) -> Vec<u8> {
    let pattern = if top == top::ARCHIVE { "%Y/%m%d" } else { "%Y/%m%d/%H%M" };
    format!("/{}/{}", top::NAMES[top::index(top)], engine.clock.local(time).format(pattern)).into()
}

/// Drops the snapshot in `taken`, if there is one.
pub fn take_back(engine: &Engine, live: &mut Live, taken: &mut Option<Recorded>) -> Result<()> {
    if let Some(Recorded { qid, .. }) = *taken {
        for snapshot in Listing::at_once(live, top::SNAPSHOT)?.iter().filter(|one| one.qid() == qid)
        {
            drop_within(engine, live, snapshot)?;
        }
        *taken = None;
    }
    Ok(())
}

/// Takes a snapshot that no change can come after, for as long as `live` is held. It replaces the one in
/// `taken`, from an earlier try of the same call. It is a manual one if the caller can drop it.
pub fn snap_within(
    engine: &Engine,
    live: &mut Live,
    caller: &Caller,
    taken: &mut Option<Recorded>,
) -> Result<()> {
    take_back(engine, live, taken)?;
    let (item, epoch) = live.freeze()?;
    let time = live.now().secs;
    let _pin = EpochPin::adopt(engine.disk(), epoch);
    let path = usual_path(engine, top::SNAPSHOT, time);
    let mut item = as_top(item.clone(), &DirContext::top(&item)?, live.state.next_qid);
    let automatic = caller.user().is_some();
    SnapshotInfo { time, automatic, epoch: Some(epoch), ..SnapshotInfo::default() }
        .store(&mut item.record);
    *taken = Some(live.catalog().record(
        top::SNAPSHOT,
        &split(&path)?.1,
        IfTaken::Number,
        &item,
        None,
    )?);
    Ok(())
}

fn record(engine: &Engine, request: &SnapRequest, whole: bool) -> Result<Recorded> {
    let top = if request.archive { top::ARCHIVE } else { top::SNAPSHOT };
    let time = engine.clock.now().secs;
    let prefix = top::NAMES[top::index(top)];
    let usual = usual_path(engine, top, time);
    let destination = request.destination.as_ref().unwrap_or(&usual);
    let place = split(destination).ok().filter(|(found, names)| {
        *found == top
            && (1..=MAX_DEPTH).contains(&names.len())
            && names.iter().all(|name| is_valid_name(name))
    });
    let Some((_, names)) = place else {
        return Err(Error::invalid(format!(
            "{} is no place for it: give a new path under /{prefix}, such as {}",
            String::from_utf8_lossy(destination),
            String::from_utf8_lossy(&usual)
        )));
    };

    let marked = |frozen: &Frozen, path: &[u8]| -> Result<Item> {
        let mut item = frozen.subtree(path)?;
        let origin = frozen.origin();
        if origin.len() > MAX_ORIGIN {
            return Err(Error::from(Errno::ENAMETOOLONG).at(path));
        }
        let epoch = frozen.epoch();
        let automatic = request.automatic;
        let time = frozen.info.as_ref().map_or(time, |info| info.time);
        SnapshotInfo {
            time,
            automatic,
            epoch,
            pending: request.archive,
            origin,
            ..SnapshotInfo::default()
        }
        .store(&mut item.record);
        Ok(item)
    };
    let path = request.source.as_deref().unwrap_or(b"/active");
    let _history = (split(path)?.0 != top::ACTIVE).then(|| engine.history.read());
    let source = Frozen::new(engine, path)?;
    let item = marked(&source, path)?;
    if request.archive && !whole && item.record.no_archive {
        let path = String::from_utf8_lossy(path);
        return Err(Error::invalid(format!(
            "{path} is kept out of archives by user.fossil.noarchive"
        )));
    }
    // An archive's score brings back the whole file system, whatever it was asked to hold.
    let active =
        (request.archive && !whole).then(|| Frozen::new(engine, b"/active")).transpose()?;
    if let Some(active) = &active
        && let Some((_, reason)) = Filter::along(engine, &active.top, &source.origin())?.left_out
    {
        let path = String::from_utf8_lossy(path);
        return Err(Error::invalid(format!("{path} is kept out of archives by {reason}")));
    }
    if let Some(active) = active.as_ref().filter(|_| source.info.is_some())
        && let Some((inside, reason)) = crate::ignore::only_left_out_then(engine, &source, active)?
    {
        return Err(Error::invalid(format!(
            "{} was kept out of archives by {reason}, which /active no longer has; archive the whole snapshot, or put that rule back",
            String::from_utf8_lossy(&inside)
        )));
    }
    let job = match &active {
        Some(active) => Some(marked(active, b"/active")?),
        None => request.archive.then(|| item.clone()),
    };
    let if_taken = if request.destination.is_none() { IfTaken::Number } else { IfTaken::Fail };
    engine
        .modify(|live| live.catalog().record(top, &names, if_taken, &item, job.as_ref()))
        .map_err(|error| error.at(destination))
}

/// Whether a program or a command is reading the snapshot, or has done so shortly before `since`.
pub fn is_being_read(engine: &Engine, snapshot: &Snapshot, since: Duration) -> bool {
    engine.readers.is_read(View::top_number(snapshot.qid()), since) || has_reader(engine, snapshot)
}

/// Whether an expired snapshot must stay for now, because a program or a command is working through it.
pub fn is_in_use(engine: &Engine, snapshot: &Snapshot, keep: Option<u64>) -> bool {
    let top = View::top_number(snapshot.qid());
    engine.readers.is_in_progress(top, engine.clock.running(), keep) || has_reader(engine, snapshot)
}

fn has_reader(engine: &Engine, snapshot: &Snapshot) -> bool {
    snapshot.info.epoch.is_some_and(|epoch| engine.disk().holds(|holds| holds.has_reader(epoch)))
}

/// Drops one snapshot, in the open batch. False if it was gone already.
pub fn drop_within(engine: &Engine, live: &mut Live, snapshot: &Snapshot) -> Result<bool> {
    let dropped = live.catalog().replace(snapshot, None)?;
    engine.view.replace(snapshot.qid(), None);
    engine.readers.remove(View::top_number(snapshot.qid()));
    Ok(dropped)
}

/// Drops snapshots, durably. Returns the paths of those that were still there.
pub fn drop_snapshots(engine: &Engine, snapshots: &[Snapshot]) -> Result<Vec<Vec<u8>>> {
    let mut dropped = Vec::new();
    for snapshot in snapshots {
        dropped.extend(
            engine.modify(|live| drop_within(engine, live, snapshot))?.then(|| snapshot.path()),
        );
    }
    engine.reap_and_commit()?;
    Ok(dropped)
}

/// Drops one snapshot.
pub fn drop_snapshot(engine: &Engine, path: &[u8]) -> Result<Vec<Vec<u8>>> {
    let mut all = engine.list(top::SNAPSHOT)?;
    all.retain(|snapshot| names(&snapshot.path()) == names(path));
    if all.is_empty() {
        let path = String::from_utf8_lossy(path);
        return Err(Error::invalid(format!("{path} is not a snapshot; `fossil snaps` lists them")));
    }
    drop_snapshots(engine, &all)
}

/// Drops the snapshots that are `age` seconds old or more, manual ones too. With no age, it drops
/// those that the schedule says have expired.
pub fn snapclean(engine: &Engine, age: Option<u64>) -> Result<Vec<Vec<u8>>> {
    engine.may_write()?;
    let mut all = engine.list(top::SNAPSHOT)?;
    let now = engine.clock.now().secs;
    match age {
        Some(0) => {}
        Some(age) => all.retain(|snapshot| {
            snapshot.info.time <= now && now.abs_diff(snapshot.info.time) >= age
        }),
        None => all = expired(engine, all, now),
    }
    drop_snapshots(engine, &all)
}

/// Snapshots and archives, oldest first.
pub fn listings(engine: &Engine) -> Result<Vec<SnapListing>> {
    let mut all = [engine.list(top::ARCHIVE)?, engine.list(top::SNAPSHOT)?].concat();
    all.sort_by_key(|snapshot| (snapshot.info.time, snapshot.qid()));
    let held = engine.disk().holds(|holds| holds.held_by_each());
    let listing = |snapshot: Snapshot| {
        let SnapshotInfo { time, automatic, pending, epoch, score, added, incomplete, .. } =
            snapshot.info;
        let blocks = match epoch {
            // Its job in the queue has a pin too.
            Some(epoch) if pending => engine.disk().holds(|holds| holds.held_only_by(&[epoch; 2])),
            _ => epoch.and_then(|epoch| held.get(&epoch).copied()).unwrap_or(0),
        };
        let held = blocks * engine.disk().block_size() as u64;
        let score = score.map(|score| format!("vac:{score}"));
        SnapListing {
            path: snapshot.path(),
            time,
            archive: snapshot.top == top::ARCHIVE,
            automatic,
            pending,
            held,
            added,
            incomplete,
            score,
        }
    };
    Ok(all.into_iter().map(listing).collect())
}

/// The automatic snapshots among `all`, which is in the order of their taking, that the schedule no longer keeps.
pub fn expired(engine: &Engine, all: Vec<Snapshot>, now: i64) -> Vec<Snapshot> {
    let schedule = engine.state(|state| state.settings.schedule);
    match schedule.retain_snapshots {
        Some(policy) => not_retained(engine, all, now, policy),
        None => older_than(all, now, schedule.keep),
    }
}

/// The automatic snapshots or finished archives among `all`, which is in the order of their taking, that `policy`
/// does not keep. One that is dated after `now` stays.
pub fn not_retained(
    engine: &Engine,
    mut all: Vec<Snapshot>,
    now: i64,
    policy: Policy,
) -> Vec<Snapshot> {
    all.retain(|one| !one.info.pending);
    // An earlier archive may have the last sound copy of a damaged file.
    if all.last().is_some_and(|newest| newest.info.incomplete) {
        return Vec::new();
    }
    all.retain(|one| one.info.automatic);
    let times: Vec<_> = all.iter().map(|one| engine.clock.local(one.info.time)).collect();
    let keep = policy.keep(&times, engine.clock.local(now));
    all.into_iter().zip(keep).filter(|(_, keep)| !keep).map(|(one, _)| one).collect()
}

/// The automatic snapshots among `all`, which is in the order of their taking, that are older than `keep`.
///
/// The newest never expires, whatever the clock says. One that was taken while the clock was set back
/// counts as no older than the one before it.
fn older_than(mut all: Vec<Snapshot>, now: i64, keep: Option<u64>) -> Vec<Snapshot> {
    all.retain(|snapshot| snapshot.info.automatic);
    all.pop();
    let mut latest = i64::MIN;
    all.retain(|snapshot| {
        let time = snapshot.info.time;
        latest = if time <= now { latest.max(time) } else { latest };
        keep.is_some_and(|keep| time <= now && now.abs_diff(latest) > keep)
    });
    all
}
