//! A folder at one moment, with the names that had been deleted by then in their places.

use anyhow::Result;
use axum::response::Response;
use fossil::control::Call;
use fossil::{Depth, FileKind, Found, Matches, Search, Wanted};
use maud::{Markup, html};
use ventistore::text::show_size;

use super::layout::{self, PAGE_ROWS, Section, grouped, icon, icon_of, name, time};
use super::site::{ACTIVE, Request, Site, below, split};
use super::timeline::timeline;

/// The search for one page of the list that `request` asks for.
pub fn search_for(request: &Request, depth: Depth) -> Search {
    let wanted = match request.get("show") {
        "deleted" => Wanted::Deleted,
        "existing" => Wanted::Existing,
        _ => Wanted::All,
    };
    Search {
        pattern: request.get("q").into(),
        path: request.path.clone(),
        depth,
        until: None,
        wanted,
        skip: layout::page_number(request).saturating_mul(PAGE_ROWS),
        limit: Some(PAGE_ROWS),
    }
}

pub fn show_choices(request: &Request, matches: &Matches) -> Markup {
    let label = |word: &str, count: usize| format!("{word} {}", grouped(count));
    layout::choices(
        request,
        "show",
        &[
            ("", label("All", matches.existing + matches.deleted)),
            ("existing", label("Existing", matches.existing)),
            ("deleted", label("Deleted", matches.deleted)),
        ],
    )
}

fn row(site: &Site, found: &Found, depth: Depth) -> Markup {
    let is_dir = found.kind == FileKind::Directory;
    let (dir, last) = split(below(&found.path, ACTIVE).unwrap_or_default());
    let action = |page: &str, key: &str, label: &str| {
        html! {
            a.button.small href=(site.url(page, &found.copy)) data-row-key=(key) tabindex="-1" aria-label=(label) { (icon(site, page)) span { (label) } }
        }
    };
    html! {
        tr.deleted[found.deleted] {
            td.name {
                a href=(site.url(if is_dir { "folder" } else { "file" }, &found.copy)) data-row {
                    (icon_of(site, found.kind))
                    span.label { (name(last)) }
                    @if depth == Depth::Tree && !dir.is_empty() { span.where { "in " (name(dir)) } }
                    @if found.deleted { span.badge.bad { "Deleted" } }
                }
            }
            td.when { @if found.deleted { "Last seen " (time(found.seen)) } @else { (time(found.modified)) } }
            td.size { @if !is_dir { (show_size(found.size)) } }
            td.row-actions {
                @if found.kind == FileKind::File { (action("download", "d", "Download")) }
                @if below(&found.copy, ACTIVE).is_none() { (action("restore", "r", "Restore")) }
            }
        }
    }
}

/// One page of `matches`, or else `nothing`.
pub fn listing(
    site: &Site,
    request: &Request,
    search: &Search,
    matches: &Matches,
    nothing: &str,
) -> Markup {
    let total = match search.wanted {
        Wanted::All => matches.existing + matches.deleted,
        Wanted::Existing => matches.existing,
        Wanted::Deleted => matches.deleted,
    };
    html! {
        (layout::incomplete(site, &matches.failures))
        @if matches.found.is_empty() {
            p.empty { (nothing) }
        } @else {
            table.files {
                thead { tr {
                    th { "Name" } th.when { "Modified" } th.size { "Size" } th.row-actions { span.unseen { "Actions" } }
                } }
                tbody { @for found in &matches.found { (row(site, found, search.depth)) } }
            }
        }
        (layout::pager(request, total))
    }
}

pub fn page(site: &Site, request: &Request) -> Result<Response> {
    let place = site.place(&request.path)?;
    let until = place.moment.as_ref().map(|moment| moment.path.clone());
    let search = Search { until, ..search_for(request, Depth::Names) };
    let matches = site.ask::<Matches>(&Call::Find(search.clone()));
    let is_missing = site
        .on_host(&request.path)
        .symlink_metadata()
        .is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound);
    let is_filtered = !search.pattern.is_empty() || search.wanted != Wanted::All;
    let nothing = if is_filtered { "No name here matches." } else { "This folder is empty." };
    let body = html! {
        div.heading {
            (layout::breadcrumbs(site, &place))
            @if place.moment.is_some() && !is_missing {
                a.button.primary href=(site.url("restore", &request.path)) data-key="r" { (icon(site, "restore")) "Restore this folder" }
            }
        }
        (timeline(site, &place))
        section.card.flush {
            @match &matches {
                Ok(matches) => {
                    div.toolbar {
                        (show_choices(request, matches))
                        form.field role="search" {
                            (icon(site, "filter"))
                            input type="hidden" name="show" value=(request.get("show"));
                            input type="search" name="q" value=(request.get("q")) data-key="f" autocomplete="off"
                                spellcheck="false" placeholder="Filter this folder" aria-label="Filter this folder";
                            kbd aria-hidden="true" { "f" }
                        }
                    }
                    @if is_missing { p.notice.warn { (icon(site, "alert")) span { "The folder itself is gone at this moment." } } }
                    (listing(site, request, &search, matches, nothing))
                }
                Err(_) if is_missing => p.empty { "There is no such folder at this moment." },
                Err(error) => p.notice.bad role="alert" { (icon(site, "alert")) span { (format!("{error:#}")) } },
            }
        }
    };
    let title =
        if place.inside.is_empty() { "Files".into() } else { layout::text(split(&place.inside).1) };
    Ok(layout::page(site, Section::Files, &title, body))
}
