//! Keeps memory within one budget, whatever the load.
//!
//! [`Budget`] divides the memory that grows with the load among its uses. Code that is about to
//! hold some reserves it there first, and waits or refuses the work if there is none. Most parts of
//! the budget are [`Slots`], which also cap each holder's share. `buffer` edits large messages
//! without copying them, `spool` keeps them in files, and `allocator` makes sure that freed memory goes
//! back to the system.

mod allocator;
mod budget;
mod buffer;
mod slots;
mod spool;

pub use allocator::tune_allocator;
pub use budget::{Budget, Lease, leased};
pub use buffer::{keep_only, places_in, reserve, surround};
pub use slots::{Slot, Slots};
pub use spool::{Held, SPOOL_PREFIX, SpoolFile};
