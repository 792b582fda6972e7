//! The vac format, with the sections that make it hold a Unix file system. `docs/archive-format.md`
//! has the byte layouts.
//!
//! A *stream* is a tree of blocks, and an *entry* describes one. A directory is two streams: its
//! children's entries, and their *records*, which hold names and metadata. A record refers to an
//! entry by its *slot*, which is its position in the first stream.
//!
//! All of this works over [`ventistore::tree::Blocks`], so fossil uses it on its own disk too.
//! Nothing read from an archive is trusted.

pub mod archive;
pub mod context;
pub mod index;
pub mod item;
pub mod metablock;
pub mod owners;
pub mod reader;
pub mod record;
#[cfg(test)]
mod tests;
pub mod time;
pub mod writer;
pub mod xattrs;

pub use archive::Archive;
pub use context::DirContext;
pub use index::Index;
pub use item::{Dir, Item};
pub use reader::Reader;
pub use record::{Kind, Qid, Record};
pub use time::Time;
pub use writer::DirWriter;
pub use xattrs::Xattrs;
