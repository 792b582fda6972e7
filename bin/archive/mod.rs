//! The command lines of `vac`, `unvac` and `vacfs`.

mod listing;
mod mount;
mod releases;
mod report;
mod score_file;
mod selection;
mod unvac;
mod vac;

use std::process::ExitCode;

use clap::CommandFactory;
use ventistore::Addr;

use crate::common::main;

/// Runs `vac`.
pub fn vac_main() -> ExitCode {
    main(vac::run)
}

/// Runs `unvac`.
pub fn unvac_main() -> ExitCode {
    main(unvac::run)
}

/// Runs `vacfs`.
pub fn vacfs_main() -> ExitCode {
    main(mount::run)
}

/// The command definitions, for man pages and completions.
pub fn commands() -> Vec<clap::Command> {
    vec![vac::Args::command(), unvac::Args::command(), mount::Args::command()]
}

#[derive(clap::Args)]
struct VentiArg {
    /// The Venti to use; -h ADDR says the same [default: $venti, else the default store]
    #[arg(long, value_name = "ADDR")]
    venti: Option<Addr>,
}

impl VentiArg {
    fn addr(&self) -> ventistore::Result<Addr> {
        self.venti.clone().map_or_else(Addr::from_environment, Ok)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_command_definitions_are_sound() {
        for command in super::commands() {
            command.debug_assert();
        }
    }
}
