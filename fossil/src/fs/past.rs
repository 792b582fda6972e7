//! Taking, listing and dropping snapshots, and getting a hold on any directory as it is now.

use serde::{Deserialize, Serialize};
use vacfs::error::{Errno, Error, Result};
use vacfs::format::record::{QidSpace, is_valid_name};
use vacfs::format::{DirContext, Item};
use vacfs::volume::Ino;

use super::{Fs, Urgency};
use crate::disk::{Claim, Disk, Epoch};
use crate::live::spine::{Info, MAX_DEPTH, Past, Taken};
use crate::live::{Live, top};
use crate::state::State;

/// The longest path, within `/active`, of a directory that a snapshot is taken of.
const MAX_ORIGIN: usize = 1024;

/// Keeps an epoch's blocks from being freed.
struct Pin<'a>(&'a Disk, Epoch);

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        self.0.unpin(self.1, false);
    }
}

/// A tree that stays as it is while this lives.
pub struct Frozen<'a> {
    pub top: Item,
    /// The way from the top to what was asked for.
    pub inside: Vec<u8>,
    /// What the snapshot says of itself. `None` for `/active`.
    pub info: Option<Info>,
    pin: Option<Pin<'a>>,
}

impl Frozen<'_> {
    /// Where what was asked for is, or was, in `/active`.
    pub fn origin(&self) -> Vec<u8> {
        let above = self.info.as_ref().map_or(&[][..], |info| &info.origin);
        [names(above), names(&self.inside)].concat().join(&b'/')
    }
}

/// Paths are from the mount's root.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Request {
    pub archive: bool,
    pub automatic: bool,
    pub source: Option<Vec<u8>>,
    pub destination: Option<Vec<u8>>,
}

/// A line of `fossil snaps`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub path: Vec<u8>,
    pub time: i64,
    pub archive: bool,
    pub automatic: bool,
    pub pending: bool,
    /// The bytes that dropping it, or finishing it, would free.
    pub held: u64,
    pub score: Option<String>,
}

pub fn names(path: &[u8]) -> Vec<&[u8]> {
    path.split(|&b| b == b'/').filter(|name| !matches!(*name, b"" | b".")).collect()
}

/// The top that a path from the mount's root starts with, and the names after it.
pub fn split(path: &[u8]) -> Result<(Ino, Vec<&[u8]>)> {
    let mut names = names(path);
    let at =
        top::NAMES[..top::VISIBLE].iter().position(|top| names.first() == Some(&top.as_bytes()));
    let outside = || {
        Error::invalid(format!(
            "{} is not in /active, /snapshot or /archive",
            String::from_utf8_lossy(path)
        ))
    };
    Ok((top::ALL[at.ok_or_else(outside)?], names.split_off(1)))
}

/// The directory around `place`, as the top of a tree of its own.
fn as_top(mut item: Item, place: &DirContext, max_qid: u64) -> Item {
    item.set_links(place.links);
    item.record.qid_space = Some(QidSpace { offset: place.offset, max: max_qid });
    item.record.snapshot = false;
    item.record.tree = false;
    item.record.sections.clear();
    item
}

impl Fs {
    /// All under one of the spine's tops, oldest first.
    pub fn past(&self, top: Ino) -> Result<Vec<Past>> {
        self.attempt(|live| live.past(top))
    }

