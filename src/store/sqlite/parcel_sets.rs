//! Selecting the parcels of a [`ParcelSet`], through the index that suits each kind of set.

use super::columns::node_list;
use crate::store::ParcelSet;

impl ParcelSet {
    /// The first argument of a query that [`select_from_set`] has made.
    pub(super) fn argument(&self) -> String {
        node_list(self.nodes())
    }
}

/// Makes the query that selects `$columns`, of `parcels` and `named_parcels`, for those parcels of the
/// set that meet a further condition.
macro_rules! select_from_set {
    ($set:expr, $columns:literal, $rest:literal) => {
        match $set {
            ParcelSet::Outbound => concat!(
                "SELECT ",
                $columns,
                " FROM parcels INDEXED BY outbound_parcels LEFT JOIN named_parcels ON parcel = id
                 WHERE queue = 1 AND ",
                $rest
            ),
            ParcelSet::ForUpstream { .. } => concat!(
                "SELECT ",
                $columns,
                " FROM parcels INDEXED BY outbound_parcels LEFT JOIN named_parcels ON parcel = id
                 WHERE queue = 1 AND internet_address IS NOT NULL AND (home IS NULL OR
                     NOT is_refused_upstream AND lower(internet_address) != 'standalone.invalid'
                     AND home NOT IN (SELECT unhex(value) FROM json_each(?1))) AND ",
                $rest
            ),
            ParcelSet::ForHomes(_) => concat!(
                "SELECT ",
                $columns,
                " FROM named_parcels INDEXED BY parcels_by_home CROSS JOIN parcels ON id = parcel
                 WHERE home IN (SELECT unhex(value) FROM json_each(?1)) AND home IS NOT NULL
                     AND queue = 1 AND ",
                $rest
            ),
            ParcelSet::WaitingFor(_) => concat!(
                "SELECT ",
                $columns,
                " FROM parcels INDEXED BY parcels_by_owner LEFT JOIN named_parcels ON parcel = id
                 WHERE queue = 0 AND owner = unhex(?1 ->> 0) AND ",
                $rest
            ),
        }
    };
}

pub(super) use select_from_set;
