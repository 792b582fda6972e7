//! `fossil unmount`.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use fossil::Status;
use fossil::control::{self, Call, Connection};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use vacfs::mount;
use vacfs::mount::namespaces::{self, Process};
use vacfs::mount::table::Mounted;

use super::{paths, safety};

/// How long it waits for a daemon with nothing left to commit.
const END_PATIENCE: Duration = Duration::from_secs(30);

pub fn run(path: Option<&Path>) -> Result<()> {
    let mount = paths::any_mount(path)?;
    // This process must not be what keeps the mount busy.
    std::env::set_current_dir("/")?;
    if mount.program != "fossil" {
        return mount::unmount(&mount.point, false);
    }
    let Some(end) = Connection::open(&mount)? else {
        anyhow::ensure!(
            mount.is_dead(),
            "the daemon of {0} does not answer; try `umount {0}`",
            mount.point.display()
        );
        eprintln!(
            "fossil: the daemon of {} had died; the disk is as its last commit left it",
            mount.point.display()
        );
        return mount::unmount(&mount.point, true);
    };
    let daemon = end.daemon().map(Process);
    if daemon.is_some_and(Process::is_in_our_namespace) && mount.all_of_it()?.len() == 1 {
        check_unused(&mount, &namespaces::elsewhere(&mount))?;
    }
    end.call::<()>(&Call::AwaitEnd)?;
    // A disk that has failed must still be unmounted, and the failure then reported.
    let synced = control::call::<()>(&mount, &Call::Sync);
    let status = control::call::<Status>(&mount, &Call::Status);
    mount::unmount(&mount.point, false)?;
    for line in status.iter().flat_map(safety::behind) {
        eprintln!("fossil: {line}");
    }
    if let Some(other) = mount.all_of_it()?.last() {
        eprintln!("fossil: the disk is still mounted at {}", other.point.display());
        return synced;
    }
    if let Some(daemon) = daemon {
        if daemon.sees(&mount) {
            eprintln!("fossil: the disk is still mounted in the namespace of its daemon, {daemon}");
            return synced;
        }
        end_copies(&mount, daemon)?;
    }
    end.answer(Some(END_PATIENCE))
}

/// Fails if one of `others`, which are in other mount namespaces, uses `mount`.
fn check_unused(mount: &Mounted, others: &[Process]) -> Result<()> {
    match others.iter().find(|other| other.uses(mount)) {
        Some(user) => bail!(
            "{} is in use by {user}, in another mount namespace; end that first",
            mount.point.display()
        ),
        None => Ok(()),
    }
}

/// Ends the daemon of a mount that is left only in other namespaces, where it would keep the disk locked.
fn end_copies(mount: &Mounted, daemon: Process) -> Result<()> {
    let others = namespaces::elsewhere(mount);
    let Some(other) = others.first() else { return Ok(()) };
    check_unused(mount, &others).with_context(|| {
        format!("it is unmounted here, but the disk stays locked until `kill {}`", daemon.0)
    })?;
    eprintln!(
        "fossil: note: {other} has an unused copy of the mount in its namespace, which stops working now"
    );
    // This fails if the daemon has ended by itself meanwhile.
    let _ = kill(Pid::from_raw(daemon.0), Signal::SIGTERM);
    Ok(())
}
