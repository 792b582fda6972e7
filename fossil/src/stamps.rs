//! Stamps, by which a directory that an archive wrote anew is known to be a copy of one on the disk.
//!
//! A stamp is a section of the copy's record. It is a hash of what the copy was made from, and of the copy. So it stops
//! fitting when either changes, and means nothing to any other disk.

use vacfs::format::{DirContext, Item};
use ventistore::entry::Entry;
use xxhash_rust::xxh3::Xxh3;

use crate::disk::{Epoch, Ptr};
use crate::engine::Engine;

/// The section of an archive's top that has its epoch.
const EPOCH: u8 = 0x8b;

/// The kinds of stamp, by their sections.
#[derive(Clone, Copy)]
pub enum Stamp {
    /// Of the original and of the rules around it.
    Filtered = 0x88,
    /// Of the original alone. The copy lacks nothing.
    Complete = 0x8a,
}

/// A hash that is the same for two directories only if they are, apart from what the link table says.
pub fn fingerprint(engine: &Engine, context: &DirContext) -> u128 {
    let disk = engine.disk();
    let mut hash = Xxh3::with_seed(engine.id);
    hash.update(&context.offset.to_be_bytes());
    for stream in [context.dir.entries, context.dir.meta] {
        let score = disk.score_of(stream.score).unwrap_or(stream.score);
        hash.update(&Entry { score, ..stream }.encode());
        // An address and a tag can come again, but not in the same commit.
        let label = Ptr::of(score).and_then(|ptr| disk.label(ptr).ok());
        hash.update(&label.map_or(0, |label| label.commit).to_be_bytes());
    }
    hash.digest128()
}

fn digest(original: u128, streams: &[Option<Entry>]) -> [u8; 16] {
    let mut hash = Xxh3::new();
    hash.update(&original.to_be_bytes());
    for stream in streams.iter().flatten() {
        hash.update(&stream.encode());
    }
    hash.digest128().to_be_bytes()
}

impl Stamp {
    /// Says that the directory `copy` was made from `original`. `None` takes the stamp away.
    pub fn set(self, copy: &mut Item, original: Option<u128>) {
        let stamp = original.map(|original| digest(original, &copy.streams[..2]).into());
        copy.record.set_section(self as u8, stamp);
    }

    /// Gives `copy` the stamp of `earlier`, which has the same contents.
    pub fn take_over(self, copy: &mut Item, earlier: &Item) {
        copy.record.set_section(self as u8, earlier.record.section(self as u8).map(<[u8]>::to_vec));
    }

    pub fn is_on(self, copy: &Item) -> bool {
        copy.record.section(self as u8).is_some()
    }

    pub fn fits(self, copy: &Item, original: impl FnOnce() -> u128) -> bool {
        copy.record
            .section(self as u8)
            .is_some_and(|found| found == digest(original(), &copy.streams[..2]))
    }
}

fn epoch_section(engine: &Engine, top: &Item, epoch: Epoch) -> Vec<u8> {
    let digest = digest(u128::from(engine.id) << 32 | u128::from(epoch.0), &top.streams);
    [&epoch.0.to_be_bytes()[..], &digest].concat()
}

/// Says that the archive under `top` has the hard-linked files of all `/active`, as they were in `epoch`.
pub fn set_epoch(engine: &Engine, top: &mut Item, epoch: Option<Epoch>) {
    let section = epoch.map(|epoch| epoch_section(engine, top, epoch));
    top.record.set_section(EPOCH, section);
}

/// That epoch, unless the archive is of another disk or has been rewritten.
pub fn epoch(engine: &Engine, top: &Item) -> Option<Epoch> {
    let found = top.record.section(EPOCH)?;
    let epoch = Epoch(u32::from_be_bytes(*found.first_chunk()?));
    (found == epoch_section(engine, top, epoch)).then_some(epoch)
}
