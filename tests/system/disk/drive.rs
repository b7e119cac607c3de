//! A drive in memory, with a write cache that a power cut empties.

use std::ops::Range;

/// The unit, in bytes, that the drive writes whole or not at all.
pub const BLOCK: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Read,
    Write,
}

/// The drive's answer to a request that it does not carry out.
pub struct Refused;

pub struct Drive {
    /// The contents as a read sees them, with the cached writes.
    current: Vec<u8>,
    /// The contents that are sure to outlast a power cut.
    stable: Vec<u8>,
    /// Each block written since the last flush, with its offset, oldest first.
    cache: Vec<(usize, Vec<u8>)>,
    pub has_power: bool,
    /// The power goes when this many more flushes have been completed and another is asked for.
    pub flushes_left: Option<usize>,
    /// The kind of request that fails, and how many more of them will.
    pub failing: Option<(Request, usize)>,
    pub flushes: usize,
    pub refusals: usize,
}

impl Drive {
    pub fn new(size: usize) -> Self {
        Self {
            current: vec![0; size],
            stable: vec![0; size],
            cache: Vec::new(),
            has_power: true,
            flushes_left: None,
            failing: None,
            flushes: 0,
            refusals: 0,
        }
    }

    pub fn size(&self) -> usize {
        self.current.len()
    }

    pub fn read(&mut self, range: Range<usize>) -> Result<&[u8], Refused> {
        self.admit(Request::Read)?;
        self.current.get(range).ok_or(Refused)
    }

    pub fn write(&mut self, offset: usize, data: &[u8]) -> Result<(), Refused> {
        self.admit(Request::Write)?;
        self.current.get_mut(offset..offset + data.len()).ok_or(Refused)?.copy_from_slice(data);
        self.cache.extend((offset..).step_by(BLOCK).zip(data.chunks(BLOCK).map(Vec::from)));
        Ok(())
    }

    pub fn flush(&mut self) -> Result<(), Refused> {
        match &mut self.flushes_left {
            Some(0) => self.has_power = false,
            Some(left) => *left -= 1,
            None => {}
        }
        self.admit(Request::Write)?;
        for (offset, block) in self.cache.drain(..) {
            self.stable[offset..][..block.len()].copy_from_slice(&block);
        }
        self.flushes += 1;
        Ok(())
    }

    /// Restores the power and ends any failure. Each unflushed block survives with the probability
    /// `survival`.
    pub fn power_on(&mut self, survival: f64) {
        for (offset, block) in self.cache.drain(..) {
            let range = offset..offset + block.len();
            if fastrand::f64() < survival {
                self.stable[range.clone()].copy_from_slice(&block);
            }
            self.current[range.clone()].copy_from_slice(&self.stable[range]);
        }
        (self.has_power, self.flushes_left, self.failing) = (true, None, None);
    }

    fn admit(&mut self, request: Request) -> Result<(), Refused> {
        match &mut self.failing {
            _ if !self.has_power => Err(Refused),
            Some((kind, left @ 1..)) if *kind == request => {
                *left -= 1;
                self.refusals += 1;
                Err(Refused)
            }
            _ => Ok(()),
        }
    }
}
