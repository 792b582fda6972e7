//! Scrubbing: reading the store, a share of its remote and the mounted disk, and healing each from the others.
//!
//! The store's server checks its own arenas, one in each step. The disk is then read in the order of its
//! addresses. If the store had damage that it could not heal, or cannot be asked, Venti is also asked for each block
//! that the disk has a copy of, and is sent those that it lacks.

mod heal;
mod state;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use vacfs::text::escape;
use ventistore::retention::Scrubbed;
use ventistore::{BlockType, Score};

use self::state::Cursor;
use crate::disk::{BlockAddr, Ptr, Verdict};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::wakeup::{Urgency, Wakeup};

pub use state::ScrubState;

/// The seconds from the end of one scrub to the start of the next.
const PERIOD: u64 = 30 * 24 * 3600;
/// After this many scrubs, all of the remote has been read.
const ROUNDS: u32 = 12;
/// A share of the remote is at least this many arenas.
const LEAST_SHARE: u32 = 16;
/// How many blocks of the disk one step reads.
const STEP: u32 = 1024;
/// The place is made durable after this many steps. It also goes along with any other commit.
const SAVE_EVERY: u64 = 64;

/// What a scrub has found since this mount began or resumed it. The field names are those of `--json`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubReport {
    /// The bytes of the disk that were read.
    pub disk_bytes: u64,
    /// The bytes of the store and of its remote that were read.
    pub store_bytes: u64,
    /// The damage that was healed.
    pub healed: Vec<String>,
    /// The damage that remains.
    pub damaged: Vec<String>,
    /// How many thousandths are done.
    pub progress: u32,
}

#[derive(Default)]
struct Findings {
    report: ScrubReport,
    steps: u64,
    /// What the store could not heal, by arena.
    bad_arenas: BTreeMap<u32, Vec<String>>,
    bad_blocks: BTreeSet<u32>,
    healed_blocks: u64,
    resent: u64,
}

pub struct Scrubber {
    engine: Arc<Engine>,
    /// Woken when a scrub has been started.
    pub wakeup: Wakeup,
    /// Held for the length of a step.
    findings: Mutex<Findings>,
}

impl Scrubber {
    pub fn new(engine: Arc<Engine>) -> Scrubber {
        Scrubber { engine, wakeup: Wakeup::default(), findings: Mutex::default() }
    }

    fn state(&self) -> ScrubState {
        self.engine.state(|state| state.scrub)
    }

    pub fn is_running(&self) -> bool {
        self.state().cursor != Cursor::Idle
    }

    /// Starts a scrub, unless one is under way. A `thorough` one reads all of the remote, and starts afresh.
    pub fn start(&self, thorough: bool) -> Result<()> {
        self.engine.may_write()?;
        let mut findings = self.findings.lock();
        let state = self.state();
        if state.cursor == Cursor::Idle || thorough && !state.thorough {
            *findings = Findings::default();
            let new = ScrubState {
                cursor: Cursor::Arena(0),
                thorough,
                distrusts_store: false,
                unhealed: 0,
                ..state
            };
            self.engine.update_state(|state| state.scrub = new);
            self.engine.disk().commit_wakeup.wake(Urgency::Soon);
        }
        self.wakeup.wake(Urgency::Soon);
        Ok(())
    }

    /// Starts the monthly scrub, if it is due.
    pub fn start_if_due(&self) -> Result<()> {
        let due = self.engine.clock.now().secs.abs_diff(self.state().finished) >= PERIOD;
        if due && !self.is_running() { self.start(false) } else { Ok(()) }
    }

    /// Does a bounded part of the scrub. Returns what it has found so far, and whether more is to do.
    pub fn step(&self) -> Result<(ScrubReport, bool)> {
        let findings = &mut *self.findings.lock();
        let mut state = self.state();
        match state.cursor {
            Cursor::Idle => return Ok((findings.report.clone(), false)),
            Cursor::Arena(number) => self.scrub_arena(number, &mut state, findings)?,
            Cursor::Block(first) => self.scrub_blocks(first, &mut state, findings)?,
        }
        findings.steps += 1;
        self.engine.note_state(|all| all.scrub = state);
        let ended = state.cursor == Cursor::Idle;
        if ended || findings.steps.is_multiple_of(SAVE_EVERY) {
            self.engine.update_state(|_| {});
            self.engine.commit()?;
        }
        if ended {
            self.engine.alert_wakeup.wake(Urgency::Now);
        }
        Ok((findings.report.clone(), !ended))
    }

    /// Has the store check one arena. `None` if it cannot be asked to.
    fn ask_store(&self, number: u32, with_remote: bool) -> Result<Option<Scrubbed>> {
        let Some(store) = self.engine.check_venti()?.retention()? else { return Ok(None) };
        Ok(store.scrub(number, with_remote)?)
    }

    fn scrub_arena(
        &self,
        number: u32,
        state: &mut ScrubState,
        findings: &mut Findings,
    ) -> Result<()> {
        // An arena that does not exist costs nothing, and its answer says how many do.
        let count = self
            .engine
            .source
            .venti()
            .map(|_| self.ask_store(u32::MAX, false))
            .transpose()?
            .flatten();
        let Some(arenas) = count.map(|answer| answer.arenas).filter(|&arenas| number < arenas)
        else {
            state.cursor = Cursor::Block(0);
            return Ok(());
        };
        let every = if state.thorough { 1 } else { (arenas / LEAST_SHARE).clamp(1, ROUNDS) };
        let with_remote = number % every == state.rounds % every || number + 1 == arenas;
        if let Some(found) = self.ask_store(number, with_remote)? {
            findings.report.store_bytes += found.bytes;
            for what in found.healed {
                findings.note_healed(what);
            }
            if !found.damaged.is_empty() {
                state.distrusts_store = true;
                state.unhealed += 1;
                findings.bad_arenas.insert(number, found.damaged);
            }
        }
        findings.report.progress = (u64::from(number + 1) * 500 / u64::from(arenas)) as u32;
        state.cursor = Cursor::Arena(number + 1);
        Ok(())
    }

