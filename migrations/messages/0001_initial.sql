-- The accounts' database. Times are seconds since 1970. docs/storage.md describes the folder.
PRAGMA application_id = 1096240205; -- "AWLM"

-- The keys of messages and sessions. When SQLite moves a row, it may leave a copy behind, so these
-- rows are never deleted or resized. A key is overwritten where it lies, and its row is used again.
CREATE TABLE secrets (
    id INTEGER PRIMARY KEY,
    is_free INTEGER NOT NULL,
    value BLOB NOT NULL
) STRICT;
CREATE INDEX free_secrets ON secrets (length(value)) WHERE is_free;

CREATE TABLE accounts (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL,
    folded_name TEXT NOT NULL UNIQUE,
    node BLOB NOT NULL UNIQUE,
    identity_key BLOB NOT NULL,
    transfer_key BLOB NOT NULL,
    -- It lets the account recognise the ids that it has given to messages and pings.
    tagging_key BLOB NOT NULL,
    -- Its registrations, each a certification path: under the gateway's self-issued certificate,
    -- and under its pairing with the Internet gateway at `address`.
    home BLOB,
    abroad BLOB,
    address TEXT,
    -- A sealed account has these three. `locked_key` is the private half of `sealing_key`.
    sealing_key BLOB,
    salt BLOB,
    locked_key BLOB,
    -- Whether the messages from before it was sealed are still being sealed.
    is_sealing INTEGER NOT NULL DEFAULT 0,
    -- A key with a flipped bit may still look like a key, so this is the CRC-32 of `all_keys`.
    keys_checksum INTEGER NOT NULL DEFAULT 0,
    all_keys TEXT AS (hex(identity_key) || hex(transfer_key) || hex(tagging_key) || hex(sealing_key) || hex(salt) || hex(locked_key))
) STRICT;

-- These change often, so they are kept apart from an account's long row.
CREATE TABLE counters (
    account INTEGER PRIMARY KEY REFERENCES accounts ON DELETE CASCADE,
    -- It numbers messages, and the changes to them.
    last_event INTEGER NOT NULL DEFAULT 0,
    -- It orders the authorizations and the session keys that the account gives out.
    last_serial INTEGER NOT NULL DEFAULT 0
) STRICT;

CREATE TABLE tokens (
    digest BLOB PRIMARY KEY,
    account INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
    created_at INTEGER NOT NULL,
    -- The public half of a key that is derived from the token, and the sealing key under it.
    public_key BLOB NOT NULL,
    locked_key BLOB
) STRICT;

CREATE TABLE contacts (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    account INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
    name TEXT NOT NULL,
    folded_name TEXT NOT NULL,
    kind INTEGER NOT NULL DEFAULT 0,
    node BLOB,
    is_blocked INTEGER NOT NULL DEFAULT 0,
    key_changed_at INTEGER,
    -- The contact's latest authorization for us, and ours for the contact.
    theirs BLOB,
    ours BLOB,
    -- The key from the contact's invitation, while `theirs` is for that key and not for our own.
    invitation_key BLOB,
    UNIQUE (account, folded_name),
    UNIQUE (account, node)
) STRICT;

-- How far the exchange with each contact has got. `Channel` in the code explains the columns.
CREATE TABLE channels (
    contact INTEGER PRIMARY KEY REFERENCES contacts ON DELETE CASCADE,
    own_key_id BLOB,
    own_key_serial INTEGER NOT NULL DEFAULT 0,
    peer_key_id BLOB NOT NULL DEFAULT x'',
    peer_key BLOB NOT NULL DEFAULT x'',
    peer_key_serial INTEGER NOT NULL DEFAULT 0,
    peer_key_uses INTEGER NOT NULL DEFAULT 0,
    peer_key_until INTEGER NOT NULL DEFAULT 0,
    peer_key_carried_messages INTEGER NOT NULL DEFAULT 0,
    spent_key BLOB,
    lacked_key_id BLOB,
    lacked_at INTEGER NOT NULL DEFAULT 0,
    needs_authorization INTEGER NOT NULL DEFAULT 0,
    wants_resend INTEGER NOT NULL DEFAULT 0,
    announce_at INTEGER,
    announcements INTEGER NOT NULL DEFAULT 0,
    owes_note INTEGER NOT NULL DEFAULT 0
) STRICT;

