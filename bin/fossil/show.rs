//! How answers are printed: for people, or as JSON.

use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use fossil::{ChangeKind, Difference, FileVersion, SnapListing, Status};
use fossil::{Clock, SystemClock};
use fossil::{Occurrences, Schedule};
use serde_json::{Value, json};
use vacfs::mount::table::Mounted;
use ventistore::text::show_size;

use super::paths::openable;

/// Prints `before` and then a path: byte for byte, except what a terminal would obey or garble.
pub fn line(before: &str, path: &[u8]) -> Result<()> {
    let mut out = io::stdout();
    let text = [before.as_bytes(), path].concat();
    let text = if out.is_terminal() { vacfs::text::escape(&text).into_bytes() } else { text };
    Ok(out.write_all(&[&text[..], b"\n"].concat())?)
}

pub fn path(path: &Path) -> Result<()> {
    line("", path.as_os_str().as_bytes())
}

pub fn json(value: &impl serde::Serialize) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", serde_json::to_string_pretty(value)?)?)
}

/// Adds `path` to an object, and `path_bytes` too if text cannot hold it.
pub fn with_path(mut object: Value, path: &[u8]) -> Value {
    object["path"] = String::from_utf8_lossy(path).into();
    if std::str::from_utf8(path).is_err() {
        object["path_bytes"] = path.into();
    }
    object
}

pub fn in_mount(object: Value, mount: &Mounted, inside: &[u8]) -> Value {
    with_path(object, openable(mount, inside).as_os_str().as_bytes())
}

pub fn time(secs: i64) -> String {
    SystemClock.local(secs).format("%Y-%m-%d %H:%M:%S").to_string()
}

pub fn span(secs: u64) -> String {
    let units = [(86_400, "d"), (3600, "h"), (60, "m")];
    let (unit, name) = units
        .into_iter()
        .find(|(unit, _)| secs > 0 && secs.is_multiple_of(*unit))
        .unwrap_or((1, "s"));
    format!("{}{name}", secs / unit)
}

pub fn ago(time: i64) -> String {
    let secs = SystemClock.now().secs.saturating_sub(time).max(0) as u64;
    let unit = [86_400, 3600, 60].into_iter().find(|unit| secs >= 2 * unit).unwrap_or(1);
    format!("{} ago", humantime::format_duration(Duration::from_secs(secs / unit * unit)))
}

/// In the form that `fossil snaptime` takes.
pub fn schedule(schedule: &Schedule) -> String {
    let archive = schedule
        .archive_at
        .map_or("none".into(), |minute| format!("{:02}:{:02}", minute / 60, minute % 60));
    let every = schedule.snap_every.map_or("none".into(), span);
    let keep = schedule.keep.map_or("forever".into(), span);
    format!(
        "--snap-every {every} --archive-at {archive} --keep {keep}{}",
        super::retention::show(schedule)
    )
}

/// The parts for retention appear only where they are set.
pub fn schedule_json(schedule: &Schedule) -> Value {
    let Schedule { snap_every, archive_at, keep, retain, retain_snapshots, exclude_caches } =
        schedule;
    let mut object = json!({"snap_every": snap_every, "archive_at": archive_at, "keep": keep});
    for (name, policy) in [("retain", retain), ("retain_snapshots", retain_snapshots)] {
        if let Some(policy) = policy {
            object[name] = policy.to_string().into();
        }
    }
    if *exclude_caches {
        object["exclude_caches"] = true.into();
    }
    object
}

pub fn snaps(mount: &Mounted, all: &[SnapListing], as_json: bool) -> Result<()> {
    let state = |one: &SnapListing| match one {
        SnapListing { pending: true, .. } => "pending",
        SnapListing { archive: true, .. } => "archived",
        _ => "local",
    };
    if as_json {
        let object = |one: &SnapListing| {
            let kind = if one.archive { "archive" } else { "snapshot" };
            let SnapListing { time, automatic, held, added, incomplete, score, .. } = one;
            let object = json!({"kind": kind, "state": state(one), "time": time, "automatic": automatic, "held": held, "added": added, "incomplete": incomplete, "score": score});
            in_mount(object, mount, &one.path)
        };
        return json(&all.iter().map(object).collect::<Vec<_>>());
    }
    if all.is_empty() {
        eprintln!("There are no snapshots or archives yet; `fossil snap` takes one.");
        return Ok(());
    }
    line(&format!("{:19}  {:8}  {:>10}  PATH", "TIME", "STATE", "HELD/ADDED"), b"")?;
    for one in all {
        let state = if one.incomplete {
            "partial"
        } else if one.archive {
            state(one)
        } else if one.automatic {
            "auto"
        } else {
            "manual"
        };
        let mut path = openable(mount, &one.path).into_os_string();
        path.push(one.score.as_ref().map_or(String::new(), |score| format!("  {score}")));
        let size = one.added.map_or(show_size(one.held), |added| format!("+{}", show_size(added)));
        line(&format!("{}  {state:8}  {size:>10}  ", time(one.time)), path.as_bytes())?;
    }
    Ok(())
}

