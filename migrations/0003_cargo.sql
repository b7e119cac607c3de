-- The parcels that have come in cargo from each peer, which our next cargo acknowledges.
CREATE TABLE acknowledgements (
    peer BLOB NOT NULL,
    sender BLOB NOT NULL,
    recipient_id TEXT NOT NULL,
    message_id TEXT NOT NULL,
    expires_at INTEGER NOT NULL,
    UNIQUE (peer, sender, recipient_id, message_id)
) STRICT;
CREATE INDEX acknowledgements_by_peer ON acknowledgements (peer);
CREATE INDEX acknowledgements_by_expiry ON acknowledgements (expires_at);

-- The CCAs that have been presented. One that has been answered has no tries left.
CREATE TABLE ccas (
    peer BLOB NOT NULL,
    message_id TEXT NOT NULL,
    tries_left INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    UNIQUE (peer, message_id)
) STRICT;
CREATE INDEX ccas_by_expiry ON ccas (expires_at);

-- Keys of ours that have been revoked. They are trusted for nothing, and only sign the cargo that
-- says so. A private gateway's has the pairing by which its peer knows it.
CREATE TABLE revoked_keys (
    pkcs8 BLOB NOT NULL,
    certificate BLOB NOT NULL UNIQUE,
    address TEXT,
    authority BLOB,
    expires_at INTEGER NOT NULL
) STRICT;

-- Peers that have revoked their own keys, for as long as the status is to say so.
CREATE TABLE revocation_notices (
    peer BLOB NOT NULL UNIQUE,
    expires_at INTEGER NOT NULL
) STRICT;