    /// Holds the tree that `path` lies in. The path itself need not exist.
    pub fn freeze(&self, path: &[u8]) -> Result<Frozen<'_>> {
        let (top, names) = split(path)?;
        let frozen = self.attempt(|live| {
            if top == top::ACTIVE {
                let (top, epoch) = live.freeze()?;
                return Ok(Frozen {
                    top,
                    inside: names.join(&b'/'),
                    info: None,
                    pin: Some(Pin(self.disk(), epoch)),
                });
            }
            let (top, rest) = live.locate(top, &names)?;
            let info = Info::of(&top.record);
            let pin = info
                .epoch
                .inspect(|&epoch| self.disk().pin(epoch))
                .map(|epoch| Pin(self.disk(), epoch));
            Ok(Frozen { top, inside: rest.join(&b'/'), info: Some(info), pin })
        });
        frozen.map_err(|error| match error {
            Error::Store(ventistore::Error::Invalid(why)) => {
                Error::invalid(format!("{}: {why}", String::from_utf8_lossy(path)))
            }
            other => other.at(path),
        })
    }

    /// What was asked for in a frozen tree: see [`vacfs::format::Reader::walk`].
    pub fn open_frozen(&self, frozen: &Frozen, path: &[u8]) -> Result<(Item, DirContext)> {
        self.reader.walk(&frozen.top, &frozen.inside).map_err(|error| error.at(path))
    }

    /// The directory asked for in a frozen tree, as the top of a tree of its own.
    pub fn subtree(&self, frozen: &Frozen, path: &[u8]) -> Result<Item> {
        let (mut item, place) = self.open_frozen(frozen, path)?;
        item.dir().map_err(|error| error.at(path))?;
        item.record.no_archive |= self.below_no_archive(frozen)?;
        Ok(as_top(item, &place, self.state(|state| state.next_qid)))
    }

    fn below_no_archive(&self, frozen: &Frozen) -> Result<bool> {
        let mut marked = frozen.top.record.no_archive;
        let mut place = DirContext::top(&frozen.top)?;
        for name in names(&frozen.inside) {
            let item = self.reader.lookup(&place, name)?.ok_or(Errno::ENOENT)?;
            marked = marked || item.record.no_archive;
            place = place.enter(&item)?;
        }
        Ok(marked)
    }

    /// Takes a snapshot, or queues an archive, durably. Mapped pages are the caller's to flush first.
    pub fn snap(&self, request: &Request) -> Result<Taken> {
        // Room is made first if it must be: the epoch that is about to be pinned would hold it.
        if !request.archive {
            self.with_room(|_| self.disk().ensure(16, Claim::Tidy))?;
        }
        self.take(request)
    }

    /// As [`Fs::snap`], in the room that there is.
    pub(super) fn take(&self, request: &Request) -> Result<Taken> {
        self.may_write()?;
        if request.archive && self.source.venti().is_none() {
            return Err(Error::invalid("there is no Venti to archive to; mount with --venti ADDR"));
        }
        let whole = request.source.as_ref().is_none_or(|source| names(source) == [b"active"]);
        let chore = |state: &mut State, needed: bool| match request.archive {
            true if whole => state.archives.needed = needed,
            false if whole => state.snapshots.needed = needed,
            _ => {}
        };
        // Cleared first, so that a change made while the snapshot is taken counts for the next.
        self.amend(false, |state| chore(state, false));
        let taken = self
            .record(request, whole)
            .inspect_err(|_| self.amend(false, |state| chore(state, true)))?;
        self.commit()?;
        if request.archive {
            self.archiver.bell.ring(Urgency::Now);
        }
        Ok(taken)
    }

    fn usual_path(&self, top: Ino, time: i64) -> Vec<u8> {
        let pattern = if top == top::ARCHIVE { "%Y/%m%d" } else { "%Y/%m%d/%H%M" };
        format!("/{}/{}", top::NAMES[top::index(top)], self.clock.local(time).format(pattern))
            .into()
    }

    /// Takes a manual snapshot that no change can come after, for as long as `live` is held. It
    /// replaces the one in `taken`, from an earlier try of the same call.
    pub(super) fn snap_within(&self, live: &mut Live, taken: &mut Option<Taken>) -> Result<()> {
        if let Some(Taken { qid, .. }) = *taken {
            for past in live.past(top::SNAPSHOT)?.iter().filter(|past| past.qid() == qid) {
                live.replace_past(past, None)?;
            }
            self.view.replace(qid, None);
            *taken = None;
        }
        let (item, epoch) = live.freeze()?;
        let time = live.now().secs;
        let _pin = Pin(self.disk(), epoch);
        let path = self.usual_path(top::SNAPSHOT, time);
        let mut item = as_top(item.clone(), &DirContext::top(&item)?, live.state.next_qid);
        Info { time, epoch: Some(epoch), ..Info::default() }.store(&mut item.record);
        *taken = Some(live.record_past(top::SNAPSHOT, &split(&path)?.1, true, &item, None)?);
        Ok(())
    }

    fn record(&self, request: &Request, whole: bool) -> Result<Taken> {
        let top = if request.archive { top::ARCHIVE } else { top::SNAPSHOT };
        let time = self.clock.now().secs;
        let prefix = top::NAMES[top::index(top)];
        let usual = self.usual_path(top, time);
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
            let mut item = self.subtree(frozen, path)?;
            let origin = frozen.origin();
            if origin.len() > MAX_ORIGIN {
                return Err(Error::from(Errno::ENAMETOOLONG).at(path));
            }
            let epoch = frozen.pin.as_ref().map(|pin| pin.1);
            let automatic = request.automatic;
            let time = frozen.info.as_ref().map_or(time, |info| info.time);
            Info { time, automatic, epoch, pending: request.archive, score: None, origin }
                .store(&mut item.record);
            Ok(item)
        };
        let path = request.source.as_deref().unwrap_or(b"/active");
        let source = self.freeze(path)?;
        let item = marked(&source, path)?;
        if request.archive && !whole && item.record.no_archive {
            let path = String::from_utf8_lossy(path);
            return Err(Error::invalid(format!(
                "{path} is kept out of archives by user.fossil.noarchive"
            )));
        }
        // An archive's score brings back the whole file system, whatever it was asked to hold.
        let active = (request.archive && !whole).then(|| self.freeze(b"/active")).transpose()?;
        let job = match &active {
            Some(active) => Some(marked(active, b"/active")?),
            None => request.archive.then(|| item.clone()),
        };
        let numbered = request.destination.is_none();
        self.upkeep(|live| live.record_past(top, &names, numbered, &item, job.as_ref()))
            .map_err(|error| error.at(destination))
    }

    /// Drops snapshots, durably. Returns the paths of those that were still there.
    pub fn drop_snapshots(&self, doomed: &[Past]) -> Result<Vec<Vec<u8>>> {
        let mut dropped = Vec::new();
        for past in doomed {
            let drop = |live: &mut Live| {
                live.replace_past(past, None).inspect(|_| self.view.replace(past.qid(), None))
            };
            dropped.extend(self.upkeep(drop)?.then(|| past.path()));
        }
        self.settle()?;
        Ok(dropped)
    }

    /// Drops one snapshot, or one archive that Venti does not have yet.
    pub fn drop_snapshot(&self, path: &[u8]) -> Result<Vec<Vec<u8>>> {
        if split(path).is_ok_and(|(top, _)| top == top::ARCHIVE) {
            return self.cancel_archive(path);
        }
        let mut all = self.past(top::SNAPSHOT)?;
        all.retain(|past| names(&past.path()) == names(path));
        if all.is_empty() {
            let path = String::from_utf8_lossy(path);
            return Err(Error::invalid(format!(
                "{path} is not a snapshot; `fossil snaps` lists them"
            )));
        }
        self.drop_snapshots(&all)
    }

    /// Drops the snapshots that are `age` seconds old or more, manual ones too. With no age, it drops
    /// those that the schedule says have expired.
    pub fn snapclean(&self, age: Option<u64>) -> Result<Vec<Vec<u8>>> {
        self.may_write()?;
        let mut all = self.past(top::SNAPSHOT)?;
        let now = self.clock.now().secs;
        match age {
            Some(0) => {}
            Some(age) => {
                all.retain(|past| past.info.time <= now && now.abs_diff(past.info.time) >= age)
            }
            None => {
                all = crate::schedule::expired(
                    all,
                    now,
                    self.state(|state| state.settings.schedule.keep),
                )
            }
        }
        self.drop_snapshots(&all)
    }

    /// Snapshots and archives, oldest first.
    pub fn listings(&self) -> Result<Vec<Listing>> {
        let mut all = [self.past(top::ARCHIVE)?, self.past(top::SNAPSHOT)?].concat();
        all.sort_by_key(|past| (past.info.time, past.qid()));
        let held = self.disk().space(|space| space.held_by_each());
        let listing = |past: Past| {
            let Info { time, automatic, pending, epoch, score, .. } = past.info;
            let blocks = match epoch {
                // Its job in the queue has a pin too.
                Some(epoch) if pending => {
                    self.disk().space(|space| space.held_only_by(&[epoch; 2]))
                }
                _ => epoch.and_then(|epoch| held.get(&epoch).copied()).unwrap_or(0),
            };
            let held = blocks * self.disk().block_size() as u64;
            let score = score.map(|score| format!("vac:{score}"));
            Listing {
                path: past.path(),
                time,
                archive: past.top == top::ARCHIVE,
                automatic,
                pending,
                held,
                score,
            }
        };
        Ok(all.into_iter().map(listing).collect())
    }
}
