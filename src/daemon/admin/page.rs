//! The status page. The template escapes every value, so nothing from a node can become markup.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::chart;
use super::history::Peak;
use crate::clock::Timestamp;
use crate::daemon::Report;
use crate::daemon::words::{
    Headline, counted, in_words, link_in_words, local_queue_label, queue_in_words,
};
use crate::gateway::Activity;
use crate::store::{ListedNode, QueueSize};

const NODES_SHOWN: usize = 20;

pub(super) struct View<'a> {
    pub report: &'a Report,
    /// Absent if they cannot be read.
    pub nodes: Option<&'a [ListedNode]>,
    pub activity: &'a Activity,
    pub history: &'a [Peak],
    pub now: Timestamp,
}

impl View<'_> {
    pub fn render(&self) -> Markup {
        let headline = Headline::of(self.report, self.now);
        let (verdict, mood) = match headline {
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
                    header.(mood) {
                        p.quiet { "Awala gateway" }
                        h1 { (verdict) }
                        @match &headline {
                            Headline::AllIsWell => {},
                            Headline::Offline(since) => p { (since) },
                            Headline::NeedsAttention(warnings) => @for (problem, advice) in warnings {
                                p { strong { (problem) } " " (advice) }
                            },
                        }
                    }
                    main { (self.queues()) (self.identity()) (self.signatures()) (self.nodes()) (self.refusals()) }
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
                    div { dt { i.key.local {} (local_queue_label(&self.report.status)) } dd { (queue_in_words(queues.local)) } }
                    div { dt { i.key.outbound {} "For the Internet" } dd { (queue_in_words(queues.outbound)) } }
                }
                (chart::render(self.history))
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
                            (in_words(left)) " left. It is replaced in " (in_words(period.half_life().since(self.now))) "."
                        }
                    } @else {
                        dd { "None yet." }
                    }
                }
            }
        }
    }

    fn signatures(&self) -> Markup {
        html! {
            section {
                h2 { "SignatureCache" }
                dl {
                    dt { "Listening on" }
                    @for url in &self.report.listen { dd { code { (url) } } }
                    dt { "Open now" }
                    dd { (counted(self.report.status.collections as u64, "collection")) }
                    @for (label, value) in link_in_words(self.report, self.now) {
                        dt { (label) }
                        dd { (value) }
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
                                Some(end) => p.quiet { "Registered for another " (in_words(end.since(self.now))) },
                                None => p.alarm { "Revoked" },
                            }
                            @if node.queued_parcels > 0 {
                                p.quiet { "Waiting: " (queue_in_words(QueueSize { parcels: node.queued_parcels, bytes: node.queued_bytes })) }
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
                                (in_words(self.now.since(refusal.at))) " ago"
                                @if refusal.times > 1 { ", " (refusal.times) " times in a row" }
                            }
                        }
                    }
                }
            }
        }
    }
}
