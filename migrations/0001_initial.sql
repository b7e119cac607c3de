-- Times are Unix seconds. A node is the 32 octets of its id. Queue 0 is local, 1 is outbound.

-- "AWLD", so that another program's database is not mistaken for ours.
PRAGMA application_id = 1096240196;

-- One row: how far the clock can be trusted, for deletions and for noticing that it is behind.
CREATE TABLE clock (
    id INTEGER PRIMARY KEY CHECK (id = 1),
    settled INTEGER NOT NULL,
    candidate INTEGER NOT NULL,
    candidate_age INTEGER NOT NULL,
    counted INTEGER NOT NULL
) STRICT;

-- The gateway's own certificates. Their keys are in files.
CREATE TABLE certificates (
    kind TEXT NOT NULL,
    der BLOB NOT NULL UNIQUE
) STRICT;

-- For each end date, the node's earliest certificate: it covers every PDA that the others do.
-- The issuer is empty once its key has been revoked.
CREATE TABLE registrations (
    node BLOB NOT NULL,
    issuer BLOB NOT NULL,
    not_before INTEGER NOT NULL,
    not_after INTEGER NOT NULL,
    registered_at INTEGER NOT NULL,
    certificate BLOB NOT NULL,
    UNIQUE (node, issuer, not_after)
) STRICT;
CREATE INDEX registrations_by_expiry ON registrations (not_after);

CREATE TABLE revocations (
    node BLOB NOT NULL UNIQUE,
    revoked_at INTEGER NOT NULL
) STRICT;

-- Ids are never reused, because collections remember how far they have come.
-- The owner is the recipient of a local parcel, and the app that delivered an outbound one.
CREATE TABLE parcels (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    queue INTEGER NOT NULL,
    owner BLOB NOT NULL,
    sender BLOB NOT NULL,
    message_id TEXT NOT NULL,
    recipient_id TEXT NOT NULL,
    internet_address TEXT,
    received_at INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    size INTEGER NOT NULL,
    head BLOB NOT NULL
) STRICT;
CREATE INDEX parcels_by_owner ON parcels (queue, owner, id, expires_at);
CREATE INDEX parcels_by_expiry ON parcels (expires_at, queue, owner, size);

-- What follows the head, in rows small enough to be read and written with little memory.
CREATE TABLE chunks (
    parcel INTEGER NOT NULL,
    start INTEGER NOT NULL,
    data BLOB NOT NULL,
    UNIQUE (parcel, start)
) STRICT;

-- Deleted parcels whose chunks remain, since another collection may still be sending them.
CREATE TABLE discarded (parcel INTEGER PRIMARY KEY) STRICT;

-- The key is a digest of the sender and the message id.
CREATE TABLE replay_records (
    key BLOB NOT NULL UNIQUE,
    fingerprint BLOB NOT NULL,
    queue INTEGER NOT NULL,
    owner BLOB NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;
CREATE INDEX replay_records_by_expiry ON replay_records (expires_at);

-- The date of each parcel accepted under a rate-limited PDA, kept until that PDA expires.
CREATE TABLE rate_records (
    owner BLOB NOT NULL,
    sender BLOB NOT NULL,
    dated INTEGER NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;
CREATE INDEX rate_records_by_sender ON rate_records (owner, sender, dated);
CREATE INDEX rate_records_by_expiry ON rate_records (expires_at);

-- Running totals, so that no check costs more with a longer queue. An empty owner means everyone.
CREATE TABLE usage (
    owner BLOB NOT NULL,
    queue INTEGER NOT NULL,
    parcels INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    records INTEGER NOT NULL,
    PRIMARY KEY (owner, queue)
) STRICT, WITHOUT ROWID;

CREATE VIEW usage_changes AS SELECT * FROM usage;
CREATE TRIGGER usage_changed INSTEAD OF INSERT ON usage_changes BEGIN
    INSERT INTO usage
    VALUES (new.owner, new.queue, new.parcels, new.bytes, new.records),
        (x'', new.queue, new.parcels, new.bytes, new.records)
    ON CONFLICT DO UPDATE SET
        parcels = parcels + excluded.parcels,
        bytes = bytes + excluded.bytes,
        records = records + excluded.records;
    DELETE FROM usage WHERE owner = new.owner AND queue = new.queue AND parcels = 0 AND records = 0;
END;

CREATE TRIGGER parcel_added AFTER INSERT ON parcels BEGIN
    INSERT INTO usage_changes VALUES (new.owner, new.queue, 1, new.size, 0);
END;
CREATE TRIGGER parcel_deleted AFTER DELETE ON parcels BEGIN
    INSERT INTO usage_changes VALUES (old.owner, old.queue, -1, -old.size, 0);
    INSERT INTO discarded SELECT old.id WHERE EXISTS (SELECT 1 FROM chunks WHERE parcel = old.id);
END;
CREATE TRIGGER replay_record_added AFTER INSERT ON replay_records BEGIN
    INSERT INTO usage_changes VALUES (new.owner, new.queue, 0, 0, 1);
END;
CREATE TRIGGER replay_record_deleted AFTER DELETE ON replay_records BEGIN
    INSERT INTO usage_changes VALUES (old.owner, old.queue, 0, 0, -1);
END;
CREATE TRIGGER rate_record_added AFTER INSERT ON rate_records BEGIN
    INSERT INTO usage_changes VALUES (new.owner, 0, 0, 0, 1);
END;
CREATE TRIGGER rate_record_deleted AFTER DELETE ON rate_records BEGIN
    INSERT INTO usage_changes VALUES (old.owner, 0, 0, 0, -1);
END;
