-- The name of the file that holds a large parcel. Such a parcel has its head in its row, and no chunks.
CREATE TABLE parcel_files (parcel INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE) STRICT;

DROP TRIGGER parcel_deleted;
CREATE TRIGGER parcel_deleted AFTER DELETE ON parcels BEGIN
    INSERT INTO usage_changes VALUES (old.owner, old.queue, -1, -old.size, 0);
    INSERT INTO discarded SELECT old.id WHERE EXISTS (SELECT 1 FROM chunks WHERE parcel = old.id)
        OR EXISTS (SELECT 1 FROM parcel_files WHERE parcel = old.id);
END;

-- These two run for every arrival, so they do without the detour through `usage_changes`.
DROP TRIGGER parcel_added;
CREATE TRIGGER parcel_added AFTER INSERT ON parcels BEGIN
    INSERT INTO usage VALUES (new.owner, new.queue, 1, new.size, 0)
    ON CONFLICT DO UPDATE SET parcels = parcels + 1, bytes = bytes + new.size;
    INSERT INTO usage VALUES (x'', new.queue, 1, new.size, 0)
    ON CONFLICT DO UPDATE SET parcels = parcels + 1, bytes = bytes + new.size;
END;
DROP TRIGGER replay_record_added;
CREATE TRIGGER replay_record_added AFTER INSERT ON replay_records BEGIN
    INSERT INTO usage VALUES (new.owner, new.queue, 0, 0, 1) ON CONFLICT DO UPDATE SET records = records + 1;
    INSERT INTO usage VALUES (x'', new.queue, 0, 0, 1) ON CONFLICT DO UPDATE SET records = records + 1;
END;

-- Stores parcels and their records in one statement, which does all of that or nothing. Unless a parcel
-- `is_decided`, it is refused if a total has reached its `safe_` amount, or if its PDA is withdrawn.
-- Only a parcel with a date is given a name.
DROP VIEW arrivals;
CREATE VIEW arrivals (
    is_decided, safe_parcels, safe_records, safe_bytes, safe_owner_bytes, pda_issuer,
    is_forgettable, key, fingerprint, queue, owner, sender, message_id, recipient_id,
    internet_address, created_at, received_at, expires_at, size, checksum, serial, home, head
) AS SELECT 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 WHERE false;

CREATE TRIGGER parcel_arrived INSTEAD OF INSERT ON arrivals BEGIN
    SELECT raise(ABORT, 'it is not plainly allowed') WHERE NOT new.is_decided AND (
        (SELECT total(parcels) >= new.safe_parcels OR total(records) >= new.safe_records
            OR total(bytes) + new.size > new.safe_bytes FROM usage WHERE owner = x'')
        OR (SELECT total(bytes) + new.size > new.safe_owner_bytes FROM usage WHERE owner = new.owner)
        OR EXISTS (SELECT 1 FROM deauthorizations
            WHERE owner = new.owner AND endpoint = new.pda_issuer AND serial = new.serial)
        OR EXISTS (SELECT 1 FROM deauthorizations
            WHERE owner = new.owner AND endpoint = new.pda_issuer AND serial = x''));
    INSERT INTO parcels VALUES (
        NULL, new.queue, new.owner, new.sender, new.message_id, new.recipient_id,
        new.internet_address, new.received_at, new.expires_at, new.size, new.head, new.checksum
    );
    INSERT INTO named_parcels (parcel, sender, message_id, created_at, serial, home)
    SELECT last_insert_rowid(), new.sender, new.message_id, new.created_at, new.serial, new.home
    WHERE new.created_at IS NOT NULL;
    INSERT INTO replay_records VALUES (
        new.key, new.fingerprint, new.queue, new.owner, new.expires_at,
        iif(new.is_forgettable, last_insert_rowid(), NULL)
    );
END;
