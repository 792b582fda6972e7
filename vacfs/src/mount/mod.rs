//! What the mounts of `vacfs` and `fossil` share: serving FUSE requests, mounting and unmounting.

mod attrs;
mod caller;
mod capabilities;
mod colocation;
mod dispatch;
mod fuse;
mod handles;
mod mappings;
pub mod namespaces;
mod options;
mod pool;
mod preload;
mod privileges;
mod replies;
mod session;
pub mod table;
mod watched;
mod watchers;

pub use options::Options;
pub use session::{Kernel, Mount, catch_signals, prepare, unmount};
