//! The pictures on buttons and beside states. Each has words with it, so a screen reader skips them.

use maud::{Markup, html};

/// The outline of an icon, on a square of 24.
#[derive(Clone, Copy)]
pub(super) struct Icon(&'static str);

pub(super) const ADD: Icon = Icon("M12 5v14M5 12h14");
pub(super) const ALERT: Icon = Icon("M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18M12 7.5v5.5M12 16.5v.1");
pub(super) const ATTACH: Icon =
    Icon("M7 9v7a5 5 0 0 0 10 0V6.5a3.3 3.3 0 0 0-6.6 0V16a1.6 1.6 0 0 0 3.2 0V8");
pub(super) const BACK: Icon = Icon("M20 12H4M10 6l-6 6 6 6");
pub(super) const CAMERA: Icon =
    Icon("M3 8h4l2-3h6l2 3h4v11H3zM12 10a3.2 3.2 0 1 0 0 6.4 3.2 3.2 0 0 0 0-6.4");
pub(super) const CLOCK: Icon = Icon("M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18M12 7v5l3.5 2");
pub(super) const CLOSE: Icon = Icon("M6 6l12 12M18 6 6 18");
pub(super) const DELIVERED: Icon = Icon("M2 13l4.5 4.5L16 7M11.5 16.5l1 1L22 7");
pub(super) const DOWNLOAD: Icon = Icon("M12 4v11M7 11l5 5 5-5M5 20h14");
pub(super) const FILE: Icon = Icon("M6 3h8l5 5v13H6zM14 3v5h5");
pub(super) const MORE: Icon = Icon("M6 9l6 6 6-6");
pub(super) const SEARCH: Icon =
    Icon("M10.5 4a6.5 6.5 0 1 0 0 13 6.5 6.5 0 0 0 0-13M15.5 15.5 21 21");
pub(super) const SEND: Icon = Icon("M4 4l17 8-17 8 3-8zM7 12h7");
pub(super) const SENT: Icon = Icon("M5 13l4.5 4.5L19 7");
pub(super) const SETTINGS: Icon = Icon(
    "M4 7h9M19 7h1M4 17h1M11 17h9M16 4a3 3 0 1 0 0 6 3 3 0 0 0 0-6M8 14a3 3 0 1 0 0 6 3 3 0 0 0 0-6",
);

impl maud::Render for Icon {
    fn render(&self) -> Markup {
        // These two point along the line of writing, and are mirrored where that runs to the left.
        let points = [BACK.0, SEND.0].contains(&self.0);
        html! { svg.icon.points[points] viewBox="0 0 24 24" aria-hidden="true" { path d=(self.0) {} } }
    }
}
