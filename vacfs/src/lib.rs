//! The vac archive format: its reader and writer, `vac` and `unvac`, and the read-only mount.
//!
//! This crate serves the programs of its workspace. Its modules may change in any release; the
//! supported interfaces are the commands and the archive format.

#[doc(hidden)]
pub mod error;
#[doc(hidden)]
pub mod format;
#[doc(hidden)]
pub mod fuzz;
pub mod host;
#[doc(hidden)]
pub mod mount;
#[doc(hidden)]
pub mod readahead;
pub mod text;
#[doc(hidden)]
pub mod view;
#[doc(hidden)]
pub mod volume;
