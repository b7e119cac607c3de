-- The links with which a person first gets into the web app. Each works once.
CREATE TABLE links (
    account INTEGER PRIMARY KEY REFERENCES accounts ON DELETE CASCADE,
    digest BLOB NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;

-- A token with a device is a browser's session. `used_at` is absent if the clock was wrong then.
ALTER TABLE tokens ADD device TEXT;
ALTER TABLE tokens ADD used_at INTEGER;

-- The number of the last message in the conversation that its owner has seen.
ALTER TABLE usage ADD read_to INTEGER NOT NULL DEFAULT 0;

-- The kind of a message's error, by which the web app says it in the reader's language.
ALTER TABLE messages ADD failure INTEGER;

-- Whatever changes the list of conversations is an event, so that open pages can wait for one number.
CREATE TRIGGER contact_added_event AFTER INSERT ON contacts BEGIN
    UPDATE counters SET last_event = last_event + 1 WHERE account = new.account;
END;
CREATE TRIGGER contact_changed_event AFTER UPDATE ON contacts BEGIN
    UPDATE counters SET last_event = last_event + 1 WHERE account = new.account;
END;
CREATE TRIGGER contact_deleted_event AFTER DELETE ON contacts BEGIN
    UPDATE counters SET last_event = last_event + 1 WHERE account = old.account;
END;
CREATE TRIGGER message_deleted_event AFTER DELETE ON messages BEGIN
    UPDATE counters SET last_event = last_event + 1 WHERE account = old.account;
END;
CREATE TRIGGER conversation_read_event AFTER UPDATE OF read_to ON usage BEGIN
    UPDATE counters SET last_event = last_event + 1
        WHERE account = (SELECT account FROM contacts WHERE id = new.contact);
END;
