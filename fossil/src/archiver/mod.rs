//! The archiver: works through the queue, one frozen `/active` at a time.
//!
//! It only reads frozen blocks. A score goes into a label, the tree, the superblock or the log only after
//! Venti has synced all that lies under it.

mod blocks;
mod trees;

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use vacfs::error::{Error, Result};
use vacfs::format::archive::RootInfo;
use vacfs::format::{Archive, Dir, DirWriter, Item, Qid, Record};
use ventistore::{BlockType, Score, Venti};

use self::blocks::{Copier, Sent};
use crate::fs::{Bell, Event, Fs, Urgency, names};
use crate::live::spine::{Info, Past};
use crate::live::top;

/// How the name in the root of a whole file system's archive starts, here as in Plan 9.
pub const ROOT_NAME: &str = "fossil";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub path: String,
    pub bytes: u64,
    /// An estimate, made at the start.
    pub total: u64,
    pub bytes_per_second: u64,
}

#[derive(Default)]
struct Troubles {
    /// Why the queue has stopped for now.
    passing: Option<String>,
    /// Jobs that will fail until the disk is repaired. Later ones go ahead of them.
    lasting: BTreeMap<Qid, Error>,
}

#[derive(Default)]
pub struct Archiver {
    /// Rung when an archive is queued.
    pub bell: Bell,
    /// Held for the length of a job.
    sent: Mutex<Sent>,
    running: Mutex<Option<(String, u64, Instant)>>,
    bytes: AtomicU64,
    stopping: AtomicBool,
    troubles: Mutex<Troubles>,
}

impl Archiver {
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
    }

    pub fn progress(&self) -> Option<Progress> {
        let (path, total, start) = self.running.lock().clone()?;
        let bytes = self.bytes.load(Ordering::Relaxed);
        let bytes_per_second = (bytes as f64 / start.elapsed().as_secs_f64().max(1e-3)) as u64;
        Some(Progress { path, bytes, total: total.max(bytes), bytes_per_second })
    }

    pub fn troubles(&self) -> Vec<String> {
        let troubles = self.troubles.lock();
        troubles
            .passing
            .iter()
            .cloned()
            .chain(troubles.lasting.values().map(ToString::to_string))
            .collect()
    }
}

impl Fs {
    /// Fails unless the Venti answers, and has what the disk relies on it for. If it answers and has not,
    /// the error is `Invalid`.
    pub fn check_venti(&self) -> Result<&dyn Venti> {
        let venti = self
            .source
            .venti()
            .ok_or_else(|| Error::invalid("there is no Venti; mount with --venti ADDR"))?;
        let (last, witness) = self.state(|state| (state.last, state.witness));
        if last.is_none() && witness.is_none() {
            venti.ping()?;
        }
        let wanted = [
            last.map(|(score, _)| {
                (score, BlockType::ROOT, format!("the disk's last archive, vac:{score}"))
            }),
            witness.map(|score| {
                (score, BlockType::DATA, "the blocks of the disk's unfinished archive".into())
            }),
        ];
        for (score, kind, what) in wanted.into_iter().flatten() {
            venti.read(score, kind).map_err(Error::from).map_err(|error| match error {
                cause if cause.is_damage() => Error::invalid(format!(
                    "the Venti lacks {what} ({cause}); give the right one with --venti, or move the archive \
                     to it with `venti copy`; if it is lost for good, see `flchk --help`"
                )),
                other => other,
            })?;
        }
        Ok(&**venti)
    }

    /// The score of the last archive.
    pub fn last(&self) -> Option<Score> {
        self.state(|state| state.last).map(|(score, _)| score)
    }

    /// Finishes the queued archives, oldest first, until Venti fails.
    pub fn archive_pending(&self) -> Result<()> {
        self.archive_through(Qid(u64::MAX))
    }

