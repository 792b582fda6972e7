//! The vac format, with the sections that make it hold a Unix file system. `docs/archive-format.md`
//! has the byte layouts.
//!
//! All of it works over [`ventistore::tree::Blocks`], so fossil uses it on its own disk too. Nothing
//! read from an archive is trusted.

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
