//! Renders the status page. The template escapes every value, so no text from a node can become
//! markup.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::chart;
use super::history::QueuePeaks;
use crate::clock::Timestamp;
use crate::control::StatusReport;
use crate::control::format::{self, Headline};
use crate::gateway::Activity;
use crate::store::{ListedNode, QueueSize};

pub(super) const NODES_SHOWN: usize = 20;

pub(super) struct StatusPage<'a> {
    pub report: &'a StatusReport,
    /// The first nodes, or `None` if the list cannot be read.
    pub nodes: Option<&'a [ListedNode]>,
    pub activity: &'a Activity,
    pub history: &'a [QueuePeaks],
    pub now: Timestamp,
}

impl StatusPage<'_> {
    pub fn render(&self) -> Markup {
        let headline = Headline::of(self.report, self.now);
        let (verdict, css_class) = match headline {
            Headline::AllIsWell => ("All is well", "good"),
            Headline::Offline(_) => ("Offline", "calm"),
            Headline::NeedsAttention(_) => ("Needs attention", "bad"),
        };
        html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    meta http-equiv="refresh" content="60";
                    link rel="icon" href="data:,";
                    title { (verdict) " · awalad" }
                    style { (PreEscaped(include_str!("page.css"))) }
                }
                body {
                    header.(css_class) {
                        p.quiet { "Awala gateway" }
                        h1 { (verdict) }
                        @match &headline {
                            Headline::AllIsWell => {},
                            Headline::Offline(since) => p { (since) },
                            Headline::NeedsAttention(warnings) => @for warning in warnings {
                                p { strong { (warning.problem) } " " (warning.advice) }
                            },
                        }
                    }
                    main { (self.queues()) (self.identity()) (self.links()) (self.street()) (self.nodes()) (self.refusals()) }
                    footer.quiet { "awalad " (env!("CARGO_PKG_VERSION")) ", as of " (self.now) }
                }
            }
        }
    }

    fn queues(&self) -> Markup {
        let queues = self.report.status.queues;
        html! {
            section.wide {
                h2 { "Queues" }
                dl.pair {
                    div { dt { i.key.local {} (format::local_queue_label(&self.report.status)) } dd { (format::queue_size(queues.local)) } }
                    div { dt { i.key.outbound {} (format::outbound_queue_label(&self.report.status)) } dd { (format::queue_size(queues.outbound)) } }
                }
                (chart::render(self.history))
                @if let Some(status) = self.report.messenger {
                    dl { dt { "Messages" } dd { (format::accounts(status)) } }
                }
            }
        }
    }

    fn identity(&self) -> Markup {
        let status = &self.report.status;
        html! {
            section {
                h2 { "Identity" }
                dl {
                    dt { "Id" }
                    dd { code { (status.id) } }
                    dt { "Certificate" }
                    @if let Some(period) = status.certificate {
                        @let left = period.not_after.since(self.now);
                        dd {
                            meter max=(period.length().as_secs()) value=(left.as_secs()) aria-label="Time left" {}
                            (format::duration(left)) " left. It is replaced in " (format::duration(self.report.status.role.renewal_time(period).since(self.now))) "."
                        }
                    } @else {
                        dd { "None yet." }
                    }
                }
            }
        }
    }

    fn links(&self) -> Markup {
        html! {
            section {
                h2 { "Links" }
                dl {
                    dt { "Listening on" }
                    @for url in &self.report.listen { dd { code { (url) } } }
                    dt { "Open now" }
                    dd { (format::count(self.report.status.collections as u64, "collection")) }
                    @for line in format::connectivity(self.report, self.now) {
                        dt { (line.label) }
                        dd { (line.value) }
                    }
                }
            }
        }
    }

    fn street(&self) -> Markup {
        let lines = format::street(&self.report.status, self.now);
        html! {
            @if !lines.is_empty() {
                section {
                    h2 { "Neighbourhood" }
                    dl {
                        @for line in lines {
                            @if !line.label.is_empty() { dt { (line.label) } }
                            dd dir="auto" { (line.value) }
                        }
                    }
                }
            }
        }
    }

    fn nodes(&self) -> Markup {
        html! {
            section {
                h2 { "Nodes" }
                p { (self.report.status.nodes) " registered." }
                ul {
                    @for node in self.nodes.unwrap_or_default().iter().take(NODES_SHOWN) {
                        li {
                            code { (node.id) }
                            @match node.expires_at.filter(|_| !node.revoked) {
                                Some(end) => p.quiet { "Registered for another " (format::duration(end.since(self.now))) },
                                None => p.alarm { "Revoked" },
                            }
                            @if node.queued_parcels > 0 {
                                p.quiet { "Waiting: " (format::queue_size(QueueSize { parcels: node.queued_parcels, bytes: node.queued_bytes })) }
                            }
                        }
                    }
                }
                @if self.nodes.is_none() { p.alarm { "The list cannot be read now." } }
                @if self.nodes.is_some_and(|nodes| nodes.len() > NODES_SHOWN) { p.quiet { code { "awalad nodes list" } " shows the rest." } }
            }
        }
    }

    fn refusals(&self) -> Markup {
        html! {
            section {
                h2 { "Recent refusals" }
                @if self.activity.recent_refusals.is_empty() { p { "None since the start." } }
                ul {
                    @for refusal in &self.activity.recent_refusals {
                        li {
                            p { strong { (refusal.code) } " " (refusal.reason) }
                            p.quiet {
                                "A " (refusal.action.name()) " from " (refusal.source) ", "
                                (format::duration(self.now.since(refusal.at))) " ago"
                                @if refusal.times > 1 { ", " (refusal.times) " times in a row" }
                            }
                        }
                    }
                }
            }
        }
    }
}
