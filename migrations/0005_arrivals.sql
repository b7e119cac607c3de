-- Stores a parcel and its records in one statement, which does all of that or nothing.
-- Only a parcel with a date is given a name.
CREATE VIEW arrivals (
    has_room, key, fingerprint, queue, owner, sender, message_id, recipient_id, internet_address,
    created_at, received_at, expires_at, size, head
) AS SELECT 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 WHERE false;

CREATE TRIGGER parcel_arrived INSTEAD OF INSERT ON arrivals BEGIN
    SELECT raise(ABORT, 'there is no room') WHERE NOT new.has_room;
    INSERT INTO replay_records VALUES (new.key, new.fingerprint, new.queue, new.owner, new.expires_at);
    INSERT INTO parcels VALUES (
        NULL, new.queue, new.owner, new.sender, new.message_id, new.recipient_id,
        new.internet_address, new.received_at, new.expires_at, new.size, new.head
    );
    INSERT INTO named_parcels SELECT last_insert_rowid(), new.sender, new.message_id, new.created_at
    WHERE new.created_at IS NOT NULL;
END;
