//! One file: its versions, and a preview of one of them or its differences from another.

use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use axum::response::{IntoResponse, Redirect, Response};
use fossil::FileVersion;
use fossil::control::Call;
use maud::{Markup, html};
use ventistore::text::show_size;

use super::content::{self, Content};
use super::layout::{self, Section, count, date, icon, name, time};
use super::site::{ACTIVE, Place, Request, Site, below, split};
use crate::fossil::lines::{self, Side};

const MAX_PREVIEW: u64 = 256 << 10;
const MAX_COMPARED: u64 = 4 << 20;
/// The most lines that one page shows.
const MAX_LINES: usize = 4000;

fn line_text(line: &[u8]) -> String {
    String::from_utf8_lossy(line).trim_end_matches(['\n', '\r']).into()
}

fn picture(site: &Site, path: &[u8], caption: &str) -> Markup {
    html! { figure { img src=(site.url("image", path)) alt=(caption); figcaption.muted { (caption) } } }
}

fn preview(site: &Site, path: &[u8]) -> Result<Markup> {
    Ok(html! {
        @match content::read(site, path, MAX_PREVIEW)? {
            Content::Text { start, .. } if start.is_empty() => p.empty { "The file is empty." },
            Content::Text { start, is_whole } => {
                @let all: Vec<_> = start.split_inclusive(|&byte| byte == b'\n').collect();
                table.code { @for (at, line) in all.iter().take(MAX_LINES).enumerate() {
                    tr { td.number { (at + 1) } td { (line_text(line)) } }
                } }
                @if !is_whole || all.len() > MAX_LINES { p.empty { "This is only the start. Download the file to see all of it." } }
            }
            Content::Image => div.pictures { (picture(site, path, "This version")) },
            Content::Binary => p.empty { "There is no preview of this kind of file. Download it to open it." },
            Content::Symlink(target) => p.empty { "A symbolic link to " code { (name(&target)) } },
            Content::Directory => p.empty { "This version is " a href=(site.url("folder", path)) { "a folder" } "." },
            Content::Special => p.empty { "A pipe, a socket or a device. It has no content." },
        }
    })
}

fn text_differences(old: &[u8], new: &[u8]) -> Markup {
    let hunks = lines::hunks(old, new);
    let mut rows = Vec::new();
    for hunk in &hunks {
        if hunk.old.start > 0 {
            rows.push(html! { tr.gap { td colspan="4" { "⋯" } } });
        }
        let mut numbers = [hunk.old.start, hunk.new.start];
        for &(side, line) in hunk.lines.iter().take(MAX_LINES.saturating_sub(rows.len())) {
            let mut number = |at: usize, other: Side| {
                (side != other).then(|| {
                    numbers[at] += 1;
                    numbers[at]
                })
            };
            let shown = [number(0, Side::New), number(1, Side::Old)];
            rows.push(html! {
                tr.removed[side == Side::Old].added[side == Side::New] {
                    @for number in shown { td.number { @if let Some(number) = number { (number) } } }
                    td.sign { @match side { Side::Old => "−", Side::New => "+", Side::Both => "" } }
                    td { (line_text(line)) }
                }
            });
        }
        if rows.len() >= MAX_LINES {
            break;
        }
    }
    let total =
        |wanted| hunks.iter().flat_map(|hunk| &hunk.lines).filter(|line| line.0 == wanted).count();
    html! {
        @if hunks.is_empty() {
            p.empty { "The two have the same content." }
        } @else {
            p.summary {
                span.badge.good { (count(total(Side::New), "line")) " added" }
                span.badge.bad { (count(total(Side::Old), "line")) " removed" }
            }
            table.code { @for row in &rows { (row) } }
            @if rows.len() >= MAX_LINES { p.empty { "This is only the start. " code { "fossil diff -p" } " prints all." } }
        }
    }
}

fn differences(site: &Site, old: &[u8], new: &[u8]) -> Result<Markup> {
    Ok(match [content::read(site, old, MAX_COMPARED)?, content::read(site, new, MAX_COMPARED)?] {
        [
            Content::Text { start: old, is_whole: true },
            Content::Text { start: new, is_whole: true },
        ]
        | [Content::Symlink(old), Content::Symlink(new)] => text_differences(&old, &new),
        [Content::Text { .. }, Content::Text { .. }] => html! {
            p.empty { "The file is too large to compare here. Try " code { "fossil diff -p" } "." }
        },
        [Content::Image, Content::Image] => html! {
            div.pictures { (picture(site, old, "Before")) (picture(site, new, "After")) }
        },
        _ => {
            html! { p.empty { "Only text and images can be compared. Download the two versions." } }
        }
    })
}

