//! Listing the catalog a part at a time, so that years of archives do not hold up other calls.

use vacfs::format::Record;
use vacfs::volume::Ino;

use super::Live;
use super::catalog::{Snapshot, SnapshotInfo};
use crate::error::Result;

/// How many snapshots are listed under one hold of the lock.
const STEP: usize = 512;
const PAGE: usize = 64;
/// After the catalog has changed under a listing this often, the listing is made in one step.
const MAX_RESTARTS: u32 = 3;

/// A listing of all that is under one top of the catalog.
pub struct Listing {
    top: Ino,
    /// The version of the catalog that it is of.
    version: Option<u64>,
    starts: u32,
    /// For each directory on the way down, the slot to go on from. It is empty at the end.
    next: Vec<u64>,
    /// Oldest first, once it is finished.
    pub found: Vec<Snapshot>,
}

impl Listing {
    pub fn new(top: Ino) -> Listing {
        Listing { top, version: None, starts: 0, next: Vec::new(), found: Vec::new() }
    }

    /// All that is under `top`, in one step.
    pub fn at_once(live: &mut Live, top: Ino) -> Result<Vec<Snapshot>> {
        let mut listing = Listing::new(top);
        while !listing.step(live)? {}
        Ok(listing.found)
    }

    /// Lists some more. True if it is finished, and is of the catalog as that is now.
    pub fn step(&mut self, live: &mut Live) -> Result<bool> {
        if self.version.replace(live.catalog_version) != Some(live.catalog_version) {
            self.starts += 1;
            self.next = vec![0];
            self.found.clear();
        }
        if !self.next.is_empty() {
            let most =
                if self.starts > MAX_RESTARTS { usize::MAX } else { self.found.len() + STEP };
            if !self.gather(live, self.top, &mut Vec::new(), most)? {
                return Ok(false);
            }
            self.found.sort_by_cached_key(Snapshot::qid);
        }
        Ok(true)
    }

    /// Goes on in `dir`, until `most` have been found. True if it came to the end of `dir`.
    fn gather(
        &mut self,
        live: &mut Live,
        dir: Ino,
        above: &mut Vec<Record>,
        most: usize,
    ) -> Result<bool> {
        let depth = above.len();
        self.next.resize(self.next.len().max(depth + 1), 0);
        loop {
            let page = live.page(dir, self.next[depth], PAGE)?;
            if page.is_empty() {
                self.next.pop();
                return Ok(true);
            }
            for record in page {
                let after = u64::from(record.slot()) + 1;
                if self.found.len() >= most {
                    return Ok(false);
                } else if record.snapshot {
                    let info = SnapshotInfo::of(&record);
                    let item = live.load(dir, record)?;
                    self.found.push(Snapshot { top: self.top, above: above.clone(), item, info });
                } else {
                    above.push(record.clone());
                    if !live
                        .with(dir, record, |live, stat| self.gather(live, stat.ino, above, most))?
                    {
                        return Ok(false);
                    }
                    above.pop();
                }
                self.next[depth] = after;
            }
        }
    }
}
