//! `status`, as a person reads it.

use bytesize::ByteSize;

use super::Failure;
use super::output::{Output, counted, labelled};
use crate::gateway::Status;
use crate::store::QueueSize;

pub(super) fn show(status: &Status, output: Output) -> Result<(), Failure> {
    let queue = |size: QueueSize| match size.parcels {
        0 => "nothing".into(),
        parcels => format!("{}, {}", counted(parcels, "parcel"), ByteSize(size.bytes)),
    };
    let certificate = match status.certificate {
        Some(period) => {
            format!("valid until {}, renewed at {}", period.not_after, period.half_life())
        }
        None => "none yet".into(),
    };
    let health = match status.warnings.len() {
        0 => "running, and all is well".into(),
        warnings => format!("running, with {}", counted(warnings as u64, "warning")),
    };
    let mut rows = vec![
        ("Gateway", health),
        ("Id", status.id.to_string()),
        ("Certificate", certificate),
        ("Nodes", format!("{} registered", status.nodes)),
        ("For local apps", queue(status.queues.local)),
        ("For the Internet", queue(status.queues.outbound)),
        ("Upstream", "none, so parcels for the Internet wait here".into()),
    ];
    rows.extend(status.warnings.iter().map(|warning| ("Warning", warning.clone())));
    output.report(status, &labelled(&rows))
}
