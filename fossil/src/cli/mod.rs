//! The programs `fossil`, `flfmt` and `flchk`.

mod commands;
mod flchk;
mod flfmt;
mod mount;
mod paths;
mod show;
mod values;

use std::process::ExitCode;

use clap::CommandFactory;
use ventistore::cli;

pub fn fossil_main() -> ExitCode {
    let args: Vec<_> = std::env::args_os().collect();
    // mount(8) has mount.fuse3 run `fossil DISK MNT -o OPTIONS`.
    let for_mount = matches!(&args[..], [_, disk, _, flag, _] if flag == "-o" && disk.as_encoded_bytes().contains(&b'/'));
    if for_mount { cli::main(mount::run_for_fstab) } else { cli::main(commands::run) }
}

pub fn flfmt_main() -> ExitCode {
    cli::main(flfmt::run)
}

pub fn flchk_main() -> ExitCode {
    cli::main(flchk::run)
}

/// For manual pages and completions.
pub fn commands() -> Vec<clap::Command> {
    vec![commands::Args::command(), flfmt::Args::command(), flchk::Args::command()]
}
