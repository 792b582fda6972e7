//! Venti, the content-addressed block store: scores, hash trees, the protocol, a client and a server.
//!
//! ```
//! use ventistore::{BlockType, Client, Venti};
//!
//! # let scratch = tempfile::tempdir()?;
//! # let dir = scratch.path().to_str().unwrap();
//! // The address of a directory is a store there, and the client starts a server for it.
//! let client = Client::new(dir.parse()?);
//! let mut writer = client.writer();
//! let score = writer.write(BlockType::DATA, b"hello")?;
//! writer.sync()?;
//! assert_eq!(client.read(score, BlockType::DATA)?, b"hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Stability
//!
//! The items at the top of this crate are stable: [`Addr`], [`BlockType`], [`Client`], [`Error`],
//! [`MAX_BLOCK`], [`ReadDone`], [`Result`], [`Score`], [`Venti`] and [`Writer`]. The exceptions are
//! a few of their members, whose documentation says "Not stable".
//!
//! All modules are shared with the other crates of this workspace, and may change in any release.
//! The modules `testing` and `fuzz` exist only with the cargo features of those names.

#![warn(missing_docs)]

// The groups below are layers. A module uses only its own group and those before it.

// Scores, blocks and helpers.
mod block;
pub mod codec;
pub mod device;
pub mod dirs;
mod error;
pub mod interrupt;
pub mod lru;
pub mod nowait;
pub mod sched;
mod score;
pub mod text;
mod venti;

// Hash trees.
pub mod builder;
pub mod cache;
pub mod entry;
mod links;
pub mod retention;
pub mod root;
pub mod tree;

// The protocol and its transports.
mod addr;
mod control;
mod proto;
mod socket;
mod tls;
mod trace;

// The client's connections and the store. Neither uses the other.
mod client;
mod store;

// The server. As a proxy it is also a client.
mod server;

// The client that starts a server when it needs one.
pub mod autostart;
mod default_client;

// Operations on whole stores, and support for tests.
pub mod admin;
pub mod backup;
pub mod bench;
pub mod copy;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
#[cfg(any(test, feature = "testing"))]
pub mod testing;

pub use addr::Addr;
pub use block::{BlockType, MAX_BLOCK};
pub use default_client::Client;
pub use error::{Error, Result};
pub use score::Score;
pub use venti::{ReadDone, Venti, Writer};
