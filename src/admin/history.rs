//! Remembers the sizes of the queues over the last day, for the chart. They are kept only in
//! memory, since an idle gateway must not write to its flash.

use std::time::{Duration, Instant};

use crate::store::QueueSizes;

/// The time that one point on the chart stands for.
pub(super) const STEP: Duration = Duration::from_secs(5 * 60);
pub(super) const STEPS: usize = 24 * 12;

/// The most parcels that each queue held during one step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct QueuePeaks {
    pub local: u64,
    pub outbound: u64,
}

pub(super) struct QueueHistory {
    peaks: Vec<QueuePeaks>,
    last_step_began: Instant,
}

impl QueueHistory {
    pub fn new(now: Instant) -> Self {
        Self { peaks: vec![QueuePeaks::default()], last_step_began: now }
    }

    /// Adds a sample, and returns the peaks of every step that is remembered, oldest first.
    pub fn record(&mut self, queues: QueueSizes, now: Instant) -> &[QueuePeaks] {
        let sample = QueuePeaks { local: queues.local.parcels, outbound: queues.outbound.parcels };
        while now >= self.last_step_began + STEP {
            self.last_step_began += STEP;
            if self.peaks.len() == STEPS {
                self.peaks.remove(0);
            }
            self.peaks.push(sample);
        }
        if let Some(peak) = self.peaks.last_mut() {
            *peak = QueuePeaks {
                local: peak.local.max(sample.local),
                outbound: peak.outbound.max(sample.outbound),
            };
        }
        &self.peaks
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::QueueSize;

    #[test]
    fn each_step_keeps_its_peak_for_a_day() {
        let start = Instant::now();
        let mut history = QueueHistory::new(start);
        let mut record = |parcels, minutes: u64| {
            let queues =
                QueueSizes { local: QueueSize { parcels, bytes: 0 }, ..QueueSizes::default() };
            let peaks = history.record(queues, start + Duration::from_secs(minutes * 60));
            peaks.iter().map(|peak| peak.local).collect::<Vec<_>>()
        };
        record(7, 1);
        assert_eq!(record(2, 4), [7]);
        assert_eq!(record(2, 5), [7, 2]);
        assert_eq!(record(0, 24 * 60 - 1)[..3], [7, 2, 0]);
        let later = record(0, 24 * 60);
        assert_eq!((later.len(), later[0]), (STEPS, 2));
    }
}
