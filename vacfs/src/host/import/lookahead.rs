//! Reads the old archive's directories on a thread of its own, so that the scan finds them in the caches.
//!
//! It only saves time. Its errors are dropped, because the scan meets them again.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::Scope;

use crate::error::Result;
use crate::format::{DirContext, Item, Reader, Record};

/// By how many directories it may be ahead of the scan.
const LEAD: usize = 64;
/// Among how many names of a directory the subdirectories are fetched ahead.
const PREFETCHED_NAMES: usize = 512;

/// The thread ends when this is dropped.
pub(super) struct Lookahead(Receiver<()>);

impl Lookahead {
    pub fn start<'a>(scope: &'a Scope<'a, '_>, reader: &'a Reader, top: DirContext) -> Lookahead {
        let (progress, receiver) = sync_channel(LEAD);
        let _ =
            std::thread::Builder::new().spawn_scoped(scope, move || walk(reader, top, progress));
        Lookahead(receiver)
    }

    /// Says that the scan has entered a directory, so that one more may be read.
    pub fn advance(&self) {
        let _ = self.0.try_recv();
    }
}

/// Goes through the directories in the scan's order.
fn walk(reader: &Reader, top: DirContext, progress: SyncSender<()>) {
    let mut pending = vec![top];
    while let Some(dir) = pending.pop()
        && progress.send(()).is_ok()
    {
        let below = prefetch_subdirectories(reader, &dir).unwrap_or_default();
        pending.extend(below.iter().rev().filter_map(|item| dir.enter(item).ok()));
    }
}

/// Starts to fetch the first directories in `dir`, and returns them.
pub(super) fn prefetch_subdirectories(reader: &Reader, dir: &DirContext) -> Result<Vec<Item>> {
    let first = reader.index(&dir.dir)?.page(reader.blocks(), &dir.dir, 0, PREFETCHED_NAMES)?;
    let mut found = Vec::new();
    for record in first.into_iter().filter(Record::is_dir) {
        let item = reader.load(dir, record)?;
        for stream in item.streams.iter().flatten() {
            reader.blocks().prefetch(&[stream.score], stream.kind(stream.depth));
        }
        found.push(item);
    }
    Ok(found)
}
