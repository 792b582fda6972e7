//! Venti, the content-addressed block store: scores, hash trees, the protocol, a client and a server.
//!
//! The items documented here are the supported interface. Hidden modules are shared with the other
//! crates of this workspace and may change in any release.

mod addr;
mod block;
mod client;
mod error;
mod links;
mod proto;
mod score;
mod server;
mod store;
mod tls;
mod trace;
mod venti;

#[doc(hidden)]
pub mod builder;
#[doc(hidden)]
pub mod cache;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod codec;
#[doc(hidden)]
pub mod device;
pub mod dirs;
#[doc(hidden)]
pub mod entry;
#[doc(hidden)]
pub mod fuzz;
pub mod lru;
#[doc(hidden)]
pub mod nowait;
#[doc(hidden)]
pub mod root;
#[doc(hidden)]
pub mod testing;
pub mod text;
#[doc(hidden)]
pub mod tree;

pub use addr::Addr;
pub use block::{BlockType, MAX_BLOCK};
pub use client::Client;
pub use error::{Error, Result};
pub use score::Score;
pub use venti::{ReadDone, Venti, Writer};
