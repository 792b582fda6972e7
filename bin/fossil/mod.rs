//! The program `fossil`.

mod alert;
mod commands;
mod diff;
mod find;
mod forget;
mod history;
mod layout;
mod lines;
pub(crate) mod mount;
mod patch;
mod paths;
mod recover;
mod remote;
mod restore;
mod retention;
mod safety;
pub(crate) mod show;
mod snap;
mod tiers;
mod ui;
mod unmount;
mod usage;
pub(crate) mod values;
mod when;

use std::process::ExitCode;

use clap::CommandFactory;

use crate::{common, flchk, flfmt};

/// The whole program.
pub fn main() -> ExitCode {
    let args: Vec<_> = std::env::args_os().collect();
    // mount(8) has mount.fuse3 run `fossil DISK MNT -o OPTIONS`.
    let for_mount = matches!(&args[..], [_, disk, _, flag, _] if flag == "-o" && disk.as_encoded_bytes().contains(&b'/'));
    if for_mount { common::main(mount::run_for_fstab) } else { common::main(commands::run) }
}

/// The definitions of `fossil`, `flfmt` and `flchk`, for manual pages and completions.
pub fn commands() -> Vec<clap::Command> {
    vec![commands::Args::command(), flfmt::Args::command(), flchk::Args::command()]
}
