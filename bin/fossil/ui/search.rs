//! The results of a search by name, over the present and all of the past.

use anyhow::Result;
use axum::response::{IntoResponse, Redirect, Response};
use fossil::control::Call;
use fossil::{Depth, Matches};
use maud::html;

use super::folder::{listing, search_for, show_choices};
use super::layout::{self, Section};
use super::site::{Request, Site};

pub fn page(site: &Site, request: &Request) -> Result<Response> {
    let pattern = request.get("q");
    if pattern.is_empty() {
        return Ok(Redirect::to(&site.url("folder", &request.path)).into_response());
    }
    let search = search_for(request, Depth::Tree);
    let matches: Matches = site.ask(&Call::Find(search.clone()))?;
    let nothing = "No name matches. Try a part of the name, or a pattern such as *.pdf.";
    let body = html! {
        div.heading { h1 { "Names that match “" (layout::name(pattern.as_bytes())) "”" } }
        section.card.flush {
            div.toolbar { (show_choices(request, &matches)) span.muted { "In the present and in every snapshot and archive" } }
            (listing(site, request, &search, &matches, nothing))
        }
    };
    Ok(layout::page(site, Section::Search(pattern), "Search", body))
}
