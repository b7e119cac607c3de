//! Keeping memory within one budget, whatever the load.
//!
//! [`Budget`] divides the memory that grows with the load among its uses. Whoever is about to hold
//! some takes it from there first, and waits or refuses if it is not to be had. [`allocator`] sees
//! to it that memory which is freed is really given back.

mod allocator;
mod budget;
mod buffer;
mod slots;

pub use allocator::tune_allocator;
pub use budget::{Budget, Lease, leased};
pub use buffer::{keep_only, places_in, reserve, surround};
pub use slots::{Slot, Slots};
