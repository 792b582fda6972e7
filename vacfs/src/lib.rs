//! Reads and writes vac archives: trees of files, stored in Venti and named by a score.
//!
//! [`store_directory`] makes an archive, and [`ArchiveReader`] opens one.
//!
//! ```no_run
//! use std::io::Read;
//!
//! use vacfs::{ArchiveReader, store_directory};
//! use ventistore::Client;
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let venti = Client::new("tcp!localhost!17034".parse()?);
//! let stored = store_directory(venti.clone(), "/home/me/notes")?;
//! for failure in stored.failures() {
//!     eprintln!("{failure}");
//! }
//!
//! let archive = ArchiveReader::open(venti, stored.score())?;
//! for node in archive.walk() {
//!     println!("{}", node?.path().display());
//! }
//! let mut text = String::new();
//! archive.lookup("todo.txt")?.open()?.read_to_string(&mut text)?;
//! # Ok(())
//! # }
//! ```
//!
//! # Stability
//!
//! The items at the top of this crate are stable: [`ArchiveReader`], [`Node`], [`FileType`],
//! [`Children`], [`Walk`], [`FileReader`], [`store_directory`], [`StoredArchive`] and [`Failure`]. So are
//! `Addr`, `BlockType`, `MAX_BLOCK`, `Client`, `Error`, `Result`, `Score`, `ReadDone`, `Venti` and
//! `Writer` at the top of `ventistore`. Nothing in the crate `fossil` is stable yet.
//!
//! The public modules of all three crates are shared within the workspace, and may change in any release.
//!
//! # Layers
//!
//! Each layer uses only those before it.
//!
//! 1. [`error`], [`text`] and [`mod@format`]: the vac format.
//!    [`mod@ignore`] and [`retention`]: the rules for what to leave out of archives, and which archives to keep.
//! 2. [`host`]: copying trees between the host's file system and archives. The stable items are built on this.
//! 3. [`volume`], [`readahead`], [`view`] and [`mount`]: the FUSE layer, which both `vacfs` and `fossil` use.

#![warn(missing_docs)]

mod api;
pub mod error;
pub mod format;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
pub mod host;
pub mod ignore;
pub mod mount;
pub mod readahead;
pub mod retention;
pub mod text;
pub mod view;
pub mod volume;

pub use api::{
    ArchiveReader, Children, Failure, FileReader, FileType, Node, StoredArchive, Walk,
    store_directory,
};
