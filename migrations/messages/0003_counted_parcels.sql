-- The latest parcels that have been counted against a session key. One comes again if the gateway is
-- stopped before its acknowledgement. Counting it twice would delete that key while it is still needed.
CREATE TABLE counted_parcels (
    id INTEGER PRIMARY KEY,
    fingerprint BLOB NOT NULL UNIQUE
) STRICT;
