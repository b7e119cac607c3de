//! The bar at the top of every page, which says whether messages can leave the home, and if not, what
//! the household has to do.

use std::sync::Arc;
use std::time::Duration;

use maud::{Markup, html};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::layout::{TimeForm, time};
use super::visit::SignedIn;
use super::{Result, icons};
use crate::clock::Timestamp;
use crate::control::ControlServer;
use crate::control::operations::GetStatus;
use crate::gateway::{NeighbourState, Status, UpstreamState, Warning};
use crate::store::CarriedTotals;

/// All the open pages share one reading of the status for this long.
const FRESH: Duration = Duration::from_secs(1);

pub(super) struct WayOut {
    control: Arc<ControlServer>,
    latest: Mutex<Option<(Instant, Situation)>>,
}

/// What the household needs to know of the gateway's status.
#[derive(Clone, Debug, PartialEq)]
struct Situation {
    link: Link,
    last_courier: Option<Timestamp>,
    /// When the home's pairing ends, if a courier has to renew it.
    courier_needed_by: Option<Timestamp>,
    /// The key of what to say about a fault of the router.
    trouble: Option<&'static str>,
    /// Each neighbour's name, and whether it is connected.
    neighbours: Vec<(String, bool)>,
    carrying: Option<CarriedTotals>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Link {
    Online,
    Offline(Option<Timestamp>),
    /// The pairing has run out, and must be made again by stick or over the Internet.
    Expired,
    /// There is no Internet gateway, or no pairing with it yet.
    HomeOnly,
}

impl Situation {
    fn of(status: &Status) -> Self {
        let link = match status.upstream.state {
            UpstreamState::Connected => Link::Online,
            UpstreamState::Offline => Link::Offline(status.upstream.offline_since),
            UpstreamState::None | UpstreamState::Unpaired => Link::HomeOnly,
        };
        let mut situation = Self {
            link,
            last_courier: status.last_courier_sync,
            courier_needed_by: None,
            trouble: None,
            neighbours: (status.neighbours.iter())
                .map(|it| (it.name.clone(), it.state == NeighbourState::Connected))
                .collect(),
            carrying: status.carrying,
        };
        // The most urgent warnings come first.
        for warning in status.warnings.iter().rev() {
            match warning {
                Warning::PairingEnding { end, .. } => situation.courier_needed_by = Some(*end),
                Warning::PairingExpired { .. } => situation.link = Link::Expired,
                Warning::ClockBehind { .. }
                | Warning::ClockDoubted { .. }
                | Warning::ClockBeforeCargo { .. }
                | Warning::ClockDisputed { .. } => situation.trouble = Some("way-clock"),
                Warning::DiskFull => situation.trouble = Some("way-full"),
                Warning::OfEndpoint(text) if text.kind == "messages_full" => {
                    situation.trouble = Some("way-full")
                }
                Warning::OfEndpoint(text) if text.kind == "messages_fail" => {
                    situation.trouble = Some("way-trouble")
                }
                Warning::UpstreamFails { .. }
                | Warning::UpstreamRefuses { .. }
                | Warning::UpstreamKeyChanged { .. }
                | Warning::UpstreamIdDiffers { .. }
                | Warning::NeighbourFails { .. } => {
                    situation.trouble = Some("way-trouble");
                }
                _ if warning.is_outage() => situation.trouble = Some("way-trouble"),
                _ => {}
            }
        }
        situation
    }
}

impl WayOut {
    pub fn new(control: Arc<ControlServer>) -> Self {
        Self { control, latest: Mutex::default() }
    }

    async fn situation(&self) -> Situation {
        let mut latest = self.latest.lock().await;
        if let Some((_, situation)) = latest.as_ref().filter(|(at, _)| at.elapsed() < FRESH) {
            return situation.clone();
        }
        let unknown = Situation {
            link: Link::Offline(None),
            last_courier: None,
            courier_needed_by: None,
            trouble: Some("way-trouble"),
            neighbours: Vec::new(),
            carrying: None,
        };
        let situation = self
            .control
            .perform(GetStatus)
            .await
            .map_or(unknown, |report| Situation::of(&report.status));
        latest.insert((Instant::now(), situation)).1.clone()
    }

    pub async fn bar(&self, SignedIn { web, words, access, .. }: &SignedIn<'_>) -> Result<Markup> {
        let Situation { link, last_courier, courier_needed_by, trouble, neighbours, carrying } =
            self.situation().await;
        let connected = neighbours.iter().filter(|(_, is_connected)| *is_connected).count() as u64;
        let waiting = web.endpoint.count_waiting(access).await?;
        let (tone, headline, explanation) = match link {
            Link::Online => ("good", html! { (words.get("way-online")) }, "way-online-more"),
            Link::Offline(Some(since)) => (
                "calm",
                words.around("way-offline-since", &time(since, TimeForm::Full)),
                "way-offline-more",
            ),
            Link::Offline(None) => {
                ("calm", html! { (words.get("way-offline")) }, "way-offline-more")
            }
            Link::Expired => ("urgent", html! { (words.get("way-expired")) }, "way-expired-more"),
            Link::HomeOnly if !neighbours.is_empty() => {
                ("calm", html! { (words.get("way-street-only")) }, "way-street-only-more")
            }
            Link::HomeOnly => {
                ("calm", html! { (words.get("way-home-only")) }, "way-home-only-more")
            }
        };
        let courier = match last_courier {
            Some(at) => words.around("way-last-courier", &time(at, TimeForm::Full)),
            None => html! { (words.get("way-no-courier")) },
        };
        let is_cut_off = matches!(link, Link::Offline(_));
        let tone = if trouble.is_some() || courier_needed_by.is_some() { "urgent" } else { tone };
        Ok(html! {
            details class={ "way " (tone) } {
                summary {
                    span.dot {}
                    span.lines {
                        b { (headline) }
                        @if waiting > 0 { span { (words.counting("way-waiting", waiting)) } }
                        @if connected > 0 && link != Link::Online { span { (words.counting("way-neighbours", connected)) } }
                        @if is_cut_off { span { (courier) } }
                        @if let Some(end) = courier_needed_by { b { (words.around("way-send-courier", &time(end, TimeForm::Day))) } }
                        @if let Some(key) = trouble { b { (words.get(key)) } }
                    }
                    (icons::MORE)
                }
                p { (words.get(explanation)) }
                @if waiting == 0 { p { (words.get("way-nothing-waiting")) } }
                @if !is_cut_off && link != Link::HomeOnly { p { (courier) } }
                @for (name, is_connected) in &neighbours {
                    p { (words.naming(if *is_connected { "way-neighbour-connected" } else { "way-neighbour-away" }, name)) }
                }
                @match carrying {
                    Some(CarriedTotals { bytes: 0, .. }) => p { (words.get("way-carrying-nothing")) },
                    Some(CarriedTotals { bytes, .. }) => p { (words.naming("way-carrying", &words.size(bytes))) },
                    None => {},
                }
            }
        })
    }
}