-- What each conversation counts against messenger.max_size.
CREATE TABLE usage (
    contact INTEGER PRIMARY KEY REFERENCES contacts ON DELETE CASCADE,
    incoming INTEGER NOT NULL DEFAULT 0,
    outgoing INTEGER NOT NULL DEFAULT 0
) STRICT;

CREATE TRIGGER account_added AFTER INSERT ON accounts BEGIN
    INSERT INTO counters (account) VALUES (new.id);
END;
CREATE TRIGGER contact_added AFTER INSERT ON contacts BEGIN
    INSERT INTO channels (contact) VALUES (new.id);
    INSERT INTO usage (contact) VALUES (new.id);
END;

-- An invitation is known by the throwaway key in it.
CREATE TABLE invitations (
    node BLOB PRIMARY KEY,
    contact INTEGER NOT NULL REFERENCES contacts ON DELETE CASCADE,
    serial INTEGER NOT NULL,
    is_taken INTEGER NOT NULL DEFAULT 0,
    expires_at INTEGER NOT NULL
) STRICT;
CREATE INDEX invitations_by_contact ON invitations (contact);

-- Every unexpired PDA that was issued to a contact or to its invitations, so that it can be withdrawn.
CREATE TABLE pdas (
    contact INTEGER NOT NULL REFERENCES contacts ON DELETE CASCADE,
    subject BLOB NOT NULL,
    expires_at INTEGER NOT NULL,
    is_withdrawn INTEGER NOT NULL DEFAULT 0,
    certificate BLOB NOT NULL
) STRICT;
CREATE INDEX pdas_by_contact ON pdas (contact);

CREATE TABLE session_keys (
    contact INTEGER NOT NULL REFERENCES contacts ON DELETE CASCADE,
    id BLOB NOT NULL,
    secret INTEGER NOT NULL,
    keep_until INTEGER NOT NULL,
    -- How many parcels have come for it, and how many the contact says that it has sent in all.
    received INTEGER NOT NULL DEFAULT 0,
    expected INTEGER,
    PRIMARY KEY (contact, id)
) STRICT;
CREATE TRIGGER session_key_deleted AFTER DELETE ON session_keys BEGIN
    UPDATE secrets SET is_free = 1, value = zeroblob(length(value)) WHERE id = old.secret;
END;

CREATE TABLE messages (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    account INTEGER NOT NULL,
    contact INTEGER NOT NULL REFERENCES contacts ON DELETE CASCADE,
    -- The account's events at which it was first stored, and last changed.
    number INTEGER NOT NULL,
    changed INTEGER NOT NULL,
    direction INTEGER NOT NULL,
    wire_id BLOB NOT NULL,
    state INTEGER NOT NULL,
    error TEXT,
    stored_at INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    -- The key that its description and its file are encrypted under.
    secret INTEGER NOT NULL,
    is_sealed INTEGER NOT NULL,
    file TEXT,
    content_size INTEGER NOT NULL,
    chunks_per_piece INTEGER NOT NULL,
    -- How many pieces have come or have left, and for an incoming message which.
    pieces_done INTEGER NOT NULL,
    pieces BLOB NOT NULL,
    kept INTEGER NOT NULL,
    description BLOB NOT NULL,
    -- The CRC-32 of its file, once that is whole. A backup checks it, since it may lack the key.
    checksum INTEGER,
    UNIQUE (account, number),
    UNIQUE (account, changed),
    UNIQUE (contact, direction, wire_id)
) STRICT;
CREATE INDEX conversations ON messages (contact, number);
CREATE INDEX messages_by_file ON messages (file) WHERE file IS NOT NULL;
CREATE INDEX messages_being_received ON messages (expires_at) WHERE state = 4 AND error IS NULL;

-- Files that no message has: those being written, and those that are to be erased. No other file
-- is ever erased, so damage to the table of messages cannot cost one.
CREATE TABLE loose_files (name TEXT PRIMARY KEY, is_being_written INTEGER NOT NULL) STRICT;

