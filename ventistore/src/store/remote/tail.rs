//! Reads an arena's tail: the pieces that are uploaded while the arena is still open.

use std::sync::Arc;

use super::bucket::wait;
use super::fetch::OnDamage;
use super::{Remote, arena_object, tail_dir, tail_object};
use crate::store::arena::{Position, Scan};
use crate::{Error, Result};

impl Remote {
    /// All the pieces of an arena, side by side. None may be missing.
    pub(super) async fn tail(&self, number: u32, on_damage: OnDamage) -> Result<Vec<u8>> {
        let layout = self.tail_layout(number).await?;
        if let Some(hole) = layout.first_hole() {
            return Err(Error::Damaged(format!(
                "{}/{} is missing or damaged: to go on without the end of the store, move the \
                 later objects beside it away",
                self.url,
                tail_object(Position::start_of(number).plus(hole as usize))
            )));
        }
        match on_damage {
            OnDamage::Fail => Ok(self.gather(&layout, 0..layout.len, on_damage).await?.bytes),
            OnDamage::Salvage => Ok(self.salvage(&layout, 0..layout.len).await?.bytes),
        }
    }

    /// Fails unless the remote is this store's copy, and its pieces hold the open arena undamaged
    /// up to `end`.
    pub fn check_tail(self: Arc<Remote>, end: Position) -> Result<()> {
        wait(async move {
            self.confirm().await?;
            let tail = self.tail(end.arena, OnDamage::Fail).await;
            let start = Position::start_of(end.arena);
            // The server may have sealed the arena and deleted the pieces meanwhile.
            if self.len(&arena_object(end.arena)).await?.is_some() {
                return Ok(());
            }
            let tail = tail?;
            let sound = Scan::of(&tail, self.id, start)?.gaps.is_empty();
            if !sound || tail.len() < end.offset as usize {
                return Err(Error::Damaged(format!(
                    "a piece in {}/{} is missing or damaged; once that directory is deleted, the \
                     next upload sends them all again",
                    self.url,
                    tail_dir(end.arena)
                )));
            }
            Ok(())
        })
    }
}
