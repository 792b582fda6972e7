//! Charts, drawn as SVG on the server.

use maud::{Markup, html};
use ventistore::text::show_size;

use super::layout::{date, time};

const WIDTH: f64 = 510.0;
const HEIGHT: f64 = 230.0;
/// The room for the labels of the two axes, and above the highest line.
const LEFT: f64 = 66.0;
const BOTTOM: f64 = 24.0;
const TOP: f64 = 8.0;
const MAX_GRID_LINES: u64 = 5;

/// A bar that is `part` of `whole` long.
pub fn meter(part: u64, whole: u64) -> Markup {
    let percent = 100.0 * part.min(whole) as f64 / whole.max(1) as f64;
    html! { svg.meter aria-hidden="true" { rect width=(format!("{percent:.1}%")) height="100%" rx="3" {} } }
}

/// A size that steps up at each of `points`, which are times and bytes in the order of time, and lasts until `end`.
pub fn growth(points: &[(i64, u64)], end: i64) -> Markup {
    let (Some(&(start, _)), Some(&(last, most))) = (points.first(), points.last()) else {
        return html! {};
    };
    let end = end.max(last.saturating_add(1));
    let step = most.div_ceil(MAX_GRID_LINES).checked_next_power_of_two().unwrap_or(u64::MAX);
    let grid_lines = most.div_ceil(step).max(1);
    let x = |time: i64| {
        LEFT + (WIDTH - LEFT) * time.abs_diff(start) as f64 / end.abs_diff(start) as f64
    };
    let y = |bytes: u64| {
        HEIGHT - BOTTOM - (HEIGHT - BOTTOM - TOP) * bytes as f64 / (step as f64 * grid_lines as f64)
    };
    let steps: String =
        points.iter().map(|&(time, bytes)| format!("H{:.1}V{:.1}", x(time), y(bytes))).collect();
    let curve = format!("M{LEFT},{:.1}{steps}H{WIDTH}", y(points[0].1));
    let format = if end.abs_diff(start) < 2 * 86_400 { "%a %H:%M" } else { "%-d %b %Y" };
    let label =
        format!("From {} to {} since {}", show_size(points[0].1), show_size(most), time(start));
    html! {
        svg.chart viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } role="img" aria-label=(label) {
            @for bytes in (0..=grid_lines).map(|line| line.saturating_mul(step)) {
                line.grid x1=(LEFT) x2=(WIDTH) y1=(y(bytes)) y2=(y(bytes)) {}
                text x=(LEFT - 8.0) y=(y(bytes) + 4.0) text-anchor="end" { (show_size(bytes).replace(".0", "")) }
            }
            @for (secs, anchor) in [(start, "start"), (start.midpoint(end), "middle"), (end, "end")] {
                text x=(x(secs)) y=(HEIGHT - 4.0) text-anchor=(anchor) { (date(secs, format)) }
            }
            path.area d={ (curve) "V" (y(0)) "H" (LEFT) "Z" } {}
            path.curve d=(curve) {}
            @for (at, &(secs, bytes)) in points.iter().enumerate() {
                @let width = x(points.get(at + 1).map_or(end, |next| next.0)) - x(secs);
                rect.probe x=(format!("{:.1}", x(secs))) y=(TOP) width=(format!("{width:.1}")) height=(y(0) - TOP) {
                    title { (time(secs)) ": " (show_size(bytes)) }
                }
            }
        }
    }
}
