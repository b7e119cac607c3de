//! Checking the queued copy of a parcel that is sent again.
//!
//! Its sender will forget the parcel once told that we have it, so ours must be whole.

use crate::store::{NewParcel, Store, StoreError, Verdict};

/// Gives the verdict on a parcel that the store has called a duplicate. If its queued copy is damaged
/// beyond repair, the store drops that, and the parcel takes its place.
pub(super) async fn judge_duplicate(
    store: &dyn Store,
    new: NewParcel,
) -> Result<Verdict, StoreError> {
    let Some(id) = store.find_copy(&new).await? else { return Ok(Verdict::Duplicate) };
    if let Some(mut body) = store.open_parcel(id, new.now).await? {
        loop {
            match store.next_piece(&mut body).await {
                Ok(Some(_)) => {}
                Ok(None) => return Ok(Verdict::Duplicate),
                Err(StoreError::BadParcel) => break,
                Err(error) => return Err(error),
            }
        }
        // The store looks into a parcel that has failed its check when that is next opened.
        store.open_parcel(id, new.now).await?;
    }
    store.admit(new).await
}
