-- The homes whose cards have been added. The anchor is the id that a home had then, which stays when
-- its key changes. `keys` holds the ids of all its keys end to end, oldest first.
CREATE TABLE neighbours (
    anchor BLOB NOT NULL UNIQUE,
    name TEXT NOT NULL,
    keys BLOB NOT NULL,
    session_key_id BLOB NOT NULL,
    session_key BLOB NOT NULL,
    address TEXT,
    seen_at INTEGER
) STRICT;

-- The session key on our own card, and the identity key that we had when it was made. It has at most
-- one row.
CREATE TABLE card_key (
    id INTEGER PRIMARY KEY,
    identity BLOB NOT NULL,
    key_id BLOB NOT NULL,
    pkcs8 BLOB NOT NULL
) STRICT;

-- For each identity key that came from a rotation, the key before it, which has signed its id.
CREATE TABLE successions (
    successor BLOB NOT NULL UNIQUE,
    spki BLOB NOT NULL,
    signature BLOB NOT NULL
) STRICT;

-- The gateway of an outbound parcel's recipient, if its authorization names one. It is empty for a
-- parcel that has not been looked at for that.
ALTER TABLE named_parcels ADD COLUMN home BLOB DEFAULT x'';
CREATE INDEX parcels_by_home ON named_parcels (home) WHERE home IS NOT NULL;
-- Whether the Internet gateway has refused it, so that it waits for a neighbour alone.
ALTER TABLE named_parcels ADD COLUMN is_refused_upstream INTEGER NOT NULL DEFAULT 0;

-- The queued parcels that have come from neighbours, and the running total for each neighbour.
CREATE TABLE neighbour_parcels (
    parcel INTEGER PRIMARY KEY,
    anchor BLOB NOT NULL,
    size INTEGER NOT NULL
) STRICT;
CREATE TABLE neighbour_usage (anchor BLOB NOT NULL UNIQUE, bytes INTEGER NOT NULL) STRICT;

CREATE TRIGGER neighbour_parcel_added AFTER INSERT ON neighbour_parcels BEGIN
    INSERT INTO neighbour_usage VALUES (new.anchor, new.size)
    ON CONFLICT DO UPDATE SET bytes = bytes + new.size;
END;
CREATE TRIGGER neighbour_parcel_deleted AFTER DELETE ON neighbour_parcels BEGIN
    UPDATE neighbour_usage SET bytes = bytes - old.size WHERE anchor = old.anchor;
    DELETE FROM neighbour_usage WHERE anchor = old.anchor AND bytes <= 0;
END;
CREATE TRIGGER parcel_of_neighbour_deleted AFTER DELETE ON parcels BEGIN
    DELETE FROM neighbour_parcels WHERE parcel = old.id;
END;

-- Stores a parcel and its records in one statement, which does all of that or nothing.
-- Only a parcel with a date is given a name.
DROP VIEW arrivals;
CREATE VIEW arrivals (
    is_allowed, is_forgettable, key, fingerprint, queue, owner, sender, message_id, recipient_id,
    internet_address, created_at, received_at, expires_at, size, head, checksum, serial, home
) AS SELECT 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 WHERE false;

CREATE TRIGGER parcel_arrived INSTEAD OF INSERT ON arrivals BEGIN
    SELECT raise(ABORT, 'it is not allowed') WHERE NOT new.is_allowed;
    INSERT INTO replay_records VALUES (new.key, new.fingerprint, new.queue, new.owner, new.expires_at, NULL);
    INSERT INTO parcels VALUES (
        NULL, new.queue, new.owner, new.sender, new.message_id, new.recipient_id,
        new.internet_address, new.received_at, new.expires_at, new.size, new.head, new.checksum
    );
    UPDATE replay_records SET parcel = last_insert_rowid() WHERE new.is_forgettable AND key = new.key;
    INSERT INTO named_parcels (parcel, sender, message_id, created_at, serial, home)
    SELECT last_insert_rowid(), new.sender, new.message_id, new.created_at, new.serial, new.home
    WHERE new.created_at IS NOT NULL;
END;
