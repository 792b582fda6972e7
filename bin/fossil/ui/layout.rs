//! What all pages share: the frame, and the way that names, times and lists are shown.

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use fossil::{Clock, FileKind, Moment, SystemClock};
use maud::{DOCTYPE, Markup, html};

use super::site::{ACTIVE, Place, Request, Site};

/// How many rows one page of a list has.
pub const PAGE_ROWS: usize = 200;

const KEYS: [(&[&str], &str); 11] = [
    (&["/"], "Search everything"),
    (&["f"], "Filter this folder"),
    (&["j", "k"], "Next or previous row"),
    (&["Enter"], "Open the row"),
    (&["u"], "Up to the folder above"),
    (&["[", "]"], "Earlier or later in time"),
    (&["p", "n"], "Previous or next page"),
    (&["r"], "Restore, after a confirmation"),
    (&["d"], "Download"),
    (&["o", "b"], "Overview, or browse the files"),
    (&["?"], "This list"),
];

/// The part of the site that a page is in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Section<'a> {
    Overview,
    Files,
    /// With the text that was searched for.
    Search(&'a str),
}

/// `bytes` as text that shows all of them. Characters that reorder text or take no room are spelled out.
pub fn text(bytes: &[u8]) -> String {
    let is_hidden = |c| matches!(c, '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{feff}');
    let spell = |c: char| if is_hidden(c) { c.escape_unicode().to_string() } else { c.to_string() };
    vacfs::text::escape(bytes).chars().map(spell).collect()
}

pub fn name(bytes: &[u8]) -> Markup {
    html! { bdi { (text(bytes)) } }
}

pub fn date(secs: i64, format: &str) -> String {
    SystemClock.local(secs).format(format).to_string()
}

pub fn time(secs: i64) -> String {
    date(secs, "%-d %b %Y, %H:%M")
}

/// Such as `1,234 files`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{} {noun}{}", grouped(number), if number == 1 { "" } else { "s" })
}

pub fn grouped(number: usize) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

/// Such as `Snapshot “before-upgrade”`.
pub fn kind_of(moment: &Moment) -> String {
    let kind = if moment.archive { "Archive" } else { "Snapshot" };
    moment.name.as_ref().map_or(kind.into(), |name| format!("{kind} “{}”", text(name)))
}

pub fn icon(site: &Site, name: &str) -> Markup {
    html! { svg class={ "icon " (name) } aria-hidden="true" { use href={ (site.base()) "icons.svg#" (name) } {} } }
}

pub fn icon_of(site: &Site, kind: FileKind) -> Markup {
    icon(
        site,
        match kind {
            FileKind::Directory => "folder",
            FileKind::Symlink => "link",
            FileKind::File | FileKind::Special => "file",
        },
    )
}

/// The folders down to `place`, each as a link to the same moment.
pub fn breadcrumbs(site: &Site, place: &Place) -> Markup {
    let inside = &place.inside;
    let ends = (0..inside.len()).filter(|&at| inside[at] == b'/');
    let above: Vec<_> = [0].into_iter().filter(|_| !inside.is_empty()).chain(ends).collect();
    let label = |path: &[u8]| match path {
        [] => html! { "All files" },
        _ => name(super::site::split(path).1),
    };
    html! {
        nav.crumbs aria-label="Folders above" {
            @for &end in &above {
                a href=(site.url("folder", &place.path_of(&inside[..end])))
                    data-key=[(Some(&end) == above.last()).then_some("u")] { (label(&inside[..end])) }
                span.slash aria-hidden="true" { "/" }
            }
            h1 { (label(inside)) }
        }
    }
}

/// The page of a list that is asked for, counted from 0.
pub fn page_number(request: &Request) -> usize {
    request.get("page").parse::<u32>().map_or(0, |page| page.saturating_sub(1) as usize)
}

