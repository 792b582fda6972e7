//! A Venti and a device in memory that fail on request, for the tests of this workspace.

mod memory;
mod power;

pub use memory::MemoryVenti;
pub use power::{Image, Replay, TestDevice};
