-- The CRC-32 of all of a parcel's bytes. Parcels from before this migration get theirs at the
-- next start, once their signatures have been checked, and the index finds them.
ALTER TABLE parcels ADD COLUMN checksum INTEGER;
CREATE INDEX unchecked_parcels ON parcels (id) WHERE checksum IS NULL;

-- An Internet gateway sends each home's parcels for each address separately.
CREATE INDEX outbound_parcels_by_route
    ON parcels (owner, internet_address COLLATE NOCASE, id, expires_at) WHERE queue = 1;
DROP INDEX outbound_parcels_by_address;

-- The id of the record's parcel. Only an Internet gateway sets it, since only there may a record be
-- forgotten once its parcel has left. Earlier records are tied to any queued parcel that could be
-- theirs. An Internet gateway's database is known by the session keys that it has given out.
ALTER TABLE replay_records ADD COLUMN parcel INTEGER;
CREATE INDEX forgettable_records ON replay_records (owner, parcel) WHERE parcel IS NOT NULL;
UPDATE replay_records SET parcel = (
    SELECT ifnull(max(id), 0) FROM parcels
    WHERE (expires_at, queue, owner) = (replay_records.expires_at, replay_records.queue, replay_records.owner)
) WHERE EXISTS (SELECT 1 FROM session_keys WHERE is_initial);

-- When the node last connected.
ALTER TABLE registrations ADD COLUMN seen_at INTEGER;

-- How many shipments have carried the parcel, and the random number of the last that did.
ALTER TABLE named_parcels ADD COLUMN trips INTEGER NOT NULL DEFAULT 0;
ALTER TABLE named_parcels ADD COLUMN last_trip INTEGER NOT NULL DEFAULT 0;

-- The start of the outage, while the Internet gateway is out of reach.
ALTER TABLE upstreams ADD COLUMN offline_since INTEGER;

-- How many parcels were lost to each cause in each hour, with what is known of the last of them.
-- A row lasts for as long as the status is to tell of it.
CREATE TABLE losses (
    expires_at INTEGER NOT NULL,
    cause TEXT NOT NULL,
    parcels INTEGER NOT NULL,
    detail TEXT NOT NULL,
    UNIQUE (expires_at, cause)
) STRICT;

-- Stores a parcel and its records in one statement, which does all of that or nothing.
-- Only a parcel with a date is given a name.
DROP VIEW arrivals;
CREATE VIEW arrivals (
    has_room, is_forgettable, key, fingerprint, queue, owner, sender, message_id, recipient_id,
    internet_address, created_at, received_at, expires_at, size, head, checksum
) AS SELECT 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 WHERE false;

CREATE TRIGGER parcel_arrived INSTEAD OF INSERT ON arrivals BEGIN
    SELECT raise(ABORT, 'there is no room') WHERE NOT new.has_room;
    INSERT INTO replay_records VALUES (new.key, new.fingerprint, new.queue, new.owner, new.expires_at, NULL);
    INSERT INTO parcels VALUES (
        NULL, new.queue, new.owner, new.sender, new.message_id, new.recipient_id,
        new.internet_address, new.received_at, new.expires_at, new.size, new.head, new.checksum
    );
    UPDATE replay_records SET parcel = last_insert_rowid() WHERE new.is_forgettable AND key = new.key;
    INSERT INTO named_parcels (parcel, sender, message_id, created_at)
    SELECT last_insert_rowid(), new.sender, new.message_id, new.created_at
    WHERE new.created_at IS NOT NULL;
END;
