//! Up to what moment the files are safe off this machine.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use ventistore::retention::RemoteState;
use ventistore::{Addr, Score};

use crate::engine::Engine;
use crate::error::Result;
use crate::live::top;

/// The most archives that Venti is asked about.
const ASKED: usize = 500;

/// Where the archives are, other than on this machine's own store. The field names are those of `--json`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SecondCopy {
    /// The store's remote, or the address of a Venti on another machine.
    pub place: String,
    /// Whether it is a remote that is encrypted.
    pub encrypted: bool,
    /// Whether it is on the same device as the store, and so no backup.
    pub same_device: bool,
    /// When the newest archive that it has was taken.
    pub complete_until: Option<i64>,
    /// How many finished archives are newer than that.
    pub archives_behind: usize,
    /// The bytes that wait to be uploaded.
    pub behind_bytes: u64,
    /// For how long the oldest of those have waited.
    pub behind_seconds: u64,
    /// Why uploads fail.
    pub error: Option<String>,
}

/// What a Venti that is well says of itself.
#[derive(Default)]
pub struct VentiReport {
    /// The bytes that its store takes, if the server can say.
    pub store_size: Option<u64>,
    /// Its remote, with the times of the archives that it was asked about, the newest first.
    remote: Option<(RemoteState, Vec<i64>)>,
}

/// The roots of the finished archives with their times, the newest first.
fn roots(engine: &Engine) -> Vec<(Score, i64)> {
    let archives = engine.list(top::ARCHIVE).unwrap_or_default();
    let mut roots: Vec<_> =
        archives.iter().filter_map(|one| Some((one.info.score?, one.info.time))).collect();
    if roots.is_empty() {
        roots.extend(engine.state(|state| state.last));
    }
    roots.into_iter().rev().take(ASKED).collect()
}

/// Checks the Venti and asks about its remote, within `limit`.
pub fn ask(engine: &Arc<Engine>, limit: Duration) -> Result<VentiReport> {
    let (scores, times): (Vec<Score>, Vec<i64>) = roots(engine).into_iter().unzip();
    engine.ask_venti(limit, move |venti| {
        let Some(store) = venti.retention()? else { return Ok(VentiReport::default()) };
        let remote = store.remote_state(&scores)?.map(|state| (state, times));
        Ok(VentiReport { store_size: store.store_size().ok(), remote })
    })
}

/// The second copy, as far as it is known. `report` is `None` if the Venti has not answered.
pub fn of(engine: &Engine, report: Option<&VentiReport>) -> Option<SecondCopy> {
    engine.source.venti()?;
    let address = engine.state(|state| state.settings.venti.clone());
    if address.parse::<Addr>().is_ok_and(|addr| !addr.is_this_machine()) {
        let complete_until = roots(engine).iter().map(|(_, time)| *time).max();
        let error = report.and_then(|report| report.remote.as_ref()?.0.trouble.clone());
        return Some(SecondCopy { place: address, complete_until, error, ..SecondCopy::default() });
    }
    let (state, times) = report?.remote.clone()?;
    let archives_behind = state.first_uploaded.unwrap_or(times.len()).min(times.len());
    Some(SecondCopy {
        place: state.url,
        encrypted: state.encrypted,
        same_device: state.same_device,
        complete_until: times[archives_behind..].iter().copied().max(),
        archives_behind,
        behind_bytes: state.behind_bytes,
        behind_seconds: state.behind_seconds,
        error: state.trouble,
    })
}
