//! Reads what is left of damaged objects, and replaces them. Scrubbing uses this.

use std::sync::Arc;

use super::bucket::wait;
use super::layout::Layout;
use super::{Remote, arena_object};
use crate::Result;

/// What can be read of an arena, with zeros for the rest.
pub(crate) struct Salvaged {
    pub bytes: Vec<u8>,
    /// Whether decryption has shown damage, even if the bytes could be mended.
    pub has_rot: bool,
}

impl Remote {
    async fn salvage_all(&self, layout: &Layout) -> Result<Salvaged> {
        let clear = self.salvage(layout, 0..layout.len).await?;
        Ok(Salvaged { bytes: clear.bytes, has_rot: clear.has_rot })
    }

    /// What can be read of a sealed arena. `None` if the remote does not have it.
    pub fn salvage_arena(self: &Arc<Remote>, number: u32) -> Result<Option<Salvaged>> {
        let this = self.clone();
        self.forget(number);
        wait(async move {
            let Some(layout) = this.layout(number).await? else { return Ok(None) };
            this.salvage_all(&layout).await.map(Some)
        })
    }

    /// What can be read of an arena's pieces, each in its place.
    pub fn salvage_pieces(self: &Arc<Remote>, number: u32) -> Result<Salvaged> {
        let this = self.clone();
        wait(async move { this.salvage_all(&this.tail_layout(number).await?).await })
    }

    /// Puts a healed arena in the place of the remote's copy, in one step.
    pub fn replace_arena(self: &Arc<Remote>, number: u32, bytes: &[u8]) -> Result<()> {
        let this = self.clone();
        let name = arena_object(number);
        let stored = self.seal(&name, bytes.to_vec())?;
        let replaced = wait(async move {
            this.confirm().await?;
            this.bucket()?.overwrite(&name, stored).await
        });
        self.forget(number);
        replaced
    }
}
