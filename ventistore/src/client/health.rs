//! Remembers that a server is unreachable, so that further calls fail at once. Such a call also
//! starts a probe, a request that finds out whether the server is back.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Peer, dial};
use crate::proto::{Request, send};
use crate::{Error, Result};

/// How long calls wait for a probe that has just started.
const GRACE: Duration = Duration::from_millis(500);
const PROBE_LIMIT: Duration = Duration::from_secs(20);

#[derive(Default)]
pub(super) struct Health {
    trouble: Mutex<Option<Outage>>,
    probed: Notify,
}

struct Outage {
    error: Error,
    /// What the server must answer to count as being back.
    request: Request<'static>,
    probing_since: Option<Instant>,
}

impl Health {
    pub fn trouble(&self) -> Option<Error> {
        self.trouble.lock().as_ref().map(|trouble| trouble.error.clone())
    }
}

impl Peer {
    fn unreachable(&self, cause: &Error) -> Error {
        Error::Unreachable(format!("cannot reach Venti at {}: {cause}", self.addr))
    }

    /// Notes that the server is away, and returns the error for callers.
    pub(super) fn mark_unreachable(&self, cause: &Error, request: Request<'static>) -> Error {
        let error = self.unreachable(cause);
        let fresh = || Outage { error: error.clone(), request, probing_since: None };
        self.health.trouble.lock().get_or_insert_with(fresh);
        error
    }

    /// Fails if the server is known to be unreachable, unless a probe finds it back within
    /// [`GRACE`].
    pub(super) async fn check_reachable(self: &Arc<Peer>) -> Result<()> {
        let probed = self.health.probed.notified();
        let since = match &mut *self.health.trouble.lock() {
            None => return Ok(()),
            Some(trouble) => *trouble.probing_since.get_or_insert_with(|| {
                tokio::spawn(self.clone().probe(trouble.request));
                Instant::now()
            }),
        };
        let _ = timeout_at(since + GRACE, probed).await;
        self.health.trouble().map_or(Ok(()), Err)
    }

    async fn probe(self: Arc<Peer>, request: Request<'static>) {
        let ask = async {
            let mut connection = dial::once(&self.addr, &self.locator).await?;
            let mut out = Vec::new();
            request.encode(connection.version, 0, &mut out);
            send(&mut connection.stream, &out).await?;
            connection.input.await_frame(&mut connection.stream, connection.version).await
        };
        let outcome = timeout(PROBE_LIMIT, ask).await.unwrap_or_else(|_| Err(dial::timed_out()));
        let still =
            |cause| Outage { error: self.unreachable(&cause), request, probing_since: None };
        *self.health.trouble.lock() = outcome.err().map(still);
        self.health.probed.notify_waiters();
    }
}
