//! Checking the queued copy of a parcel that is sent again.
//!
//! Its sender will forget the parcel once told that we have it, so ours must be whole.

use crate::store::{NewParcel, Store, StoreError, Verdict};

/// Gives the verdict on a parcel that the store has called a duplicate. If its queued copy is damaged
/// beyond repair, the store drops that, and the parcel takes its place.
pub(in crate::gateway) async fn judge_duplicate(
    store: &dyn Store,
    new: NewParcel,
) -> Result<Verdict, StoreError> {
    if has_whole_copy(store, &new).await? {
        return Ok(Verdict::Duplicate);
    }
    // The copy has left, or has been dropped as damaged, perhaps by another reader. Only in the first
    // case is its replay record still there.
    store.admit(new).await
}

async fn has_whole_copy(store: &dyn Store, new: &NewParcel) -> Result<bool, StoreError> {
    let Some(id) = store.find_copy(new).await? else { return Ok(false) };
    let Some(mut body) = store.open_parcel(id, new.now).await? else { return Ok(false) };
    loop {
        match store.next_piece(&mut body).await {
            Ok(Some(_)) => {}
            Ok(None) => return Ok(true),
            // The store mends or drops a parcel that has failed its check when that is next opened.
            Err(StoreError::BadParcel) => {
                return Ok(store.open_parcel(id, new.now).await?.is_some());
            }
            Err(error) => return Err(error),
        }
    }
}
