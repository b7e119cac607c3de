-- The two tokens of each tunnel on the relay, by their SHA-256, as is the client token that each
-- is bound to once it has been used with one.
CREATE TABLE tunnel_tokens (
    digest BLOB NOT NULL UNIQUE,
    tunnel TEXT NOT NULL,
    is_source INTEGER NOT NULL,
    client BLOB,
    expires_at INTEGER NOT NULL
) STRICT;
