//! Reads and writes vac archives: trees of files, stored in Venti and named by a score.
//!
//! # Layers
//!
//! Each layer uses only those before it.
//!
//! 1. [`error`], [`text`] and [`mod@format`]: the vac format.
//! 2. [`host`]: copying trees between the host's file system and archives.
//! 3. [`volume`], [`readahead`], [`view`] and [`mount`]: the FUSE layer, which both `vacfs` and `fossil` use.

#![warn(missing_docs)]

pub mod error;
pub mod format;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
pub mod host;
pub mod mount;
pub mod readahead;
pub mod text;
pub mod view;
pub mod volume;