pub fn history(mount: &Mounted, versions: &[FileVersion], as_json: bool) -> Result<()> {
    if as_json {
        let object = |one: &FileVersion| {
            let FileVersion { time, modified, size, is_dir, current, .. } = one;
            let object = json!({"time": time, "modified": modified, "size": size, "directory": is_dir, "current": current});
            in_mount(object, mount, &one.path)
        };
        return json(&versions.iter().map(object).collect::<Vec<_>>());
    }
    versions.iter().try_for_each(|one| {
        let size = if one.is_dir { "dir".into() } else { one.size.to_string() };
        line(
            &format!("{}  {size:>12}  ", time(one.modified)),
            openable(mount, &one.path).as_os_str().as_bytes(),
        )
    })
}

pub fn diff(all: &[Difference], as_json: bool) -> Result<()> {
    if as_json {
        let object = |one: &Difference| {
            with_path(json!({"change": one.how, "directory": one.is_dir}), &one.path)
        };
        return json(&all.iter().map(object).collect::<Vec<_>>());
    }
    all.iter().try_for_each(|one| {
        let how = match one.how {
            ChangeKind::Added => "added     ",
            ChangeKind::Removed => "removed   ",
            ChangeKind::Changed => "changed   ",
            ChangeKind::Metadata => "metadata  ",
        };
        line(how, &[&one.path[..], if one.is_dir { b"/" } else { b"" }].concat())
    })
}

pub fn status(mount: &Mounted, status: &Status, as_json: bool) -> Result<()> {
    if as_json {
        let mut object = serde_json::to_value(status)?;
        object["mount"] = mount.point.to_string_lossy().into();
        object["schedule"] = schedule_json(&status.schedule);
        return json(&object);
    }
    let row = |name: &str, text: String| line(&format!("{name:14}{text}"), b"");
    let [size, used, available, pinned, evictable, unarchived] = [
        status.size,
        status.used,
        status.available,
        status.pinned,
        status.evictable,
        status.unarchived,
    ]
    .map(show_size);
    row(
        "mount",
        format!("{}{}", mount.point.display(), if status.read_only { " (read-only)" } else { "" }),
    )?;
    row(
        "disk",
        format!(
            "{}{}",
            status.disk,
            if status.label.is_empty() { String::new() } else { format!(" ({})", status.label) }
        ),
    )?;
    row("name", format!("{}, identity {}", status.name, status.id))?;
    row("space", format!("{used} used of {size}, {available} available"))?;
    row(
        "pinned",
        format!(
            "{pinned} by {} snapshot(s) and {} queued archive(s)",
            status.snapshots, status.archives_queued
        ),
    )?;
    let [local, cached, pinned_files] =
        [status.local, status.cached, status.pinned_files].map(show_size);
    row("local", format!("{local} of /active"))?;
    row("pinned files", format!("{pinned_files} under {} pin(s)", status.pins))?;
    row("cached", format!("{cached} read from Venti"))?;
    row("evictable", evictable)?;
    row("not archived", unarchived)?;
    if let Some(now) = &status.archiving {
        let [done, total, rate] = [now.bytes, now.total, now.bytes_per_second].map(show_size);
        row("archiving", format!("{}: {done} of {total}, {rate}/s", now.path))?;
    }
    let last = status.last_score.as_ref().zip(status.last_archive_time);
    row(
        "last archive",
        last.map_or("none".into(), |(score, time)| {
            format!("{}, {score} ({} in all)", ago(time), status.archives)
        }),
    )?;
    if let Occurrences { count: count @ 1.., time } = status.early_archives {
        row("early", format!("{count} archive(s) made early for room, the last {}", ago(time)))?;
    }
    row("safe", super::safety::summary(status))?;
    if let Some(copy) = status.second_copy.as_ref().filter(|copy| copy.behind_bytes > 0) {
        row("uploading", format!("{} to go", show_size(copy.behind_bytes)))?;
    }
    if status.recovering {
        row("recovering", "files are being fetched in the background".into())?;
    }
    match status.last_scrub_time {
        _ if status.scrubbing => row("scrub", "not finished; it goes on by itself".into())?,
        Some(time) => row("scrub", ago(time))?,
        None => {}
    }
    let health = if status.venti_error.is_some() { "NOT AVAILABLE" } else { "ok" };
    row("venti", status.venti.as_ref().map_or("none".into(), |addr| format!("{addr}, {health}")))?;
    if let Some(size) = status.store_size {
        row("store", format!("{} in all; `fossil du` shows what takes it", show_size(size)))?;
    }
    row("schedule", schedule(&status.schedule))?;
    status.attention.iter().try_for_each(|what| row("ATTENTION", what.clone()))
}
