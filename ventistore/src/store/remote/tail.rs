//! Reads an arena's tail: the pieces that are uploaded while the arena is still open.

use std::ops::Range;
use std::sync::Arc;

use super::bucket::wait;
use super::{Remote, arena_object, tail_dir, tail_object};
use crate::store::arena::{self, Position, Scan};
use crate::{Error, Result};

impl Remote {
    /// The ranges of an arena that there are pieces for, in order.
    pub(super) async fn piece_ranges(&self, number: u32) -> Result<Vec<Range<u64>>> {
        let range = |(name, size): (String, u64)| {
            let start = u64::from(arena::number(&name)?);
            Some(start..start.saturating_add(self.clear_len(size)))
        };
        let listed = self.bucket()?.list(&tail_dir(number)).await?;
        let mut all: Vec<_> = listed.into_iter().filter_map(range).collect();
        all.sort_by_key(|range| range.start);
        Ok(all)
    }

    /// All the pieces of an arena, side by side.
    pub(super) async fn tail(&self, number: u32) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for Range { start, end } in self.piece_ranges(number).await? {
            let name = tail_object(Position::start_of(number).plus(bytes.len()));
            if start != bytes.len() as u64 || end > arena::MAX_LEN as u64 {
                return Err(Error::Damaged(format!(
                    "{}/{name} is missing or damaged: to go on without the end of the store, move \
                     the later objects beside it away",
                    self.url
                )));
            }
            bytes.extend(self.fetch(&name, end - start, 0..end - start).await?);
        }
        Ok(bytes)
    }

    /// Up to `len` bytes of the piece that `from` lies in. A record never spans two pieces.
    pub(super) async fn in_tail(&self, from: Position, len: usize) -> Result<Option<Vec<u8>>> {
        let all = self.piece_ranges(from.arena).await?;
        let at = u64::from(from.offset);
        let Some(&Range { start, end }) = all.iter().find(|piece| piece.contains(&at)) else {
            return Ok(None);
        };
        let name = tail_object(Position { offset: start as u32, ..from });
        let end_here = end.min(at + len as u64);
        self.fetch(&name, end - start, at - start..end_here - start).await.map(Some)
    }

    /// Fails unless the remote is this store's copy, and its pieces hold the open arena undamaged
    /// up to `end`.
    pub fn check_tail(self: Arc<Remote>, end: Position) -> Result<()> {
        wait(async move {
            self.confirm().await?;
            let tail = self.tail(end.arena).await;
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
