//! Checks and repairs a sealed arena, so that a sound copy is never deleted in favour of a damaged
//! one.

use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3Default;

use super::bucket::wait;
use super::fetch::OnDamage;
use super::{READ_BACK_CHUNK, Remote};
use crate::store::Store;
use crate::store::arena::{self, Id, Position, SEAL_LEN, Scan, Seal, Summary};
use crate::store::reader::ArenaSource;
use crate::{Error, Result};

/// Whether `source` has a sealed arena just as it was sealed.
pub(super) fn is_whole(source: &dyn ArenaSource, id: Id, number: u32) -> Result<bool> {
    let start = Position::start_of(number);
    let read = |at: u64, len: u64| source.read(start.plus(at as usize), len as usize);
    let matches = || {
        let end = source.size(number)?.unwrap_or(0).saturating_sub(SEAL_LEN as u64);
        let mut hash = Xxh3Default::new();
        for at in (0..end).step_by(READ_BACK_CHUNK as usize) {
            hash.update(&read(at, READ_BACK_CHUNK.min(end - at))?.unwrap_or_default());
        }
        let last = read(end, SEAL_LEN as u64)?.unwrap_or_default();
        let seal = Seal::ending(&last, id, start.plus(end as usize))?;
        Ok(seal.is_some_and(|seal| seal.hash == hash.digest128()))
    };
    match matches() {
        Err(Error::Damaged(_)) => Ok(false),
        outcome => outcome,
    }
}

/// Repairs a sealed local arena from the pieces that were uploaded, up to `sent`, while it was
/// open. If it took anything from them, it seals the arena again. Returns whether all its records
/// are then sound.
pub(super) fn from_pieces(store: &Store, remote: Arc<Remote>, sent: Position) -> Result<bool> {
    let id = store.settings.id;
    let start = Position::start_of(sent.arena);
    let local = &store.reader.local;
    let mut bytes = local.read(start, arena::MAX_LEN)?.unwrap_or_default();
    let Scan { mut gaps, seal, .. } = Scan::of(&bytes, id, start)?;
    gaps.extend(Some(bytes.len() as u32..sent.offset).filter(|lost| !lost.is_empty()));
    if gaps.iter().all(|gap| gap.start >= sent.offset) {
        return Ok(gaps.is_empty() && seal.is_some());
    }
    let pieces = match wait(async move { remote.tail(sent.arena, OnDamage::Salvage).await }) {
        Err(Error::Damaged(_) | Error::ColdStorage(_)) => return Ok(false),
        outcome => outcome?,
    };
    let pieces = &pieces[..pieces.len().min(sent.offset as usize)];
    bytes.truncate(seal.map_or(bytes.len(), |seal| seal.directory as usize));
    bytes.resize(bytes.len().max(pieces.len()), 0);
    for gap in gaps {
        let gap = (gap.start as usize).min(pieces.len())..(gap.end as usize).min(pieces.len());
        bytes[gap.clone()].copy_from_slice(&pieces[gap]);
    }
    let scan = Scan::of(&bytes, id, start)?;
    let ending =
        Summary::of(&bytes, scan.directory()).directory_and_seal(id, start.plus(bytes.len()));
    local.replace(sent.arena, &[&bytes, &ending])?;
    tracing::warn!("arena {} was damaged; took what the remote had of it", arena::name(sent.arena));
    Ok(scan.gaps.is_empty())
}
