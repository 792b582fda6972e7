//! `fossil find`: searching the present and the past by name.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use anyhow::Result;
use fossil::control::Call;
use fossil::{FileKind, Found, Matches, Search, Wanted};
use serde_json::json;

use super::{paths, show};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fossil find report                  names that contain \"report\", in any letter case
  fossil find --deleted '*.tex'       only what is gone
  fossil find 'src/*.rs' ~/fs/active/project

Each path is printed once, after the time when it was last seen. `fossil restore PATH` brings a deleted one back.")]
pub struct Args {
    /// A glob for the whole name, or else part of a name in any letter case
    pattern: OsString,
    /// The directory to search, deleted or not [default: all of /active]
    path: Option<PathBuf>,
    /// List only what is no longer in /active
    #[arg(long)]
    deleted: bool,
}

/// False if something could not be searched.
pub fn run(args: Args, json: bool) -> Result<bool> {
    let (mount, inside) = match &args.path {
        Some(path) => paths::place(path, None)?,
        None => (paths::mount(None)?, Vec::new()),
    };
    let is_root = inside.iter().all(|&byte| byte == b'/');
    let search = Search {
        pattern: args.pattern.into_vec(),
        path: if is_root { "/active".into() } else { inside },
        wanted: if args.deleted { Wanted::Deleted } else { Wanted::All },
        ..Search::default()
    };
    let Matches { found, failures, .. } = paths::ask(&mount, &Call::Find(search))?;
    if json {
        let object = |one: &Found| {
            let copy = paths::openable(&mount, &one.copy);
            let copy = copy.as_os_str().as_bytes();
            let mut object = json!({
                "last_seen": one.seen,
                "deleted": one.deleted,
                "directory": one.kind == FileKind::Directory,
                "size": one.size,
                "modified": one.modified,
                "copy": String::from_utf8_lossy(copy),
            });
            if str::from_utf8(copy).is_err() {
                object["copy_bytes"] = copy.into();
            }
            show::in_mount(object, &mount, &one.path)
        };
        show::json(&found.iter().map(object).collect::<Vec<_>>())?;
    } else if found.is_empty() && failures.is_empty() {
        eprintln!("No {}name matches.", if args.deleted { "deleted " } else { "" });
    } else {
        for one in &found {
            let seen = if one.deleted { show::time(one.seen) } else { "now".into() };
            let mut path = paths::openable(&mount, &one.path).into_os_string();
            path.push(if one.kind == FileKind::Directory { "/" } else { "" });
            show::line(&format!("{seen:19}  "), path.as_bytes())?;
        }
    }
    for failure in &failures {
        eprintln!("fossil: some names may be missing: {failure}");
    }
    Ok(failures.is_empty())
}
