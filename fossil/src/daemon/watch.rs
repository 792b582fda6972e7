//! The threads that look for trouble: one watches the status, and one scrubs.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::{Daemon, MAX_RETRY, VENTI_PATIENCE};
use crate::alerts::{Alert, Alerts};
use crate::error::Result;
use crate::wakeup::Urgency;

/// The pauses between looks at the status: the first and the longest while something is wrong or under way, and
/// the usual one.
const FIRST_LOOK: Duration = Duration::from_secs(2);
const UNSETTLED_LOOK: Duration = Duration::from_secs(15);
const USUAL_LOOK: Duration = Duration::from_secs(60);
/// While all is well, Venti is asked this often.
const USUAL_PROBE: Duration = Duration::from_secs(3600);
/// The pause after a scrub has failed, as with Venti away.
const SCRUB_RETRY: Duration = Duration::from_secs(600);

impl Daemon {
    /// Looks at the status now and then, and tells the user of changes in what needs attention.
    pub(super) fn watch(&self, alert: impl Fn(Alert)) {
        let engine = self.fs.engine();
        let mut alerts = Alerts::default();
        let mut pause = FIRST_LOOK;
        let mut next_probe = Duration::ZERO;
        let mut seen = None;
        loop {
            engine.alert_wakeup.wait(Urgency::Now, Some(pause));
            let woken = engine.alert_wakeup.is_woken();
            engine.alert_wakeup.reset();
            let now = engine.clock.running();
            let probes = woken || pause < USUAL_LOOK || now >= next_probe;
            let signs = (
                engine.disk().open_commit(),
                engine.source.damaged_blocks(),
                engine.disk().check_writable().is_ok(),
            );
            if self.ending.load(Ordering::SeqCst) || seen.replace(signs) == Some(signs) && !probes {
                continue;
            }
            let status =
                if probes { self.fs.probed_status(VENTI_PATIENCE) } else { self.fs.status(None) };
            if probes {
                next_probe = now + USUAL_PROBE;
            }
            if let Some(news) = alerts
                .update(&status.attention, now)
                .filter(|_| !self.ending.load(Ordering::SeqCst))
            {
                alert(news);
            }
            let behind = status.second_copy.is_some_and(|copy| copy.behind_bytes > 0);
            pause = match (status.attention.is_empty() && !behind, pause) {
                (true, _) => USUAL_LOOK,
                (false, USUAL_LOOK) => FIRST_LOOK,
                (false, _) => UNSETTLED_LOOK.min(pause + FIRST_LOOK),
            };
            // A large archive wakes this thread at each of its steps.
            std::thread::sleep(FIRST_LOOK / 2);
        }
    }

    /// Does a step of the scrub, and then lets other work have the disk for `share` times as long, if there is any.
    pub(super) fn scrub_step(&self, share: u32) -> Result<(crate::ScrubReport, bool)> {
        let disk = self.fs.engine().disk();
        let start = Instant::now();
        let commit = disk.open_commit();
        let outcome = self.fs.scrubber().step()?;
        if disk.backlog() > 0
            || disk.open_commit() != commit
            || self.fs.archiver().progress().is_some()
        {
            std::thread::sleep(share * start.elapsed());
        }
        Ok(outcome)
    }

    pub(super) fn scrub_in_background(&self) {
        let scrubber = self.fs.scrubber();
        loop {
            scrubber.wakeup.reset();
            let mut outcome = Ok(());
            while scrubber.is_running() && outcome.is_ok() {
                let start = Instant::now();
                outcome = self.scrub_step(3).map(drop);
                // Reads leave no sign, so it never takes more than half of the time.
                std::thread::sleep(start.elapsed().min(MAX_RETRY));
            }
            if let Err(error) = &outcome {
                tracing::warn!("the scrub will go on later: {error}");
            }
            scrubber.wakeup.wait(Urgency::Soon, outcome.is_err().then_some(SCRUB_RETRY));
        }
    }
}
