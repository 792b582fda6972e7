//! The timeline above a folder: one step for each snapshot and archive, and a last one for the present.

use std::collections::HashSet;

use fossil::FileVersion;
use fossil::control::Call;
use maud::{Markup, html};

use super::layout::{date, icon, kind_of, time};
use super::site::{Place, Site};

/// How many dates are written under it.
const LABELS: usize = 5;

struct Step {
    url: String,
    /// `None` for the present.
    time: Option<i64>,
    kind: String,
    /// Whether the folder is in a state that no earlier step has.
    is_change: bool,
}

impl Step {
    fn title(&self) -> String {
        self.time.map_or("Now".into(), time)
    }
}

/// The steps, oldest first, and the position of `place` among them.
fn steps(site: &Site, place: &Place) -> (Vec<Step>, usize) {
    // Without the marks of change, the timeline still works.
    let versions = site.ask::<(Vec<FileVersion>, Vec<String>)>(&Call::History(place.active()));
    let changes: HashSet<_> =
        versions.into_iter().flat_map(|found| found.0).map(|one| one.path).collect();
    let step = |path: Vec<u8>, time, kind| Step {
        url: site.url("folder", &path),
        time,
        kind,
        is_change: changes.contains(&path),
    };
    let mut steps = Vec::new();
    let mut position = None;
    for moment in &place.moments {
        let Some(path) = moment.path_of(&place.inside) else { continue };
        if place.moment.as_ref() == Some(moment) {
            position = Some(steps.len());
        }
        steps.push(step(path, Some(moment.time), kind_of(moment)));
    }
    let position = position.unwrap_or(steps.len());
    steps.push(step(place.active(), None, "Your files as they are".into()));
    (steps, position)
}

pub fn timeline(site: &Site, place: &Place) -> Markup {
    let (steps, position) = steps(site, place);
    let last = steps.len() - 1;
    let x = |at: usize| format!("{:.3}%", 100.0 * at as f64 / last.max(1) as f64);
    let arrow = |to: Option<&Step>, key: &str, label: &str, image: &str| {
        html! {
            @match to {
                Some(step) => a.button.square href=(step.url) data-key=(key) aria-label=(label) title=(label) { (icon(site, image)) },
                None => span.button.square aria-disabled="true" { (icon(site, image)) },
            }
        }
    };
    let mut labelled: Vec<usize> = (0..LABELS).map(|number| number * last / (LABELS - 1)).collect();
    labelled.dedup();
    let is_one_day = steps[0]
        .time
        .zip(steps[last.saturating_sub(1)].time)
        .is_some_and(|(first, end)| end - first < 86_400);
    let label = |step: &Step| {
        step.time.map_or("Now".into(), |secs| {
            date(secs, if is_one_day { "%a %H:%M" } else { "%-d %b %Y" })
        })
    };
    html! {
        section.card.timeline.past[position < last] aria-label="Timeline" {
            div.moment {
                strong id="moment-title" { (steps[position].title()) }
                span.muted id="moment-kind" { (steps[position].kind) }
            }
            @if last == 0 {
                p.muted { "There is no snapshot of this folder yet. " code { "fossil snap" } " takes one." }
            } @else {
                div.track {
                    svg aria-hidden="true" {
                        @for (at, step) in steps.iter().enumerate() {
                            line.change[step.is_change] x1=(x(at)) x2=(x(at)) y1=(if step.is_change { 2 } else { 10 }) y2="16" {}
                        }
                        @for at in labelled {
                            text.middle[at > 0 && at < last] x=(x(at)) y="52"
                                text-anchor=(if at == 0 { "start" } else if at == last { "end" } else { "middle" }) { (label(&steps[at])) }
                        }
                    }
                    input id="when" type="range" min="0" max=(last) value=(position) autocomplete="off"
                        aria-label="Moment" aria-valuetext=(steps[position].title());
                    datalist id="steps" {
                        @for step in &steps { option data-url=(step.url) data-title=(step.title()) data-kind=(step.kind) {} }
                    }
                }
                div.actions {
                    (arrow(position.checked_sub(1).map(|at| &steps[at]), "[", "Earlier", "earlier"))
                    (arrow(steps.get(position + 1), "]", "Later", "later"))
                    @if position < last { a.button href=(steps[last].url) { "Now" } } @else { span.button aria-disabled="true" { "Now" } }
                }
            }
        }
    }
}
