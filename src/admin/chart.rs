//! Draws the sizes of the queues over the last day, as SVG. The labels are HTML beside the drawing,
//! so they stay legible however it is stretched.

use maud::{Markup, html};

use super::history::{QueuePeaks, STEP, STEPS};

const HEIGHT: u64 = 100;

pub(super) fn render(history: &[QueuePeaks]) -> Markup {
    let highest = history.iter().map(|peak| peak.local.max(peak.outbound)).max().unwrap_or(0);
    let top = round_up(highest);
    let line = |class, value: fn(&QueuePeaks) -> u64| {
        let heights: Vec<_> =
            history.iter().map(|peak| HEIGHT - value(peak) * HEIGHT / top).collect();
        let steps = (STEPS.saturating_sub(heights.len())..).zip(&heights);
        html! {
            polyline class=(class) points=(steps.map(|(x, y)| format!("{x},{y} {},{y} ", x + 1)).collect::<String>()) {}
            // A dot marks the present, since soon after a start the line is too short to see.
            @if let Some(y) = heights.last() { path class={ (class) " now" } d={ "M" (STEPS) " " (y) "h0" } {} }
        }
    };
    html! {
        figure {
            div.plot {
                div.scale { span { (top) } span { (top / 2) } span { "0" } }
                svg viewBox={ "0 0 " (STEPS) " " (HEIGHT) } preserveAspectRatio="none" role="img"
                    aria-label={ "At most " (highest) " parcels waited in one queue during the last day" } {
                    path.grid d={ "M0 0H" (STEPS) "M0 " (HEIGHT / 2) "H" (STEPS) "M0 " (HEIGHT) "H" (STEPS) } {}
                    (line("local", |peak| peak.local))
                    (line("outbound", |peak| peak.outbound))
                }
                div.times { span { "24 h ago" } span { "12 h ago" } span { "now" } }
            }
            figcaption {
                "The most parcels waiting in each " (STEP.as_secs() / 60) " minutes, while the gateway has been running."
            }
        }
    }
}

/// Rounds up to an even number with one significant digit, for the top of the scale.
fn round_up(highest: u64) -> u64 {
    let unit = 10_u64.pow(highest.max(1).ilog10()).max(2);
    highest.max(1).next_multiple_of(unit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_step_is_at_the_right_edge_on_a_round_scale() {
        assert_eq!([0, 1, 3, 10, 11, 250].map(round_up), [2, 2, 4, 10, 20, 300]);
        let chart = render(&[
            QueuePeaks { local: 37, outbound: 0 },
            QueuePeaks { local: 20, outbound: 10 },
        ])
        .into_string();
        assert!(chart.contains(r#"class="local" points="286,8 287,8 287,50 288,50 ""#), "{chart}");
        assert!(
            chart.contains(r#"class="outbound" points="286,100 287,100 287,75 288,75 ""#),
            "{chart}"
        );
    }
}
