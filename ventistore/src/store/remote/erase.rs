//! Erases an arena, for a collection.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::bucket::wait;
use super::{Remote, arena_object, directory, tail_dir};
use crate::{Error, Result};

const DELETIONS_AT_ONCE: usize = 8;

impl Remote {
    /// Deletes what is left of an arena's pieces and parts.
    pub(super) async fn delete_pieces(&self, number: u32) -> Result<()> {
        let bucket = self.bucket()?;
        let dir = tail_dir(number);
        let mut deletions = Vec::new();
        for (piece, _) in bucket.list(&dir).await? {
            let name = format!("{dir}/{piece}");
            let bucket = &bucket;
            deletions.push(async move { bucket.delete(&name).await });
        }
        // In a directory, the last deletion removes the directory from under the others.
        let at_once = if bucket.directory().is_some() { 1 } else { DELETIONS_AT_ONCE };
        stream::iter(deletions).buffer_unordered(at_once).try_collect().await
    }

    /// Puts `stub` in the place of an arena, and returns by how much that shrank. The name stays
    /// taken, so another server can never continue the log there.
    pub fn erase_arena(self: &Arc<Remote>, number: u32, stub: Vec<u8>) -> Result<u64> {
        let this = self.clone();
        let name = arena_object(number);
        let len = stub.len() as u64;
        let stored = self.seal(&name, stub)?;
        let erased = wait(async move {
            this.confirm().await?;
            let before =
                this.fresh_layout(number).await.ok().flatten().map_or(0, |layout| layout.len);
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