    fn archive_through(&self, last: Qid) -> Result<()> {
        use ventistore::Error::{Collision, Damaged};
        self.may_write()?;
        loop {
            let mut sent = self.archiver.sent.lock();
            let (pending, done): (Vec<_>, _) =
                self.past(top::ARCHIVE)?.into_iter().partition(|past| past.info.pending);
            let hopeful = |job: &Past| {
                job.qid() <= last && !self.archiver.troubles.lock().lasting.contains_key(&job.qid())
            };
            let Some(job) = pending.into_iter().find(hopeful) else { return Ok(()) };
            let result = self.archive(&job, &done, &mut sent);
            *self.archiver.running.lock() = None;
            let mut troubles = self.archiver.troubles.lock();
            let before = troubles.passing.take();
            match result {
                Ok(()) => {}
                Err(Error::Store(error @ (Damaged(_) | Collision(_))))
                    if self.disk().failure().is_none() =>
                {
                    let error = Error::damaged(format!(
                        "an archive cannot be finished: {error}; unmount and run flchk"
                    ));
                    tracing::error!("{error}");
                    troubles.lasting.insert(job.qid(), error);
                }
                Err(error) => {
                    if before.is_none() {
                        tracing::warn!("archives will wait: {error}");
                    }
                    troubles.passing = Some(error.to_string());
                    return Err(error);
                }
            }
        }
    }

    /// Finishes the queue as far as the archive with this qid, and returns its score.
    pub fn await_archive(&self, qid: Qid) -> Result<Score> {
        let outcome = self.archive_through(qid);
        let info = self
            .past(top::ARCHIVE)?
            .into_iter()
            .find(|archive| archive.qid() == qid)
            .map(|past| past.info);
        let info = info.ok_or_else(|| Error::invalid("the archive was dropped from the queue"))?;
        if let Some(score) = info.score {
            // Unless it failed, the archiver has committed already.
            return outcome.or_else(|_| self.commit()).map(|()| score);
        }
        let lasting = self.archiver.troubles.lock().lasting.get(&qid).cloned();
        Err(lasting.unwrap_or_else(|| {
            let cause =
                outcome.err().map_or("it was interrupted".into(), |error| error.to_string());
            Error::invalid(format!(
                "{cause}; the archive is queued, and will finish by itself when that is mended"
            ))
        }))
    }

    /// Drops an archive that is still in the queue, once none is being written. Returns its path.
    pub fn cancel_archive(&self, path: &[u8]) -> Result<Vec<Vec<u8>>> {
        let _no_job = self.archiver.sent.lock();
        let mut queued = self.past(top::ARCHIVE)?;
        queued.retain(|past| past.info.pending);
        let Some(job) = queued.iter().find(|past| names(&past.path()) == names(path)) else {
            return Err(Error::invalid(format!(
                "{} is not a snapshot or a queued archive; `fossil snaps` lists them",
                String::from_utf8_lossy(path)
            )));
        };
        self.amend(false, |state| state.archives.needed = true);
        let dropped = self.drop_snapshots(std::slice::from_ref(job))?;
        let mut troubles = self.archiver.troubles.lock();
        troubles.lasting.remove(&job.qid());
        troubles.passing.take_if(|_| queued.len() == 1);
        Ok(dropped)
    }

