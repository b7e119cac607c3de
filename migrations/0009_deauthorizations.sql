-- The PDAs that have been withdrawn. The owner is the node that would collect their parcels: the
-- endpoint itself at a private gateway, and its home at an Internet gateway. An empty serial number
-- stands for all of the endpoint's PDAs.
CREATE TABLE deauthorizations (
    owner BLOB NOT NULL,
    endpoint BLOB NOT NULL,
    serial BLOB NOT NULL,
    expires_at INTEGER NOT NULL,
    UNIQUE (owner, endpoint, serial)
) STRICT;
CREATE INDEX deauthorizations_by_expiry ON deauthorizations (expires_at);

-- What each key of ours has told each Internet gateway of our own endpoints' deauthorizations.
CREATE TABLE deauthorization_notices (
    endpoint BLOB NOT NULL,
    serial BLOB NOT NULL,
    node BLOB NOT NULL,
    peer BLOB NOT NULL,
    is_answered INTEGER NOT NULL,
    noted_at INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    UNIQUE (endpoint, serial, node, peer)
) STRICT;
CREATE INDEX deauthorization_notices_by_expiry ON deauthorization_notices (expires_at);

-- The serial number of the sender's certificate. Parcels from before this migration have none.
ALTER TABLE named_parcels ADD COLUMN serial BLOB;

-- Stores a parcel and its records in one statement, which does all of that or nothing.
-- Only a parcel with a date is given a name.
DROP VIEW arrivals;
CREATE VIEW arrivals (
    is_allowed, is_forgettable, key, fingerprint, queue, owner, sender, message_id, recipient_id,
    internet_address, created_at, received_at, expires_at, size, head, checksum, serial
) AS SELECT 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 WHERE false;

CREATE TRIGGER parcel_arrived INSTEAD OF INSERT ON arrivals BEGIN
    SELECT raise(ABORT, 'it is not allowed') WHERE NOT new.is_allowed;
    INSERT INTO replay_records VALUES (new.key, new.fingerprint, new.queue, new.owner, new.expires_at, NULL);
    INSERT INTO parcels VALUES (
        NULL, new.queue, new.owner, new.sender, new.message_id, new.recipient_id,
        new.internet_address, new.received_at, new.expires_at, new.size, new.head, new.checksum
    );
    UPDATE replay_records SET parcel = last_insert_rowid() WHERE new.is_forgettable AND key = new.key;
    INSERT INTO named_parcels (parcel, sender, message_id, created_at, serial)
    SELECT last_insert_rowid(), new.sender, new.message_id, new.created_at, new.serial
    WHERE new.created_at IS NOT NULL;
END;
