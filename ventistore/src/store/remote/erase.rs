//! Erases an arena, for a collection.

use std::sync::Arc;

use super::bucket::wait;
use super::{Remote, arena_object, directory, tail_dir};
use crate::{Error, Result};

impl Remote {
    /// Deletes what is left of an arena's pieces.
    pub(super) async fn delete_pieces(&self, number: u32) -> Result<()> {
        let bucket = self.bucket()?;
        let dir = tail_dir(number);
        for (piece, _) in bucket.list(&dir).await? {
            bucket.delete(&format!("{dir}/{piece}")).await?;
        }
        Ok(())
    }

    /// Puts `stub` in the place of an arena, and returns by how much that shrank. The name stays
    /// taken, so another server can never continue the log there.
    pub fn erase_arena(self: &Arc<Remote>, number: u32, stub: Vec<u8>) -> Result<u64> {
        let this = self.clone();
        let name = arena_object(number);
        let len = stub.len() as u64;
        let stored = match &self.cipher {
            Some(cipher) => cipher.object(&name, len)?.seal(0, &stub)?,
            None => stub,
        };
        let erased = wait(async move {
            this.confirm().await?;
            let before = this.len(&name).await?.unwrap_or(0);
            this.bucket()?.overwrite(&name, stored).await?;
            this.delete_pieces(number).await?;
            Ok(before.saturating_sub(len))
        });
        self.forget(number);
        let freed = erased?;
        if let Some(top) = self.bucket()?.directory() {
            directory::remove_drafts(top, number)
                .map_err(|cause| Error::io(top.display(), cause))?;
        }
        Ok(freed)
    }
}