    fn archive(&self, target: &Past, archives: &[Past], sent: &mut Sent) -> Result<()> {
        let venti = self.check_venti()?;
        let path = target.path();
        let total = self.disk().usage().unarchived * self.disk().block_size() as u64;
        self.archiver.bytes.store(0, Ordering::Relaxed);
        *self.archiver.running.lock() =
            Some((String::from_utf8_lossy(&path).into(), total, Instant::now()));

        // The newest score must never bring back an older `/active` than the one before it did.
        let in_turn = archives.last().is_none_or(|newest| newest.qid() < target.qid());
        let now;
        let active = match self.attempt(|live| live.queued(target.qid()))?.filter(|_| in_turn) {
            Some(then) => then,
            None => {
                now = self.freeze(b"/active")?;
                self.subtree(&now, b"/active")?
            }
        };

        let mut avoid = HashSet::new();
        let (learnt, mut done, score) = loop {
            let mut copier = Copier::new(self, venti.writer(), sent, &avoid);
            let written = self.write_archive(&mut copier, target, &active, archives);
            match written.and_then(|written| Ok((copier.finish()?, written))) {
                Ok((learnt, (done, score))) => break (learnt, done, score),
                Err(Error::Store(ventistore::Error::Collision(scores)))
                    if scores.iter().any(|s| !avoid.contains(s)) =>
                {
                    tracing::warn!(
                        "SHA-1 collision at {}; storing that file in smaller blocks",
                        scores[0]
                    );
                    avoid.extend(scores);
                }
                Err(error) => return Err(error),
            }
        };

        Info { score: Some(score), ..Info::of(&done.record) }.store(&mut done.record);
        let alone = self.archiver.troubles.lock().lasting.is_empty();
        self.upkeep(|live| {
            live.replace_past(target, Some(&done))?;
            self.view.replace(target.qid(), Some(done.clone()));
            live.state.last = Some((score, live.now().secs));
            live.state.witness.take_if(|_| alone);
            Ok(())
        })?;
        self.commit()?;
        *sent = learnt.sent;
        learnt.notes.into_iter().try_for_each(|(ptr, score)| self.disk().note(ptr, Some(score)))?;
        self.bell.ring(Urgency::Soon);
        tracing::info!("archived {} as vac:{score}", String::from_utf8_lossy(&path));
        self.tell(Event::Archived { path, score });
        Ok(())
    }

    /// Writes `target`, and a root over it, `active` and the `earlier` archives.
    fn write_archive(
        &self,
        copier: &mut Copier,
        target: &Past,
        active: &Item,
        earlier: &[Past],
    ) -> Result<(Item, Score)> {
        let mut done = copier.tree(target.item.clone())?;
        Info { epoch: None, pending: false, ..target.info.clone() }.store(&mut done.record);
        let same = active.streams == target.item.streams && Info::of(&active.record) == target.info;
        let mut active = if same { done.clone() } else { copier.tree(active.clone())? };

        let (tops, label, max_qid, last) = self.state(|state| {
            (state.tops.clone(), state.settings.label.clone(), state.next_qid, state.last)
        });
        let of = |top| tops[top::index(top)].record.clone();
        let Record { name, qid, .. } = of(top::ACTIVE);
        active.record = Record {
            name,
            qid,
            snapshot: false,
            tree: true,
            sections: Vec::new(),
            ..active.record
        };
        let all = earlier
            .iter()
            .map(|past| (&past.above[..], &past.item))
            .chain([(&target.above[..], &done)]);
        let archive = copier.folder(of(top::ARCHIVE), all.collect())?;
        let block_size = self.disk().block_size();
        let snapshot =
            Item::directory(Record { nlink: 2, ..of(top::SNAPSHOT) }, Dir::empty(block_size));
        let root = Record { name: b"/".into(), qid: Qid(1), ..snapshot.record.clone() };

        let mut children = DirWriter::new(block_size);
        [active, archive, snapshot]
            .into_iter()
            .try_for_each(|child| children.add(copier, child))?;
        let name = format!("{ROOT_NAME} {label}").trim_end().to_string();
        let heading = RootInfo { name, prev: last.map(|(score, _)| score), max_qid };
        let score = Archive::write(
            copier,
            children,
            Item::directory(root, Dir::empty(block_size)),
            heading,
        )?;
        Ok((done, score))
    }

    /// Makes a root for one archived directory. The path is from the mount's root.
    pub fn vac(&self, path: &[u8]) -> Result<Score> {
        let venti = self.check_venti()?;
        let frozen = self.freeze(path)?;
        let top = self.subtree(&frozen, path)?;
        let in_venti = top
            .streams
            .iter()
            .take(3)
            .flatten()
            .all(|stream| self.disk().score_of(stream.score).is_some());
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
        let sent = Sent::default();
        let avoid = HashSet::new();
        let mut copier = Copier::new(self, venti.writer(), &sent, &avoid);
        let (children, top) = copier.open_tree(top)?;
        let name = String::from_utf8_lossy(path).into_owned();
        let heading = RootInfo { name, prev: None, max_qid: self.state(|state| state.next_qid) };
        let score = Archive::write(&mut copier, children, top, heading)?;
        copier.finish().map(|_| score)
    }
}
