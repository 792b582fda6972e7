//! The command lines of the seven programs: arguments, printing, progress and logs.
//!
//! This library exists so that the programs, their manual pages and their tests share code. It is not a
//! stable interface: other programs use the crates `ventistore`, `vacfs` and `fossil`.

pub mod archive;
mod background;
pub mod common;
pub mod flchk;
pub mod flfmt;
pub mod fossil;
pub mod venti;
