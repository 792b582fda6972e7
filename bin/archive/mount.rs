//! `vacfs`: an archive as a read-only file system.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use vacfs::format::{Archive, Reader};
use vacfs::mount::{self, Mount, Options};
use vacfs::view::View;
use ventistore::Client;

use super::VentiArg;
use crate::background;
use crate::common::{Usage, log_to_file, log_to_stderr};

const CACHE: usize = 64 << 20;

/// Mount a vac archive, read-only
#[derive(clap::Parser)]
#[command(
    name = "vacfs",
    after_help = "Examples:
  vacfs vac:64daefaecc4df4b5cb48a368b361ef56012a4f46 /mnt/old
  vacfs -h backup.example home.vac /mnt/old
  umount /mnt/old        # or: fossil unmount /mnt/old"
)]
pub(super) struct Args {
    #[command(flatten)]
    venti: VentiArg,
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,
    /// Mount options: allow_other, allow_root, suid, dev, noexec
    #[arg(short, long, value_name = "OPT,...", value_delimiter = ',')]
    options: Vec<String>,
    /// vac: and 40 hex digits, or a file that holds them
    score: OsString,
    /// The mount point, which is created if need be
    #[arg(value_name = "MNT")]
    point: PathBuf,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut options = Options::default();
    args.options.iter().try_for_each(|option| options.set(option)).map_err(Usage)?;
    if args.options.iter().any(|option| option == "rw") {
        eprintln!("vacfs: -o rw has no effect: an archive is always mounted read-only");
    }
    options.read_only = true;
    let score = ventistore::text::score_arg(&args.score)?;
    let addr = args.venti.addr()?;

    let starting = background::start(args.foreground)?;
    let signals = mount::catch_signals()?;
    let reader = Arc::new(Reader::cached(Client::new(addr.clone()), CACHE));
    let top = Archive::open(reader.blocks(), score)?.top;
    let store = addr.local_path().map(|path| ("store", path));
    let point = mount::prepare(&args.point, store.as_slice())?;
    // A rescue system may have no home directory for the log. That must not prevent the mount.
    if args.foreground || log_in_home_dir().is_err() {
        log_to_stderr();
    }
    let view = Arc::new(View::of(reader, top));
    let mount = Mount::new(view, "vacfs", &format!("vac:{score}"), &point, &options)?;
    starting.ready()?;
    mount.wait(signals)?;
    Ok(ExitCode::SUCCESS)
}

fn log_in_home_dir() -> ventistore::Result<()> {
    let home = ventistore::dirs::home()?;
    ventistore::dirs::make_private_dir(&home)?;
    log_to_file(&home.join("vacfs.log"))
}
