//! `fossil fetch`, `pin`, `unpin` and `evict`: the commands that decide what is on the disk.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use fossil::PinListing;
use fossil::control::{self, Call, Fetching, call};
use serde_json::json;
use vacfs::mount::table::Mounted;
use ventistore::text::show_size;

use super::{paths, show};
use crate::common;

/// The mount that all of `given` are in, and each from its root. There must be at least one.
pub fn in_one_mount(given: &[PathBuf]) -> Result<(Mounted, Vec<Vec<u8>>)> {
    let (mount, first) = paths::place(&given[0], None)?;
    let mut all = vec![first];
    for path in &given[1..] {
        all.extend(paths::also_in(&mount, Some(path))?);
    }
    Ok((mount, all))
}

/// Makes a call that fetches, with a progress bar. Returns the bytes.
fn follow(mount: &Mounted, call: &Call) -> Result<u64> {
    let connection = control::connect(mount)?;
    let bar = common::progress(Some(0));
    let mut answer = connection.call(call);
    let outcome = loop {
        match answer {
            Ok(Fetching::Progress(progress)) => {
                bar.set_length(progress.total);
                bar.set_position(progress.bytes);
                answer = connection.answer(None);
            }
            Ok(Fetching::Done(bytes)) => break Ok(bytes),
            Err(error) => break Err(error),
        }
    };
    bar.finish_and_clear();
    outcome
}

pub fn fetch(given: &[PathBuf], json: bool) -> Result<()> {
    let (mount, paths) = in_one_mount(given)?;
    let size = follow(&mount, &Call::Fetch(paths))?;
    if json {
        return show::json(&json!({ "size": size }));
    }
    eprintln!(
        "{} are on the disk. They stay until room is needed; `fossil pin` keeps them.",
        show_size(size)
    );
    Ok(())
}

pub fn pin(given: &[PathBuf], json: bool) -> Result<()> {
    // The mount point is in no tree, so it can only mean the mount.
    let only_mount = match given {
        [] => Some(paths::mount(None)?),
        [path] => Some(paths::place(path, None)?)
            .filter(|(_, inside)| inside.iter().all(|&byte| byte == b'/'))
            .map(|(mount, _)| mount),
        _ => None,
    };
    if let Some(mount) = only_mount {
        return list_pins(&mount, json);
    }
    let (mount, paths) = in_one_mount(given)?;
    let size = follow(&mount, &Call::Pin(paths))?;
    if json {
        return show::json(&json!({ "size": size }));
    }
    eprintln!("Pinned {}.", show_size(size));
    Ok(())
}

fn list_pins(mount: &Mounted, json: bool) -> Result<()> {
    let pins: Vec<PinListing> = call(mount, &Call::Pins)?;
    if json {
        let object =
            |pin: &PinListing| show::in_mount(json!({ "size": pin.size }), mount, &pin.path);
        return show::json(&pins.iter().map(object).collect::<Vec<_>>());
    }
    if pins.is_empty() {
        eprintln!("Nothing is pinned; `fossil pin PATH` keeps a file or tree on the disk.");
    }
    for pin in pins {
        show::line(
            &format!("{:>10}  ", show_size(pin.size)),
            paths::openable(mount, &pin.path).as_os_str().as_bytes(),
        )?;
    }
    Ok(())
}

pub fn unpin(given: &[PathBuf], json: bool) -> Result<()> {
    let (mount, paths) = in_one_mount(given)?;
    let removed: Vec<Vec<u8>> = call(&mount, &Call::Unpin(paths))?;
    if json {
        return show::json(
            &removed.iter().map(|path| show::in_mount(json!({}), &mount, path)).collect::<Vec<_>>(),
        );
    }
    eprintln!(
        "Took away {} pin(s). The files stay on the disk until room is needed.",
        removed.len()
    );
    Ok(())
}

pub fn evict(mount: Option<&Path>, only: Option<&Path>, json: bool) -> Result<()> {
    let (mount, only) = match (mount, only) {
        (None, Some(only)) => {
            paths::place(only, None).map(|(mount, inside)| (mount, Some(inside)))?
        }
        (mount, only) => {
            let mount = paths::mount(mount)?;
            let inside = paths::also_in(&mount, only)?;
            (mount, inside)
        }
    };
    let bytes: u64 = call(&mount, &Call::Evict(only))?;
    if json {
        return show::json(&json!({ "evicted": bytes }));
    }
    eprintln!("Evicted {}. What is pinned or not archived stays.", show_size(bytes));
    Ok(())
}