pub fn pager(request: &Request, total: usize) -> Markup {
    let page = page_number(request);
    let last = total.saturating_sub(1) / PAGE_ROWS;
    let link = |label: &str, key: Option<&str>, to: usize| {
        html! {
            @if to == page {
                span.button aria-disabled="true" { (label) }
            } @else {
                a.button href=(request.with("page", &(to + 1).to_string())) data-key=[key] { (label) }
            }
        }
    };
    html! {
        @if last > 0 || page > 0 {
            nav.pager aria-label="Pages" {
                span.muted { "Page " (grouped(page + 1)) " of " (grouped(last + 1)) }
                (link("First", None, 0))
                (link("Previous", Some("p"), page.saturating_sub(1).min(last)))
                (link("Next", Some("n"), last.min(page + 1)))
                (link("Last", None, last))
            }
        }
    }
}

/// Links that each set `key` in the query. A choice is its value and its label.
pub fn choices(request: &Request, key: &str, all: &[(&str, String)]) -> Markup {
    html! {
        nav.choices {
            @for (value, label) in all {
                a href=(request.with(key, value)) aria-current=[(request.get(key) == *value).then_some("true")] { (label) }
            }
        }
    }
}

/// Says what a listing could not include.
pub fn incomplete(site: &Site, failures: &[String]) -> Markup {
    html! {
        @if let Some(first) = failures.first() {
            p.notice.warn role="alert" {
                (icon(site, "alert"))
                span {
                    "Some of the past could not be read, so this list may be incomplete: " (first)
                    @if failures.len() > 1 { " (and " (grouped(failures.len() - 1)) " more)" }
                }
            }
        }
    }
}

fn header(site: &Site, section: Section) -> Markup {
    let current = |wanted| (section == wanted).then_some("page");
    let searched = if let Section::Search(text) = section { text } else { "" };
    html! {
        header.bar {
            a.brand href=(site.base()) { img src={ (site.base()) "logo.svg" } alt="" width="26" height="26"; "fossil" }
            nav.sections aria-label="Sections" {
                a href=(site.base()) data-key="o" aria-current=[current(Section::Overview)] { "Overview" }
                a href=(site.url("folder", ACTIVE)) data-key="b" aria-current=[current(Section::Files)] { "Files" }
            }
            form.field role="search" action=(site.url("search", ACTIVE)) {
                (icon(site, "search"))
                input type="search" name="q" value=(searched) data-key="/" autocomplete="off" spellcheck="false"
                    placeholder="Search the present and the past" aria-label="Search the present and the past";
                kbd aria-hidden="true" { "/" }
            }
            button.button.square type="button" popovertarget="keys" data-key="?" aria-label="Keyboard shortcuts" { "?" }
        }
        aside id="keys" popover aria-label="Keyboard shortcuts" {
            h2 { "Keyboard shortcuts" }
            dl { @for (keys, what) in KEYS { dt { @for key in keys { kbd { (key) } } } dd { (what) } } }
        }
    }
}

pub fn page(site: &Site, section: Section, title: &str, body: Markup) -> Response {
    let base = site.base();
    let whole = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="color-scheme" content="light dark";
                title { (title) " · fossil" }
                link rel="stylesheet" href={ (base) "style.css" };
                link rel="icon" href={ (base) "logo.svg" };
                script defer src={ (base) "keys.js" } {}
            }
            body {
                a.skip href="#main" { "Skip to the content" }
                (header(site, section))
                main id="main" { (body) }
            }
        }
    };
    Html(whole.into_string()).into_response()
}

pub fn failure(site: &Site, error: &anyhow::Error) -> Response {
    let body = html! {
        section.card.narrow {
            h1 { "That did not work" }
            p.notice.bad role="alert" { (icon(site, "alert")) span { (format!("{error:#}")) } }
            p { a.button href=(site.url("folder", ACTIVE)) { "Back to the files" } }
        }
    };
    (StatusCode::UNPROCESSABLE_ENTITY, page(site, Section::Files, "That did not work", body))
        .into_response()
}
