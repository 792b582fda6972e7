//! The object `store`, which says whose copy a remote is, and in which format.

use std::sync::atomic::Ordering::Relaxed;

use super::Remote;
use crate::codec::Put;
use crate::store::arena::Id;
use crate::store::frame::{self, Magic};
use crate::{Error, Result};

pub(super) const NAME: &str = "store";
const MAGIC: &Magic = b"Vrem";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RemoteIdentity {
    pub id: Id,
    pub key_check: Option<String>,
    pub format: u8,
    /// Whether the remote is written without `If-None-Match`. A recovery learns that from here.
    pub single_writer: bool,
}

impl RemoteIdentity {
    pub(super) fn encode(&self) -> Vec<u8> {
        frame::encode_as(self.format, MAGIC, 0, |body| {
            body.put(&self.id.0);
            body.put_string(self.key_check.as_deref().unwrap_or_default().as_bytes());
            body.put(if self.single_writer { &[1] } else { &[] });
        })
    }

    pub fn decode(bytes: &[u8]) -> Result<RemoteIdentity> {
        let body = frame::body_up_to(frame::NEWEST, bytes, MAGIC, 0)?;
        let mut body =
            body.ok_or_else(|| Error::damaged("the remote's `store` object is damaged"))?;
        let id = Id(body.array()?);
        let check = String::from_utf8_lossy(body.string()?);
        Ok(RemoteIdentity {
            id,
            key_check: (!check.is_empty()).then(|| check.into()),
            format: bytes[frame::HEAD - 1],
            single_writer: body.rest().first() == Some(&1),
        })
    }

    /// Nothing can be read without the identity, so a flipped bit is found by trying them all.
    fn mend(bytes: &[u8]) -> Option<RemoteIdentity> {
        (0..bytes.len() * 8).find_map(|bit| {
            let mut guess = bytes.to_vec();
            guess[bit / 8] ^= 1 << (bit % 8);
            RemoteIdentity::decode(&guess).ok()
        })
    }
}

impl Remote {
    pub(super) async fn stored_identity(&self) -> Result<Option<RemoteIdentity>> {
        let Some(bytes) = self.bucket()?.read_small(NAME).await? else { return Ok(None) };
        let identity = RemoteIdentity::decode(&bytes)
            .or_else(|why| RemoteIdentity::mend(&bytes).ok_or(why))?;
        self.format.store(identity.format, Relaxed);
        Ok(Some(identity))
    }

    /// Makes sure that the URL leads to this store's copy, and not to an empty mount point.
    pub(super) async fn confirm(&self) -> Result<RemoteIdentity> {
        let ours =
            |found: &RemoteIdentity| found.id == self.id && found.key_check == self.key_check;
        self.stored_identity().await?.filter(ours).ok_or_else(|| {
            Error::Unreachable(format!("remote {}: this store's copy is not there", self.url))
        })
    }

    /// Marks the remote with the newest format, so that earlier releases refuse it.
    pub(super) async fn upgrade(&self) -> Result<()> {
        let found = self.confirm().await?;
        if found.format < frame::NEWEST {
            let newer = RemoteIdentity { format: frame::NEWEST, ..found };
            self.bucket()?.overwrite(NAME, newer.encode()).await?;
            self.format.store(frame::NEWEST, Relaxed);
        }
        Ok(())
    }
}
