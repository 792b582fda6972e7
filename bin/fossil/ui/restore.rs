//! Restoring from the browser: a page that says what would change, and the request that then does it.

use anyhow::{Context, Result};
use axum::response::Response;
use fossil::control::Call;
use fossil::{
    ChangeKind, Destination, Difference, Moment, RestorePreview, RestoreRequest, Restored, Source,
};
use maud::{Markup, html};

use super::content;
use super::layout::{self, Section, date, grouped, icon, kind_of, name, time};
use super::site::{ACTIVE, Place, Request, Site, below, join, split};

/// How many changes the confirmation lists.
const MAX_LISTED: usize = 100;

fn moment_of(place: &Place) -> Result<&Moment> {
    place.moment.as_ref().context("that is the present; choose an earlier version to restore")
}

/// A free path beside the present one, such as `notes (2026-01-31 15.00).txt`.
fn beside(site: &Site, place: &Place, from: &[u8]) -> Result<Vec<u8>> {
    let (dir, last) = split(&place.inside);
    let last = if last.is_empty() { b"Restored" } else { last };
    let is_dir = content::metadata(site, from)?.is_dir();
    let dot = last.iter().rposition(|&byte| byte == b'.').filter(|&at| at > 0 && !is_dir);
    let (stem, extension) = last.split_at(dot.unwrap_or(last.len()));
    let stamp = date(moment_of(place)?.time, "%Y-%m-%d %H.%M");
    let path = |number: u32| {
        let mark =
            if number == 1 { format!(" ({stamp})") } else { format!(" ({stamp}, {number})") };
        let room = 255usize.saturating_sub(mark.len() + extension.len());
        join(
            &join(ACTIVE, dir),
            &[&stem[..stem.len().min(room)], mark.as_bytes(), extension].concat(),
        )
    };
    (1..1000)
        .map(path)
        .find(|path| site.on_host(path).symlink_metadata().is_err())
        .context("no name is free for the copy")
}

fn changes(differences: &[Difference], top: &[u8]) -> Markup {
    let kinds = [
        (ChangeKind::Removed, "bad", "Removed"),
        (ChangeKind::Changed, "warn", "Replaced"),
        (ChangeKind::Added, "good", "Brought back"),
        (ChangeKind::Metadata, "plain", "Metadata only"),
    ];
    let of = |how| differences.iter().filter(move |one| one.how == how);
    // What is lost comes first, so that the end of the list does not hide it.
    let rows = kinds.iter().flat_map(|kind| of(kind.0).map(move |one| (one, kind)));
    html! {
        p.summary { @for (how, class, label) in kinds { @if let count @ 1.. = of(how).count() {
            span class={ "badge " (class) } { (label) ": " (grouped(count)) }
        } } }
        ul.changes tabindex="0" aria-label="Changes" {
            @for (one, (_, class, label)) in rows.take(MAX_LISTED) { li {
                span class={ "badge " (class) } { (label) }
                span { (name(if one.path == b"." { top } else { &one.path })) @if one.is_dir { "/" } }
            } }
            @if differences.len() > MAX_LISTED { li.muted { "and " (grouped(differences.len() - MAX_LISTED)) " more" } }
        }
    }
}

pub fn confirm(site: &Site, request: &Request) -> Result<Response> {
    let path = &request.path;
    let place = site.place(path)?;
    let moment = moment_of(&place)?;
    let asked =
        RestoreRequest { from: Source::Past(path.clone()), to: Destination::Origin, force: false };
    let RestorePreview { obstacle, differences, .. } = site.ask(&Call::PreviewRestore(asked))?;
    let top = if place.inside.is_empty() { b"all files" } else { split(&place.inside).1 };
    let action = |how: &str| format!("{}?how={how}", site.url("restore", path));
    let copy = beside(site, &place, path)?;
    let body = html! {
        section.card.narrow {
            h1 { "Restore " (name(top)) "?" }
            p.muted { "From: " (kind_of(moment)) " of " (time(moment.time)) br; "To: " (site.shown(&place.active())) }
            @if differences.is_empty() {
                p.notice.good { (icon(site, "check")) span { "It is the same now as it was then. There is nothing to restore." } }
            } @else {
                (changes(&differences, top))
                @if obstacle.is_some() {
                    p { strong { "Replace" } " makes these changes. A snapshot is taken first, so you can undo them." }
                    p { strong { "Keep both" } " changes nothing that is there, and adds " code { (name(split(&copy).1)) } "." }
                } @else {
                    p { "Nothing is in its place now, so nothing is replaced." }
                }
            }
            form.actions method="post" {
                a.button href=(site.url("file", path)) data-key="Escape" autofocus[obstacle.is_some()] { "Cancel" }
                @if obstacle.is_none() {
                    button.button.primary formaction=(action("new")) autofocus { "Restore" }
                } @else if !differences.is_empty() {
                    button.button formaction=(action("both")) { "Keep both" }
                    button.button.danger formaction=(action("replace")) { "Replace" }
                }
            }
        }
    };
    Ok(layout::page(site, Section::Files, "Restore", body))
}

pub fn carry_out(site: &Site, request: &Request) -> Result<Response> {
    let place = site.place(&request.path)?;
    let to = match request.get("how") {
        "both" => Destination::Path(beside(site, &place, &request.path)?),
        _ => Destination::Origin,
    };
    let force = request.get("how") == "replace";
    let asked = RestoreRequest { from: Source::Past(request.path.clone()), to, force };
    let Restored { path, snapshot, unarchived, marks_kept, rules_replaced } =
        site.ask(&Call::Restore(asked))?;
    let inside = below(&path, ACTIVE).unwrap_or_default();
    let body = html! {
        section.card.narrow {
            h1 { "Restored" }
            p.notice.good role="status" {
                (icon(site, "check"))
                span { (site.shown(&path)) " is back." }
            }
            @if unarchived > 0 {
                p.notice.warn { (icon(site, "alert")) span { (layout::count(unarchived as usize, "folder")) " came back empty, because archives leave them out. A snapshot may have them." } }
            }
            @for path in &rules_replaced {
                p.notice.warn { (icon(site, "alert")) span { (site.shown(path)) " was replaced or removed. " code { "fossil ignored" } " shows what archives leave out now." } }
            }
            @for path in &marks_kept { p.muted { (site.shown(path)) " stays out of archives." } }
            @if let Some(snapshot) = &snapshot {
                p { "What was there is kept in " a href=(site.url("file", &join(snapshot, inside))) { "a snapshot" } "." }
            }
            div.actions {
                a.button href=(site.url("folder", &join(ACTIVE, split(inside).0))) { "Show its folder" }
                a.button.primary href=(site.url("file", &path)) autofocus { "Open it" }
            }
        }
    };
    Ok(layout::page(site, Section::Files, "Restored", body))
}
