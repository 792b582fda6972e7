//! Telling a client how far the remote copy has come.

use std::time::{Duration, Instant};

use super::Store;
use super::keep::{Presence, root_key};
use crate::Result;
use crate::control::HexScore;
use crate::retention::RemoteState;

/// How long an answer waits for an upload that it has started, so that it can say how that went.
const PATIENCE: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(20);

impl Store {
    /// The log is uploaded in order, and a block is never stored before those below it.
    fn is_uploaded(&self, root: HexScore) -> Result<bool> {
        let uploaded = self.watermarks().uploaded;
        let key = root_key(root);
        Ok(self.presence(key)? == Presence::Present
            && self.index.find(key)?.iter().any(|&at| at < uploaded))
    }

    /// See [`crate::retention::Retention::remote_state`].
    pub fn remote_state(&self, roots: &[HexScore]) -> Result<Option<RemoteState>> {
        let Some(uploader) = &self.uploader else { return Ok(None) };
        let behind = || self.watermarks().uploaded < self.watermarks().synced;
        let start = Instant::now();
        if let Some(&newest) = roots.first() {
            while behind()
                && uploader.trouble().is_none()
                && start.elapsed() < PATIENCE
                && !self.is_uploaded(newest)?
            {
                if start.elapsed() < POLL {
                    uploader.schedule(Duration::ZERO);
                }
                std::thread::sleep(POLL);
            }
        }
        let mut first_uploaded = None;
        for (at, &root) in roots.iter().enumerate() {
            if self.is_uploaded(root)? {
                first_uploaded = Some(at);
                break;
            }
        }
        Ok(self.stats()?.remote.map(|remote| RemoteState {
            same_device: crate::dirs::is_on_the_same_device(&remote.url, self.dirs.top.path()),
            url: remote.url,
            encrypted: remote.encrypted,
            behind_bytes: remote.lag_bytes,
            behind_seconds: remote.lag_seconds,
            trouble: uploader.trouble().map(|error| error.to_string()),
            first_uploaded,
        }))
    }
}
