//! Finding the homes of outbound parcels that lack one: those that an earlier release has queued, and
//! those whose records a repair has had to make again. Only a home with neighbours needs to.

use std::sync::atomic::Ordering;

use super::Neighbourhood;
use crate::gateway::denial::Denial;
use crate::message::Ramf;
use crate::pki::NodeId;
use crate::store::{OnProgress, ParcelId, StoreError};

impl Neighbourhood {
    /// Once it has succeeded, it does nothing more until the store is opened again.
    pub(in crate::gateway) async fn find_homes_of_earlier_parcels(
        &self,
        on_progress: OnProgress<'_>,
    ) -> Result<(), Denial> {
        let (store, mut after) = (&self.context.store, ParcelId::default());
        while !self.are_all_homes_known.load(Ordering::Relaxed) {
            let (page, mut homes) = (store.parcels_of_unknown_home(after).await?, Vec::new());
            self.are_all_homes_known.fetch_or(page.is_empty(), Ordering::Relaxed);
            for id in page {
                match self.home_of(id).await {
                    Ok(Some(home)) => homes.push((id, home)),
                    // It is looked at again after the next start, and holds up no other until then.
                    Ok(None) => {}
                    Err(error) if error.concerns_one_parcel() => {}
                    Err(error) => return Err(error.into()),
                }
                after = id;
                on_progress();
            }
            if !homes.is_empty() {
                store.set_homes(&homes).await?;
                store.changes().announce_all_outbound();
            }
        }
        Ok(())
    }

    /// Gives `None` if the parcel has gone or looks expired, and `Some(None)` if it names no home. Its
    /// certificates follow its payload, so all of it must be read.
    async fn home_of(&self, id: ParcelId) -> Result<Option<Option<NodeId>>, StoreError> {
        let (store, now) = (&self.context.store, self.context.time.read().now);
        let Some(mut body) = store.open_parcel(id, now).await? else { return Ok(None) };
        let _memory = self.context.memory.for_message(body.size()).await;
        let mut bytes = Vec::with_capacity(body.size());
        while let Some(piece) = store.next_piece(&mut body).await? {
            bytes.extend(piece);
        }
        let parcel = Ramf::decode(&bytes).ok();
        Ok(parcel.map(|parcel| parcel.recipients_gateway(&self.context.signatures)))
    }
}