    fn scrub_blocks(
        &self,
        first: u32,
        state: &mut ScrubState,
        findings: &mut Findings,
    ) -> Result<()> {
        let engine = &*self.engine;
        let disk = engine.disk();
        let end = disk
            .space(|space| space.chunks().checked_sub(1).map_or(0, |last| space.range(last).end));
        if first >= end {
            return self.finish(state, findings);
        }
        let mut archived = Vec::new();
        let mut bad = Vec::new();
        for addr in (first..end.min(first + STEP)).map(BlockAddr) {
            match disk.verify(addr) {
                Verdict::Unused => continue,
                Verdict::Cached(score, kind) => archived.push((None, score, kind)),
                Verdict::Sound(ptr, label) => {
                    archived.extend(label.score.map(|score| (Some(ptr), score, label.kind)))
                }
                Verdict::Damaged(ptr, label) if heal::disk_block(engine, ptr, &label)? => {
                    findings.healed_blocks += 1
                }
                Verdict::Damaged(..) | Verdict::DamagedLabel => bad.push(addr.0),
            }
            findings.report.disk_bytes += disk.block_size() as u64;
        }
        // A server that cannot check itself is asked for a share of the blocks, as its link may be slow.
        let in_share = state.thorough
            || end <= LEAST_SHARE * 8 * STEP
            || first / STEP % ROUNDS == state.rounds % ROUNDS;
        if engine.source.venti().is_some()
            && !archived.is_empty()
            && (state.distrusts_store || in_share && self.ask_store(u32::MAX, false)?.is_none())
        {
            findings.resent += self.resend(&archived)?;
        }
        state.unhealed += bad.len() as u32;
        findings.bad_blocks.extend(bad);
        findings.report.progress = 500 + (u64::from(first) * 500 / u64::from(end)) as u32;
        state.cursor = Cursor::Block(first + STEP);
        Ok(())
    }

    /// Sends Venti those of `blocks` that it has lost. Returns how many.
    fn resend(&self, blocks: &[(Option<Ptr>, Score, BlockType)]) -> Result<u64> {
        let engine = &*self.engine;
        // What has been forgotten since must not come back.
        let _history = engine.history.read();
        let venti = engine.check_venti()?;
        let (done, answers) = std::sync::mpsc::channel();
        for (at, &(_, score, kind)) in blocks.iter().enumerate() {
            let done = done.clone();
            venti.read_later(score, kind, Box::new(move |read| drop(done.send((at, read.err())))));
        }
        drop(done);
        let mut out = venti.writer();
        let mut sent = 0;
        for (at, error) in answers {
            let (local, score, kind) = blocks[at];
            match error {
                None => {}
                Some(error) if error.is_forgotten() => {}
                Some(error) if error.is_loss() => {
                    // The cache may have what the store has rightly collected.
                    let relied_on = local.is_some() || self.state().distrusts_store;
                    if let Some(block) =
                        heal::archived_form(engine, local, score, kind).filter(|_| relied_on)
                    {
                        out.write(kind, &block)?;
                        sent += 1;
                    }
                }
                Some(error) => return Err(error.into()),
            }
        }
        out.sync().map_err(Error::from).map(|()| sent)
    }

    fn finish(&self, state: &mut ScrubState, findings: &mut Findings) -> Result<()> {
        for (number, damage) in findings.bad_arenas.clone() {
            let still = if findings.resent > 0 {
                self.ask_store(number, false)?.map(|found| found.damaged)
            } else {
                None
            };
            let still = still.unwrap_or(damage);
            state.unhealed = state.unhealed.saturating_sub(still.is_empty().into());
            findings.report.damaged.extend(
                still.iter().map(|what| format!("{what}; `flchk` names the files that it affects")),
            );
            findings.bad_arenas.remove(&number);
        }
        if !findings.bad_blocks.is_empty() {
            let paths = heal::paths_with(&self.engine, &findings.bad_blocks)?;
            let count = findings.bad_blocks.len();
            findings.report.damaged.push(format!(
                "{count} block(s) of the disk are damaged; unmount and run `flchk --repair`"
            ));
            findings
                .report
                .damaged
                .extend(paths.iter().map(|path| format!("{} has a damaged block", escape(path))));
        }
        if state.unhealed > 0 && findings.report.damaged.is_empty() {
            findings.report.damaged.push(
                "damage was found before the scrub was interrupted; scrub again to see it".into(),
            );
        }
        for (count, what) in [
            (findings.healed_blocks, "of the disk were written again"),
            (findings.resent, "that Venti had lost were sent again"),
        ] {
            if count > 0 {
                findings.note_healed(format!("{count} block(s) {what}"));
            }
        }
        for what in &findings.report.damaged {
            tracing::error!("scrub: {what}");
        }
        findings.report.progress = 1000;
        *state = ScrubState {
            finished: self.engine.clock.now().secs,
            rounds: state.rounds.wrapping_add(1),
            last_unhealed: state.unhealed,
            ..ScrubState::default()
        };
        Ok(())
    }
}

impl Findings {
    fn note_healed(&mut self, what: String) {
        tracing::warn!("scrub: healed: {what}");
        self.report.healed.push(what);
    }
}
