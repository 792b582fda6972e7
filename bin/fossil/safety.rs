//! Saying how safe the files are: in `status`, after `snap -a` and `unmount`, and with `fossil scrub`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use fossil::control::{self, Call, call};
use fossil::{ScrubReport, SecondCopy, Status};
use vacfs::mount::table::Mounted;
use ventistore::text::show_size;

use super::{paths, show};
use crate::common;

/// How often `--wait-remote` asks, and after how many failures in a row it gives up.
const POLL: Duration = Duration::from_millis(500);
const FAILURES: u32 = 10;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fossil scrub
  fossil scrub --all ~/fs

It also runs by itself once a month. If you interrupt it, it goes on in the background.")]
pub struct ScrubArgs {
    /// Any path inside the mount
    #[arg(value_name = "MNT")]
    path: Option<PathBuf>,
    /// Read all of the remote, and not only a share
    #[arg(long)]
    all: bool,
}

/// Up to what moment the files are safe off this machine, in one line.
pub fn summary(status: &Status) -> String {
    let Some(copy) = &status.second_copy else {
        return match (&status.venti, &status.venti_error) {
            (Some(_), Some(_)) => "not known, as Venti does not answer".into(),
            (Some(_), None) => {
                "NO COPY off this machine; `fossil mount --remote URL` makes one".into()
            }
            (None, _) => "NO COPY off this machine, and no Venti".into(),
        };
    };
    let place = format!("{}{}", copy.place, if copy.encrypted { " (encrypted)" } else { "" });
    match status.safe_until {
        _ if copy.same_device => {
            format!("NO COPY off this machine: {place} is on the store's own device")
        }
        None => format!("NOTHING YET in {place}"),
        Some(time) if copy.archives_behind + status.archives_queued == 0 && !status.changed => {
            format!("all that is archived, with no change since {}, in {place}", show::time(time))
        }
        Some(time) => format!("up to {} ({}), in {place}", show::time(time), show::ago(time)),
    }
}

/// What has yet to reach Venti or the second copy.
pub fn behind(status: &Status) -> Vec<String> {
    let mut lines = Vec::new();
    if status.archives_queued > 0 {
        lines.push(format!(
            "{} archive(s) are not in Venti yet, and are finished only while it is mounted",
            status.archives_queued
        ));
    }
    match &status.second_copy {
        Some(SecondCopy { place, error: Some(error), .. }) => {
            lines.push(format!("warning: {place} is behind, and uploads fail: {error}"));
        }
        Some(SecondCopy { place, archives_behind: count @ 1.., behind_bytes, .. }) => {
            lines.push(format!(
                "{count} archive(s) are not in {place} yet; {} are being uploaded",
                show_size(*behind_bytes)
            ));
        }
        _ => {}
    }
    lines
}

/// Returns once the second copy has all finished archives.
pub fn wait_for_remote(mount: &Mounted) -> Result<()> {
    let bar = common::progress(Some(0)).with_message("uploading; that goes on if you leave");
    let mut failures = 0;
    let outcome = loop {
        let status: Status = call(mount, &Call::Status)?;
        let trouble = match status.second_copy {
            Some(SecondCopy { archives_behind: 0, .. }) if status.venti_error.is_none() => {
                break Ok(());
            }
            Some(copy) => {
                bar.set_length(bar.length().unwrap_or(0).max(copy.behind_bytes));
                bar.set_position(bar.length().unwrap_or(0).saturating_sub(copy.behind_bytes));
                copy.error.or(status.venti_error)
            }
            None if status.venti_error.is_none() => {
                break Err(
                    "there is no second copy; `fossil mount --remote URL` makes one".to_string()
                );
            }
            None => status.venti_error,
        };
        failures = if trouble.is_some() { failures + 1 } else { 0 };
        if let Some(trouble) = trouble.filter(|_| failures >= FAILURES) {
            break Err(trouble);
        }
        std::thread::sleep(POLL);
    };
    bar.finish_and_clear();
    match outcome {
        Ok(()) => Ok(()),
        Err(why) => bail!("the archive is on this machine only: {why}"),
    }
}

/// False if damage remains.
pub fn scrub(args: ScrubArgs, json: bool) -> Result<bool> {
    let connection = control::connect(&paths::mount(args.path.as_deref())?)?;
    let bar = common::progress(None);
    let mut answer = connection.call::<(ScrubReport, bool)>(&Call::Scrub(args.all));
    while let Ok((so_far, true)) = &answer {
        bar.set_position(so_far.disk_bytes + so_far.store_bytes);
        bar.set_message(format!("{}%", so_far.progress / 10));
        answer = connection.answer(None);
    }
    bar.finish_and_clear();
    let (report, _) = answer?;
    if json {
        let ScrubReport { disk_bytes, store_bytes, healed, damaged, .. } = &report;
        show::json(
            &serde_json::json!({"disk_bytes": disk_bytes, "store_bytes": store_bytes, "healed": healed, "damaged": damaged}),
        )?;
    } else {
        for (before, all) in [("healed: ", &report.healed), ("DAMAGED: ", &report.damaged)] {
            all.iter().try_for_each(|what| show::line(&format!("{before}{what}"), b""))?;
        }
        let verdict =
            if report.damaged.is_empty() { "no damage remains" } else { "damage remains" };
        let [disk, store] = [report.disk_bytes, report.store_bytes].map(show_size);
        show::line(
            &format!(
                "checked {disk} of the disk, and {store} of the store and its remote: {verdict}"
            ),
            b"",
        )?;
    }
    Ok(report.damaged.is_empty())
}