/// The position in `versions` of the one at `path`. A version is listed where it was first seen, and `path` may
/// be a later copy.
fn position(
    versions: &[FileVersion],
    place: &Place,
    path: &[u8],
    about: &std::fs::Metadata,
) -> Option<usize> {
    let is_earlier =
        |one: &FileVersion| place.moment.as_ref().is_none_or(|moment| one.time <= moment.time);
    let last = |test: &dyn Fn(&FileVersion) -> bool| versions.iter().rposition(test);
    last(&|one| one.path == path || place.moment.is_none() && one.current)
        .or_else(|| {
            last(&|one| is_earlier(one) && (one.size, one.modified) == (about.len(), about.mtime()))
        })
        .or_else(|| last(&|one| is_earlier(one) && one.size == about.len()))
}

fn version_list(
    site: &Site,
    request: &Request,
    versions: &[FileVersion],
    chosen: Option<usize>,
) -> Markup {
    let key = |at: usize| match chosen {
        Some(chosen) if at + 1 == chosen => Some("["),
        Some(chosen) if at == chosen + 1 => Some("]"),
        _ => None,
    };
    html! {
        nav.card.flush.versions aria-label="Versions" {
            h2 { (count(versions.len(), "version")) }
            ol { @for (at, one) in versions.iter().enumerate().rev() { li {
                a href={ (site.url("file", &one.path)) (request.with("page", "")) } data-row data-key=[key(at)]
                    aria-current=[(chosen == Some(at)).then_some("true")] {
                    strong { (date(one.modified, "%-d %b %Y, %H:%M:%S")) }
                    span.muted {
                        @if one.is_dir { "A folder" } @else { (show_size(one.size)) }
                        @if below(&one.path, ACTIVE).is_some() { " · in no snapshot yet" }
                    }
                    @if one.current { span.badge.good { "Current" } }
                }
            } } }
        }
    }
}

pub fn page(site: &Site, request: &Request) -> Result<Response> {
    let path = &request.path;
    let place = site.place(path)?;
    let (versions, failures): (Vec<FileVersion>, Vec<String>) =
        site.ask(&Call::History(path.clone()))?;
    let about = match (content::metadata(site, path), versions.last()) {
        (Err(_), Some(last)) if place.moment.is_none() && last.path != *path => {
            let page = if last.is_dir { "folder" } else { "file" };
            return Ok(Redirect::to(&site.url(page, &last.path)).into_response());
        }
        (about, _) => about?,
    };
    if about.is_dir() {
        return Ok(Redirect::to(&site.url("folder", path)).into_response());
    }
    let chosen = position(&versions, &place, path, &about);
    let previous = chosen.and_then(|at| versions.get(at.checked_sub(1)?));
    let exists = versions.iter().any(|one| one.current);
    let is_past = place.moment.is_some();
    let shown = match (request.get("view"), previous) {
        ("previous", Some(previous)) => differences(site, &previous.path, path),
        ("previous", None) => Ok(html! { p.empty { "This is the first version." } }),
        ("now", _) if exists => differences(site, path, &place.active()),
        _ => preview(site, path),
    };
    let mut views =
        vec![("", "Preview".to_string()), ("previous", "What this version changed".into())];
    views.extend(exists.then(|| ("now", "What changed since".into())));
    let body = html! {
        div.heading {
            (layout::breadcrumbs(site, &place))
            @if !exists && failures.is_empty() { span.badge.bad { "Deleted" } }
            div.actions {
                @if about.is_file() { a.button href=(site.url("download", path)) data-key="d" { (icon(site, "download")) "Download" } }
                @if is_past { a.button.primary href=(site.url("restore", path)) data-key="r" { (icon(site, "restore")) "Restore this version" } }
            }
        }
        (layout::incomplete(site, &failures))
        div.columns {
            (version_list(site, request, &versions, chosen))
            section.card.flush {
                div.toolbar {
                    (layout::choices(request, "view", &views))
                    span.muted { @match &place.moment {
                        Some(moment) => { (layout::kind_of(moment)) " of " (time(moment.time)) }
                        None => "As it is now",
                    } }
                }
                @match shown {
                    Ok(shown) => (shown),
                    Err(error) => p.notice.bad role="alert" { (icon(site, "alert")) span { (format!("{error:#}")) } },
                }
            }
        }
    };
    Ok(layout::page(site, Section::Files, &layout::text(split(path).1), body))
}
