-- Each home's latest request for cargo, whole, by which an Internet gateway can write to a stick again.
CREATE TABLE last_requests (
    home BLOB NOT NULL UNIQUE,
    dated INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    cca BLOB NOT NULL
) STRICT;
CREATE INDEX last_requests_by_expiry ON last_requests (expires_at);

-- What a carrier holds for others. Kind 0 is cargo, 1 a CCA, 2 a request to pair and 3 its answer.
-- Only what is on its way to an Internet gateway has an address.
CREATE TABLE carried (
    digest BLOB NOT NULL UNIQUE,
    kind INTEGER NOT NULL,
    sender BLOB NOT NULL,
    recipient BLOB NOT NULL,
    address TEXT,
    message_id TEXT NOT NULL,
    visit INTEGER NOT NULL,
    created_at INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    size INTEGER NOT NULL,
    checksum INTEGER NOT NULL
) STRICT;

CREATE TABLE carried_chunks (
    digest BLOB NOT NULL,
    start INTEGER NOT NULL,
    data BLOB NOT NULL,
    UNIQUE (digest, start)
) STRICT;

-- What is no longer carried, while its chunks remain. They are deleted a few at a time.
CREATE TABLE carried_discards (digest BLOB NOT NULL) STRICT;
CREATE TRIGGER carried_deleted AFTER DELETE ON carried BEGIN
    INSERT INTO carried_discards VALUES (old.digest);
END;

-- What has been passed on or dropped, so that it is not taken again.
CREATE TABLE carried_digests (
    digest BLOB NOT NULL UNIQUE,
    is_passed_on INTEGER NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;
CREATE INDEX carried_digests_by_expiry ON carried_digests (expires_at);

-- The homes whose requests a carrier has seen, each with the Internet gateway that it asked.
CREATE TABLE carried_homes (
    home BLOB NOT NULL,
    gateway BLOB NOT NULL,
    expires_at INTEGER NOT NULL,
    UNIQUE (home, gateway)
) STRICT;
