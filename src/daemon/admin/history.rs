//! The queues over the last day. Only in memory, since an idle gateway writes nothing.

use std::time::{Duration, Instant};

use crate::store::QueueSizes;

pub(super) const STEP: Duration = Duration::from_secs(5 * 60);
pub(super) const STEPS: usize = 24 * 12;

/// The most parcels that each queue held during one step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Peak {
    pub local: u64,
    pub outbound: u64,
}

pub(super) struct History {
    peaks: Vec<Peak>,
    last_step_began: Instant,
}

impl History {
    pub fn new(now: Instant) -> Self {
        Self { peaks: vec![Peak::default()], last_step_began: now }
    }

    /// Returns every step so far, oldest first.
    pub fn record(&mut self, queues: QueueSizes, now: Instant) -> &[Peak] {
        let sample = Peak { local: queues.local.parcels, outbound: queues.outbound.parcels };
        while now >= self.last_step_began + STEP {
            self.last_step_began += STEP;
            if self.peaks.len() == STEPS {
                self.peaks.remove(0);
            }
            self.peaks.push(sample);
        }
        if let Some(peak) = self.peaks.last_mut() {
            *peak = Peak {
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
        let mut history = History::new(start);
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
