//! What the mounts of `vacfs` and `fossil` share: serving FUSE requests, mounting and unmounting.

mod attrs;
mod dispatch;
mod fuse;
mod handles;
mod mappings;
mod pool;
mod preload;
mod replies;
mod session;
pub mod table;

pub use session::{Kernel, Mount, Options, catch_signals, prepare, unmount};
