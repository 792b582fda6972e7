//! Reads what is left of damaged objects, and replaces them. Scrubbing uses this.

use std::sync::Arc;

use super::bucket::wait;
use super::cipher::CHUNK;
use super::{READ_BACK_CHUNK, Remote, arena_object, tail_object};
use crate::store::arena::{self, Position};
use crate::{Error, Result};

impl Remote {
    /// An object of `len` bytes, with zeros for each chunk that cannot be decrypted.
    async fn salvage(&self, name: &str, len: u64) -> Result<Vec<u8>> {
        let fetch = async |range| match self.fetch(name, len, range).await {
            Err(Error::Damaged(_)) => Ok(None),
            outcome => outcome.map(Some),
        };
        let mut bytes = Vec::with_capacity(len as usize);
        for start in (0..len).step_by(READ_BACK_CHUNK as usize) {
            let end = len.min(start + READ_BACK_CHUNK);
            bytes.extend(fetch(start..end).await?.unwrap_or_default());
            while (bytes.len() as u64) < end {
                let at = bytes.len() as u64;
                let until = end.min(at + CHUNK);
                bytes.extend(fetch(at..until).await?.unwrap_or_default());
                bytes.resize(until as usize, 0);
            }
        }
        Ok(bytes)
    }

    /// What can be read of a sealed arena. `None` if the remote does not have it.
    pub fn salvage_arena(self: &Arc<Remote>, number: u32) -> Result<Option<Vec<u8>>> {
        let this = self.clone();
        wait(async move {
            let name = arena_object(number);
            let Some(stored) = this.bucket()?.size(&name).await? else {
                return this.confirm().await.map(|_| None);
            };
            this.salvage(&name, this.clear_len(stored).min(arena::MAX_LEN as u64)).await.map(Some)
        })
    }

    /// What can be read of an arena's pieces, each in its place, with zeros for those that are missing.
    pub fn salvage_pieces(self: &Arc<Remote>, number: u32) -> Result<Vec<u8>> {
        let this = self.clone();
        wait(async move {
            let mut bytes = Vec::new();
            for range in this.piece_ranges(number).await? {
                if range.end <= arena::MAX_LEN as u64 {
                    let name = tail_object(Position { arena: number, offset: range.start as u32 });
                    bytes.resize(range.start as usize, 0);
                    bytes.extend(this.salvage(&name, range.end - range.start).await?);
                }
            }
            Ok(bytes)
        })
    }

    /// Puts a healed arena in the place of the remote's copy, in one step.
    pub fn replace_arena(self: &Arc<Remote>, number: u32, bytes: &[u8]) -> Result<()> {
        let this = self.clone();
        let name = arena_object(number);
        let stored = match &self.cipher {
            Some(cipher) => cipher.object(&name, bytes.len() as u64)?.seal(0, bytes)?,
            None => bytes.to_vec(),
        };
        let replaced = wait(async move {
            this.confirm().await?;
            this.bucket()?.overwrite(&name, stored).await
        });
        self.forget(number);
        replaced
    }
}
