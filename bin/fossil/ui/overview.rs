//! The front page: whether the files are safe, and what takes the space.

use anyhow::Result;
use axum::response::{IntoResponse, Redirect, Response};
use fossil::control::{Call, call};
use fossil::{Breakdown, Clock, SnapListing, Status, SystemClock, Usage};
use maud::{Markup, html};
use ventistore::text::show_size;

use super::chart;
use super::layout::{self, Section, count, icon, name, time};
use super::site::{ACTIVE, Request, Site, below};
use crate::fossil::{paths, safety, show};

/// How many of the largest files are listed.
const LARGEST: usize = 8;

/// A message of the commands, with what it has in backquotes as code.
fn message(text: &str) -> Markup {
    html! { @for (at, part) in text.split('`').enumerate() { @if at % 2 == 1 { code { (part) } } @else { (part) } } }
}

/// Such as `3 hours ago`.
fn ago(time: i64) -> String {
    let secs = SystemClock.now().secs.saturating_sub(time).max(0) as usize;
    match [(86_400, "day"), (3600, "hour"), (60, "minute")].into_iter().find(|unit| secs >= unit.0)
    {
        Some((unit, noun)) => format!("{} ago", count(secs / unit, noun)),
        None => "just now".into(),
    }
}

/// The answer to "am I safe?".
fn verdict(site: &Site, status: &Status) -> Markup {
    let (class, title, details) = match status.last_archive_time {
        _ if !status.attention.is_empty() => (
            "bad",
            "Something needs your attention",
            html! { ul { @for what in &status.attention { li { (message(what)) } } } },
        ),
        _ if status.venti.is_none() => (
            "warn",
            "Your files are on this disk alone",
            html! { p { (message("Snapshots undo mistakes, but are lost with the disk. Mount with `--venti` to have archives too.")) } },
        ),
        None => (
            "warn",
            "Nothing has been archived yet",
            html! { p { (message("Until then, your files are on this disk alone. `fossil snap -a` archives them now.")) } },
        ),
        Some(archived) => match (status.safe_until, &status.second_copy) {
            (Some(safe), Some(copy)) => (
                "good",
                "Your files have a second copy",
                html! { p { (copy.place) " has them as they were " (ago(safe)) ". Later changes are on this machine alone until the next archive is there." } },
            ),
            _ => (
                "warn",
                "Your files are archived, but only on this machine",
                html! { p { "The last archive was finished " (ago(archived)) ". " (message(&safety::summary(status))) "." } },
            ),
        },
    };
    html! {
        section class={ "verdict " (class) } role="status" {
            (icon(site, if class == "good" { "check" } else { "alert" }))
            div { h1 { (title) } (details) }
        }
    }
}

fn tiles(status: &Status, listings: &[SnapListing]) -> Markup {
    let tile = |title: &str, value: String, details: Markup| {
        html! {
            section.card.tile { h2 { (title) } strong { (value) } (details) }
        }
    };
    let note = |text: String| html! { span.muted { (text) } };
    let last = |time: Option<i64>| time.map_or("None yet".into(), ago);
    let snapshots = match status.schedule.snap_every {
        Some(every) => format!("one every {}", show::span(every)),
        None => "taken only on request".into(),
    };
    let archives = match (&status.archiving, status.schedule.archive_at) {
        (Some(now), _) => format!("archiving {} of {}", show_size(now.bytes), show_size(now.total)),
        (None, Some(minute)) => format!("one a day at {:02}:{:02}", minute / 60, minute % 60),
        (None, None) => "made only on request".into(),
    };
    let last_snapshot = listings.iter().rfind(|one| !one.archive).map(|one| one.time);
    html! {
        div.tiles {
            (tile("Last snapshot", last(last_snapshot), note(format!("{} kept, {snapshots}", layout::grouped(status.snapshots)))))
            (tile("Last archive", last(status.last_archive_time), note(format!("{} kept, {archives}", layout::grouped(status.archives)))))
            (tile("Disk", format!("{} free", show_size(status.available)), html! {
                (chart::meter(status.used, status.used + status.available))
                (note(format!("{} used, {} not archived", show_size(status.used), show_size(status.unarchived))))
            }))
            @if let Some(venti) = &status.venti {
                (tile("Archive store", status.store_size.map_or("Size unknown".into(), show_size), note(venti.clone())))
            }
        }
    }
}

fn growth(listings: &[SnapListing]) -> Markup {
    let archives = || listings.iter().filter(|one| one.archive && !one.pending);
    let mut total = 0u64;
    let point = |one: &SnapListing| {
        total = total.saturating_add(one.added?);
        Some((one.time, total))
    };
    let points: Vec<_> = archives().filter_map(point).collect();
    let uncounted = archives().count() - points.len();
    html! {
        section.card {
            h2 { "Space over time" }
            p.muted {
                "What the archives have added, before compression."
                @if uncounted > 0 { " It is not known for " (count(uncounted, "archive")) "." }
            }
            @if points.is_empty() { p.empty { "The next archive starts this chart." } }
            (chart::growth(&points, SystemClock.now().secs))
        }
    }
}

pub fn page(site: &Site, _: &Request) -> Result<Response> {
    // The status and the sizes tell of all users' files.
    if !paths::is_own(&site.mount) {
        return Ok(Redirect::to(&site.url("folder", ACTIVE)).into_response());
    }
    let status: Status = call(&site.mount, &Call::Status)?;
    let listings: Vec<SnapListing> = call(&site.mount, &Call::Snaps)?;
    let body = html! {
        (verdict(site, &status))
        (tiles(&status, &listings))
        div.halves {
            (growth(&listings))
            section.card {
                h2 { "Largest files" }
                p.empty { a href={ (site.base()) "largest" } data-include="Counting…" { "Count what takes the space" } }
            }
        }
        p.muted { (name(site.mount.point.as_os_str().as_encoded_bytes())) " as of " (time(SystemClock.now().secs)) }
    };
    Ok(layout::page(site, Section::Overview, "Overview", body))
}

/// A page of its own, because it walks all of `/active`. The front page includes it once it is ready.
pub fn largest(site: &Site, _: &Request) -> Result<Response> {
    let Usage { mut parts, failures, .. } =
        call(&site.mount, &Call::Usage(ACTIVE.into(), Breakdown::Files(LARGEST)))?;
    parts.retain(|part| part.archived > 0);
    let most = parts.first().map_or(0, |part| part.archived);
    let body = html! {
        section.card {
            h2 { "Largest files" }
            p.muted { "With all their versions in the archives, deleted ones too." }
            (layout::incomplete(site, &failures))
            @if parts.is_empty() { p.empty { "No file has been archived yet." } }
            ol.largest { @for part in &parts { li {
                a href=(site.url("file", &part.path)) data-row {
                    span.path {
                        (name(below(&part.path, ACTIVE).unwrap_or_default()))
                        @if part.now.is_none() { span.badge.bad { "Deleted" } }
                    }
                    (chart::meter(part.archived, most))
                    span.muted { (show_size(part.archived)) }
                }
            } } }
        }
    };
    Ok(layout::page(site, Section::Overview, "Largest files", body))
}
