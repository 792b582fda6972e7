//! Stand-ins that fail on request, for the tests of this workspace.

mod memory;
mod power;

pub use memory::MemoryVenti;
pub use power::{Image, Replay, TestDevice};
