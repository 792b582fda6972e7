//! The two objects that are ever overwritten: an arena with its stub, and the identity with that of
//! a newer format.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::bucket::{RemoteUrl, wait};
use super::{IDENTITY, Remote, arena_object, tail_dir};
use crate::store::{arena, frame};
use crate::{Error, Result};

impl Remote {
    /// Marks the remote with the newest format, so that earlier releases refuse it.
    pub(super) async fn upgrade(&self) -> Result<()> {
        self.confirm().await?;
        if self.format.load(Relaxed) < frame::NEWEST {
            self.bucket()?.overwrite(IDENTITY, self.identity.encode(frame::NEWEST)).await?;
            self.format.store(frame::NEWEST, Relaxed);
        }
        Ok(())
    }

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
        if let RemoteUrl::File(dir) = RemoteUrl::of(&self.url)? {
            remove_drafts(Path::new(dir), number).map_err(|cause| Error::io(dir, cause))?;
        }
        Ok(freed)
    }
}

/// Removes the files that interrupted uploads of an arena left in a directory. They are named
/// `OBJECT#N`, and listings do not show them.
fn remove_drafts(remote: &Path, number: u32) -> std::io::Result<()> {
    let draft = format!("{}#", arena::name(number));
    for entry in std::fs::read_dir(remote.join("arenas"))? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with(&draft) {
            std::fs::remove_file(entry.path())?;
        }
    }
    match std::fs::remove_dir_all(remote.join(tail_dir(number))) {
        Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}