CREATE TRIGGER message_added AFTER INSERT ON messages BEGIN
    DELETE FROM loose_files WHERE name = new.file;
    UPDATE usage SET incoming = incoming + iif(new.direction = 0, new.kept, 0),
        outgoing = outgoing + iif(new.direction = 1, new.kept, 0) WHERE contact = new.contact;
END;
CREATE TRIGGER message_deleted AFTER DELETE ON messages BEGIN
    UPDATE secrets SET is_free = 1, value = zeroblob(length(value)) WHERE id = old.secret;
    INSERT OR REPLACE INTO loose_files SELECT old.file, 0 WHERE old.file IS NOT NULL;
    UPDATE usage SET incoming = incoming - iif(old.direction = 0, old.kept, 0),
        outgoing = outgoing - iif(old.direction = 1, old.kept, 0) WHERE contact = old.contact;
    UPDATE parcels SET is_unwanted = 1 WHERE message = old.id;
END;

-- Incoming messages that were deleted, so that a repeat does not bring one back.
CREATE TABLE deleted_messages (
    contact INTEGER NOT NULL REFERENCES contacts ON DELETE CASCADE,
    wire_id BLOB NOT NULL,
    was_whole INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    PRIMARY KEY (contact, wire_id)
) STRICT, WITHOUT ROWID;

CREATE TABLE idempotency_keys (
    account INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
    digest BLOB NOT NULL,
    number INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    PRIMARY KEY (account, digest)
) STRICT, WITHOUT ROWID;

-- The outgoing messages that may still have to be sent. `Outgoing` in the code explains the columns.
CREATE TABLE outbox (
    message INTEGER PRIMARY KEY REFERENCES messages ON DELETE CASCADE,
    contact INTEGER NOT NULL,
    content_size INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    wrapped_key BLOB,
    parcel_name TEXT,
    pending BLOB NOT NULL,
    is_ready INTEGER NOT NULL,
    is_paused INTEGER NOT NULL,
    has_expired INTEGER NOT NULL,
    resend_at INTEGER,
    resends INTEGER NOT NULL,
    repairs INTEGER NOT NULL
) STRICT;
CREATE INDEX ready_messages ON outbox (contact, content_size, message) WHERE is_ready;

-- Our parcels in the gateway's queue. Each is recorded before it is handed over, and its row outlasts
-- its message or its contact until the parcel has been taken back.
CREATE TABLE parcels (
    name TEXT PRIMARY KEY,
    contact INTEGER NOT NULL,
    message INTEGER,
    piece INTEGER NOT NULL,
    -- How much it counts against the room for files.
    bulk INTEGER NOT NULL,
    -- Whether its recipient is in this home.
    is_local INTEGER NOT NULL,
    -- The contact's authorization that it is signed under, and the session key that it is encrypted to.
    authorization_serial INTEGER NOT NULL,
    peer_key_id BLOB NOT NULL,
    made_at INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    is_unwanted INTEGER NOT NULL DEFAULT 0
) STRICT;
CREATE INDEX parcels_by_message ON parcels (message, contact);
CREATE INDEX bulky_parcels ON parcels (is_local, contact, bulk) WHERE bulk > 0;
CREATE INDEX unwanted_parcels ON parcels (name) WHERE is_unwanted;
CREATE TRIGGER contact_deleted AFTER DELETE ON contacts BEGIN
    UPDATE parcels SET is_unwanted = 1 WHERE contact = old.id;
END;

-- What we owe each contact about its messages. `parcel` names the parcel that is carrying it.
CREATE TABLE receipts (
    contact INTEGER NOT NULL REFERENCES contacts ON DELETE CASCADE,
    wire_id BLOB NOT NULL,
    verdict INTEGER NOT NULL,
    due_at INTEGER NOT NULL,
    parcel TEXT,
    PRIMARY KEY (contact, wire_id)
) STRICT, WITHOUT ROWID;
CREATE INDEX receipts_by_parcel ON receipts (parcel);

-- The parcels that were dropped unread, by reason, for the status.
CREATE TABLE losses (reason TEXT PRIMARY KEY, parcels INTEGER NOT NULL, last_at INTEGER NOT NULL) STRICT;
