-- When a sync with a courier or a stick last succeeded. It has at most one row.
CREATE TABLE last_courier (id INTEGER PRIMARY KEY, synced_at INTEGER NOT NULL) STRICT;
