//! The list of *unlisted roots*: those that this disk has written to Venti, and that the catalog may not have.
//!
//! A root enters it before it is written, and before it leaves the catalog. So whatever a crash interrupts, each of
//! the disk's roots is in one of the two, and can be released when something in it is forgotten.

use std::collections::BTreeSet;

use ventistore::Score;
use ventistore::entry::Entry;
use ventistore::tree::{self, Blocks};

use super::{Live, top};
use crate::cow::DiskWriter;
use crate::disk::Priority;
use crate::error::Result;

/// The most that the stored list may take.
const MAX_BYTES: usize = 64 << 20;

pub fn read(blocks: &dyn Blocks, stream: &Entry) -> Result<BTreeSet<Score>> {
    let bytes = tree::read_all(blocks, stream, MAX_BYTES, "the list of unlisted roots")?;
    Ok(bytes.as_chunks().0.iter().map(|bytes| Score(*bytes)).collect())
}

impl Live {
    pub fn unlisted_roots(&self) -> Result<BTreeSet<Score>> {
        let stream = self.state.unlisted_roots;
        match stream.map_or(Ok(BTreeSet::new()), |stream| read(&*self.source, &stream)) {
            // A root that is not known is never released, which is the safe side. Archives must go on.
            Err(error) if error.is_damage() => {
                tracing::error!("{error}; `venti roots` shows any root that `fossil snaps` lacks");
                Ok(BTreeSet::new())
            }
            other => other,
        }
    }

    pub fn change_unlisted_roots(
        &mut self,
        change: impl FnOnce(&mut BTreeSet<Score>),
    ) -> Result<()> {
        let mut roots = self.unlisted_roots()?;
        change(&mut roots);
        let bytes: Vec<u8> = roots.iter().flat_map(|score| score.0).collect();
        let source = self.source.clone();
        let cow = self.cow(&source, top::QUEUE, Priority::Cleanup)?;
        let mut out = DiskWriter::new(cow);
        let new = (!bytes.is_empty()).then(|| out.stream(&bytes)).transpose()?;
        out.keep();
        if let Some(old) = std::mem::replace(&mut self.state.unlisted_roots, new) {
            cow.release_stream(&old);
        }
        self.unsaved = true;
        Ok(())
    }
}
