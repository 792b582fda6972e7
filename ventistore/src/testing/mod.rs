//! A Venti and a device in memory that fail on request, and a real store, for the tests of this workspace.

mod memory;
mod power;
mod served;

pub use memory::MemoryVenti;
pub use power::{Image, Replay, TestDevice};
pub use served::ServedStore;
