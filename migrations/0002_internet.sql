-- Certificates that Internet gateways have issued to our keys, each with its issuer's.
CREATE TABLE pairings (
    address TEXT NOT NULL,
    node BLOB NOT NULL,
    not_after INTEGER NOT NULL,
    certificate BLOB NOT NULL UNIQUE,
    authority BLOB NOT NULL
) STRICT;

-- For each Internet gateway: the key that is trusted there, and its last good DNS answers in JSON.
CREATE TABLE upstreams (
    address TEXT NOT NULL UNIQUE,
    key BLOB,
    servers TEXT
) STRICT;

-- Our halves of the session keys for other gateways. An initial one was sent in a registration.
CREATE TABLE session_keys (
    id BLOB NOT NULL UNIQUE,
    peer BLOB NOT NULL,
    is_initial INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    pkcs8 BLOB NOT NULL
) STRICT;
CREATE INDEX session_keys_by_peer ON session_keys (peer, expires_at);
CREATE INDEX session_keys_by_expiry ON session_keys (expires_at);

-- The newest session key that each other gateway has given to each key of ours.
CREATE TABLE peer_keys (
    node BLOB NOT NULL,
    peer BLOB NOT NULL,
    id BLOB NOT NULL,
    spki BLOB NOT NULL,
    dated INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    UNIQUE (node, peer)
) STRICT;
CREATE INDEX peer_keys_by_expiry ON peer_keys (expires_at);

-- The parcels that another gateway may refer to by sender and id: all but those for our own apps,
-- which so cost no further writes.
CREATE TABLE named_parcels (
    parcel INTEGER PRIMARY KEY,
    sender BLOB NOT NULL,
    message_id TEXT NOT NULL,
    created_at INTEGER NOT NULL
) STRICT;
CREATE INDEX named_parcels_by_name ON named_parcels (sender, message_id);
INSERT INTO named_parcels SELECT id, sender, message_id, received_at FROM parcels WHERE queue = 1;
CREATE TRIGGER named_parcel_deleted AFTER DELETE ON parcels BEGIN
    DELETE FROM named_parcels WHERE parcel = old.id;
END;

CREATE INDEX outbound_parcels ON parcels (id, expires_at, internet_address) WHERE queue = 1;
CREATE INDEX outbound_parcels_by_address
    ON parcels (internet_address COLLATE NOCASE, id, expires_at) WHERE queue = 1;
