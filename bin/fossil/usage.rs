//! `fossil du` and `fossil ignored`: what the archives have, and what they leave out.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use fossil::control::{Call, call};
use fossil::{Breakdown, IgnoredListing, LeftOut, PathUsage, Reason, Usage};
use serde_json::json;
use vacfs::mount::table::Mounted;
use ventistore::text::show_size;

use super::{paths, show};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fossil du                         each name in /active, deleted ones too
  fossil du -d 2 ~/fs/active/src    two levels below that
  fossil du --files 20              the 20 files that take most

ARCHIVED counts all versions in the archives, and equal content once. Sizes are before compression.")]
pub struct DuArgs {
    /// A file or directory, deleted or not [default: /active]
    path: Option<PathBuf>,
    /// List this many levels below PATH
    #[arg(short, long, value_name = "N", default_value_t = 1)]
    depth: usize,
    /// List the N largest files instead, at any depth
    #[arg(long, value_name = "N", conflicts_with = "depth")]
    files: Option<usize>,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fossil ignored
  fossil ignored ~/fs/active/app/target/debug/app")]
pub struct IgnoredArgs {
    /// List only what is left out at, above or below this path [default: /active]
    path: Option<PathBuf>,
}

/// The mount, and `path` from its root. No path, or the mount point, means `/active`.
fn place_or_active(path: Option<&Path>) -> Result<(Mounted, Vec<u8>)> {
    let (mount, inside) = match path {
        Some(path) => paths::place(path, None)?,
        None => (paths::mount(None)?, Vec::new()),
    };
    let whole = inside.iter().all(|&byte| byte == b'/');
    Ok((mount, if whole { b"/active".into() } else { inside }))
}

fn with_slash(mount: &Mounted, path: &[u8], is_dir: bool) -> Vec<u8> {
    let mut shown = paths::openable(mount, path).as_os_str().as_bytes().to_vec();
    shown.extend((is_dir && !shown.ends_with(b"/")).then_some(b'/'));
    shown
}

/// False if something could not be counted.
pub fn du(args: DuArgs, json: bool) -> Result<bool> {
    let (mount, path) = place_or_active(args.path.as_deref())?;
    let breakdown = args.files.map_or(Breakdown::Depth(args.depth), Breakdown::Files);
    let Usage { total, parts, failures } = call(&mount, &Call::Usage(path, breakdown))?;
    if json {
        let object = |line: &PathUsage| {
            let PathUsage { is_dir, now, archived, .. } = line;
            let object = json!({"directory": is_dir, "now": now.unwrap_or(0), "deleted": now.is_none(), "archived": archived});
            show::in_mount(object, &mount, &line.path)
        };
        show::json(
            &json!({"total": object(&total), "parts": parts.iter().map(object).collect::<Vec<_>>()}),
        )?;
    } else {
        show::line(&format!("{:>10}  {:>10}  PATH", "ARCHIVED", "NOW"), b"")?;
        for line in parts.iter().filter(|line| line.path != total.path).chain([&total]) {
            let now = line.now.map_or("deleted".into(), show_size);
            let sizes = format!("{:>10}  {now:>10}  ", show_size(line.archived));
            show::line(&sizes, &with_slash(&mount, &line.path, line.is_dir))?;
        }
    }
    for failure in &failures {
        eprintln!("fossil: not counted: {failure}");
    }
    Ok(failures.is_empty())
}

/// False if a rule cannot be understood.
pub fn ignored(args: IgnoredArgs, json: bool) -> Result<bool> {
    let (mount, path) = place_or_active(args.path.as_deref())?;
    let IgnoredListing { left_out, problems } = call(&mount, &Call::Ignored(path))?;
    if json {
        let object = |one: &LeftOut| {
            let mut object = match &one.reason {
                Reason::Rule { file, line, pattern } => {
                    let file = paths::openable(&mount, &[b"/active/", &file[..]].concat());
                    json!({"reason": "rule", "file": file.to_string_lossy(), "line": line, "pattern": pattern})
                }
                Reason::Marked => json!({"reason": "noarchive"}),
                Reason::Cache => json!({"reason": "cache"}),
            };
            object["directory"] = one.is_dir.into();
            object["size"] = one.size.into();
            show::in_mount(object, &mount, &one.path)
        };
        show::json(&left_out.iter().map(object).collect::<Vec<_>>())?;
    } else if left_out.is_empty() {
        eprintln!(
            "Nothing there is left out of archives. A .fossilignore file lists what should be."
        );
    } else {
        for one in &left_out {
            let path =
                [with_slash(&mount, &one.path, one.is_dir), format!("  ({})", one.reason).into()]
                    .concat();
            show::line(&format!("{:>10}  ", show_size(one.size)), &path)?;
        }
    }
    for problem in &problems {
        eprintln!("fossil: {problem}");
    }
    Ok(problems.is_empty())
}
