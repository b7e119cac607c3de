-- The tables are those of the SQLite migrations one folder up, where each is explained, and have the
-- same names for their columns, so that a backup can be copied from one to the other. `rowid` keeps
-- the order of insertion where that matters. Times are Unix seconds by the gateway's clock, except
-- those of type timestamptz, which are by the database's.

-- One row. Each counter grows with every change to its subject, so that a process can tell what it
-- must read again. The generation is replaced along with all the data, by a restore or a wipe.
CREATE TABLE versions (
    generation uuid NOT NULL DEFAULT gen_random_uuid(),
    keys bigint NOT NULL DEFAULT 0,
    trust bigint NOT NULL DEFAULT 0,
    carried bigint NOT NULL DEFAULT 0
);
INSERT INTO versions DEFAULT VALUES;

CREATE FUNCTION count_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE versions SET
        keys = keys + (TG_ARGV[0] = 'keys')::int,
        trust = trust + (TG_ARGV[0] = 'trust')::int,
        carried = carried + (TG_ARGV[0] = 'carried')::int;
    RETURN NULL;
END $$;

-- The processes that are running, each with its internet.address.
CREATE TABLE processes (
    id bigint PRIMARY KEY,
    address text NOT NULL,
    alive_until timestamptz NOT NULL
) WITH (fillfactor = 20);

-- The token is new each time that a lease is taken.
CREATE TABLE leases (
    subject bytea PRIMARY KEY,
    process bigint NOT NULL,
    token bigint NOT NULL,
    held_until timestamptz NOT NULL
) WITH (fillfactor = 50, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);

-- What a gateway on SQLite keeps in memory or in files of its own.
CREATE TABLE grants (
    digest bytea PRIMARY KEY,
    node bytea NOT NULL,
    expires_at bigint NOT NULL,
    good_until timestamptz NOT NULL
);
CREATE INDEX ON grants (expires_at);
CREATE TABLE identity_keys (number bigint PRIMARY KEY, pkcs8 bytea NOT NULL);
CREATE TABLE secrets (name text PRIMARY KEY, content bytea NOT NULL);

CREATE TABLE clock (
    id bigint PRIMARY KEY,
    settled bigint NOT NULL,
    candidate bigint NOT NULL,
    candidate_age bigint NOT NULL,
    counted bigint NOT NULL
);
CREATE TABLE last_courier (id bigint PRIMARY KEY, synced_at bigint NOT NULL);

-- Keys and certificates.

CREATE TABLE certificates (rowid bigserial PRIMARY KEY, kind text NOT NULL, der bytea NOT NULL);
CREATE TABLE pairings (
    rowid bigserial PRIMARY KEY,
    address text NOT NULL,
    node bytea NOT NULL,
    not_after bigint NOT NULL,
    certificate bytea NOT NULL,
    authority bytea NOT NULL
);
CREATE TABLE upstreams (address text PRIMARY KEY, key bytea, servers text, offline_since bigint);
CREATE TABLE revoked_keys (
    pkcs8 bytea NOT NULL,
    certificate bytea NOT NULL,
    address text,
    authority bytea,
    expires_at bigint NOT NULL
);
CREATE UNIQUE INDEX ON revoked_keys (sha256(certificate));
CREATE TABLE revocation_notices (
    rowid bigserial PRIMARY KEY,
    peer bytea NOT NULL UNIQUE,
    expires_at bigint NOT NULL
);
CREATE TABLE successions (successor bytea PRIMARY KEY, spki bytea NOT NULL, signature bytea NOT NULL);

CREATE TRIGGER changed AFTER INSERT OR DELETE ON identity_keys
    FOR EACH ROW EXECUTE FUNCTION count_change('keys');
CREATE TRIGGER changed AFTER INSERT OR DELETE ON certificates
    FOR EACH ROW EXECUTE FUNCTION count_change('keys');
CREATE TRIGGER changed AFTER INSERT OR DELETE ON pairings
    FOR EACH ROW EXECUTE FUNCTION count_change('keys');
CREATE TRIGGER changed AFTER INSERT OR UPDATE OF key ON upstreams
    FOR EACH ROW EXECUTE FUNCTION count_change('keys');

CREATE TABLE session_keys (
    rowid bigserial,
    id bytea PRIMARY KEY,
    peer bytea NOT NULL,
    is_initial boolean NOT NULL,
    expires_at bigint NOT NULL,
    pkcs8 bytea NOT NULL
);
CREATE INDEX ON session_keys (peer, rowid);
CREATE INDEX ON session_keys (expires_at);

CREATE TABLE peer_keys (
    node bytea,
    peer bytea,
    id bytea NOT NULL,
    spki bytea NOT NULL,
    dated bigint NOT NULL,
    expires_at bigint NOT NULL,
    PRIMARY KEY (node, peer)
);
CREATE INDEX ON peer_keys (expires_at);

-- Nodes.

CREATE TABLE registrations (
    rowid bigserial,
    node bytea,
    issuer bytea,
    not_before bigint NOT NULL,
    not_after bigint,
    registered_at bigint NOT NULL,
    certificate bytea NOT NULL,
    seen_at bigint,
    PRIMARY KEY (node, issuer, not_after)
) WITH (fillfactor = 80);
CREATE INDEX ON registrations (not_after);

-- Our keys that have been revoked. SQLite empties the issuer of their registrations instead, but with a
-- million homes that would hold up every process.
CREATE TABLE disowning_keys (issuer bytea PRIMARY KEY);
CREATE VIEW standing_registrations AS SELECT * FROM registrations
WHERE issuer != '' AND issuer NOT IN (SELECT issuer FROM disowning_keys);

CREATE TABLE revocations (node bytea PRIMARY KEY, revoked_at bigint NOT NULL);
CREATE TRIGGER changed AFTER INSERT OR DELETE ON revocations
    FOR EACH ROW EXECUTE FUNCTION count_change('trust');

CREATE TABLE deauthorizations (
    owner bytea,
    endpoint bytea,
    serial bytea,
    expires_at bigint NOT NULL,
    PRIMARY KEY (owner, endpoint, serial)
);
CREATE INDEX ON deauthorizations (expires_at);
CREATE TRIGGER changed AFTER INSERT OR UPDATE ON deauthorizations
    FOR EACH ROW WHEN (new.owner = new.endpoint) EXECUTE FUNCTION count_change('trust');

CREATE TABLE deauthorization_notices (
    endpoint bytea,
    serial bytea,
    node bytea,
    peer bytea,
    is_answered boolean NOT NULL,
    noted_at bigint NOT NULL,
    expires_at bigint NOT NULL,
    PRIMARY KEY (endpoint, serial, node, peer)
);
CREATE TRIGGER changed AFTER DELETE ON deauthorization_notices
    FOR EACH ROW EXECUTE FUNCTION count_change('trust');

-- The queues. Every row of these tables is soon deleted, so they are vacuumed after a fixed number
-- of deletions. By default that would wait for a fifth of the table, however long the queue is.

-- The columns from `created_at` on are those of SQLite's `named_parcels` and `neighbour_parcels`. A
-- parcel for one of our own apps has no date, and cannot be found by its name.
CREATE TABLE parcels (
    id bigserial PRIMARY KEY,
    queue bigint NOT NULL,
    owner bytea NOT NULL,
    sender bytea NOT NULL,
    message_id text NOT NULL,
    recipient_id text NOT NULL,
    internet_address text,
    received_at bigint NOT NULL,
    expires_at bigint NOT NULL,
    size bigint NOT NULL,
    checksum bigint,
    head bytea NOT NULL,
    created_at bigint,
    serial bytea,
    trips bigint NOT NULL DEFAULT 0,
    last_trip bigint NOT NULL DEFAULT 0,
    home bytea,
    is_refused_upstream boolean NOT NULL DEFAULT false,
    neighbour bytea
) WITH (
    autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000,
    autovacuum_vacuum_cost_delay = 0,
    toast.autovacuum_vacuum_scale_factor = 0, toast.autovacuum_vacuum_threshold = 15000,
    toast.autovacuum_vacuum_cost_delay = 0
);
CREATE INDEX ON parcels (owner, queue, id);
CREATE INDEX ON parcels (expires_at);
CREATE INDEX ON parcels (sender, message_id) WHERE created_at IS NOT NULL;
CREATE INDEX ON parcels (id) WHERE queue = 1;
CREATE INDEX ON parcels (owner, lower(internet_address), id) WHERE queue = 1;
CREATE INDEX ON parcels (home) WHERE home IS NOT NULL;
CREATE INDEX ON parcels (neighbour) WHERE neighbour IS NOT NULL;

CREATE TABLE chunks (
    parcel bigint,
    start bigint,
    data bytea NOT NULL,
    PRIMARY KEY (parcel, start)
) WITH (
    autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000,
    toast.autovacuum_vacuum_scale_factor = 0, toast.autovacuum_vacuum_threshold = 50000,
    toast.autovacuum_vacuum_cost_delay = 0
);

-- Parcels are encrypted, so trying to compress them only wastes time.
ALTER TABLE parcels ALTER head SET STORAGE EXTERNAL;
ALTER TABLE chunks ALTER data SET STORAGE EXTERNAL;

-- Deleted parcels whose chunks stay for a while, since any process may still be sending them.
CREATE TABLE discarded (parcel bigint PRIMARY KEY, since timestamptz NOT NULL DEFAULT now());
CREATE INDEX ON discarded (since);

CREATE TABLE replay_records (
    key bytea PRIMARY KEY,
    fingerprint bytea NOT NULL,
    queue bigint NOT NULL,
    owner bytea NOT NULL,
    expires_at bigint NOT NULL,
    parcel bigint
) WITH (autovacuum_vacuum_scale_factor = 0.02, autovacuum_vacuum_cost_delay = 0);
CREATE INDEX ON replay_records (expires_at);
CREATE INDEX ON replay_records (owner, parcel) WHERE parcel IS NOT NULL;

CREATE TABLE rate_records (
    owner bytea NOT NULL,
    sender bytea NOT NULL,
    dated bigint NOT NULL,
    expires_at bigint NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0.02);
CREATE INDEX ON rate_records (owner, sender, dated);
CREATE INDEX ON rate_records (expires_at);

CREATE TABLE losses (
    expires_at bigint,
    cause text,
    parcels bigint NOT NULL,
    detail text NOT NULL,
    PRIMARY KEY (expires_at, cause)
);

-- Running totals, for each owner in `usage` and for everyone in `totals`. Everyone's total is the
-- sum of the rows for a queue. A writer adds to any row that nobody else is adding to, and makes
-- another if there is none, so no writer waits for the total.

CREATE TABLE usage (
    owner bytea,
    queue bigint,
    parcels bigint NOT NULL,
    bytes bigint NOT NULL,
    records bigint NOT NULL,
    PRIMARY KEY (owner, queue)
) WITH (fillfactor = 50, autovacuum_vacuum_scale_factor = 0.02);

CREATE TABLE totals (
    shard bigserial PRIMARY KEY,
    queue bigint NOT NULL,
    parcels bigint NOT NULL,
    bytes bigint NOT NULL,
    records bigint NOT NULL
) WITH (fillfactor = 20, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);

-- Owners are taken in order, so that two writers do not wait for each other.
CREATE FUNCTION add_usage(changes usage[], sign int) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    change record;
BEGIN
    IF cardinality(changes) = 0 THEN
        RETURN;
    END IF;
    INSERT INTO usage
    SELECT owner, queue, sign * parcels, sign * bytes, sign * records FROM unnest(changes) ORDER BY 1, 2
    ON CONFLICT (owner, queue) DO UPDATE SET
        parcels = usage.parcels + excluded.parcels,
        bytes = usage.bytes + excluded.bytes,
        records = usage.records + excluded.records;
    IF sign < 0 THEN
        FOR change IN SELECT owner, queue FROM unnest(changes) LOOP
            DELETE FROM usage
            WHERE owner = change.owner AND queue = change.queue AND parcels = 0 AND records = 0;
        END LOOP;
    END IF;
    FOR change IN
        SELECT queue, sign * sum(parcels) AS parcels, sign * sum(bytes) AS bytes,
            sign * sum(records) AS records
        FROM unnest(changes) GROUP BY queue
    LOOP
        UPDATE totals SET
            parcels = parcels + change.parcels,
            bytes = bytes + change.bytes,
            records = records + change.records
        WHERE shard = (SELECT shard FROM totals WHERE queue = change.queue LIMIT 1 FOR UPDATE SKIP LOCKED);
        IF NOT FOUND THEN
            INSERT INTO totals VALUES (DEFAULT, change.queue, change.parcels, change.bytes, change.records);
        END IF;
    END LOOP;
END $$;

CREATE FUNCTION count_usage() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    sign int := CASE TG_OP WHEN 'INSERT' THEN 1 ELSE -1 END;
BEGIN
    IF TG_TABLE_NAME = 'parcels' THEN
        PERFORM add_usage(ARRAY(
            SELECT (owner, queue, count(*), sum(size), 0)::usage FROM changed GROUP BY owner, queue), sign);
        IF sign < 0 THEN
            INSERT INTO discarded SELECT id FROM changed WHERE size > length(head);
        END IF;
    ELSIF TG_TABLE_NAME = 'replay_records' THEN
        PERFORM add_usage(ARRAY(
            SELECT (owner, queue, 0, 0, count(*))::usage FROM changed GROUP BY owner, queue), sign);
    ELSE
        PERFORM add_usage(ARRAY(SELECT (owner, 0, 0, 0, count(*))::usage FROM changed GROUP BY owner), sign);
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER added AFTER INSERT ON parcels
    REFERENCING NEW TABLE AS changed EXECUTE FUNCTION count_usage();
CREATE TRIGGER deleted AFTER DELETE ON parcels
    REFERENCING OLD TABLE AS changed EXECUTE FUNCTION count_usage();
CREATE TRIGGER added AFTER INSERT ON replay_records
    REFERENCING NEW TABLE AS changed EXECUTE FUNCTION count_usage();
CREATE TRIGGER deleted AFTER DELETE ON replay_records
    REFERENCING OLD TABLE AS changed EXECUTE FUNCTION count_usage();
CREATE TRIGGER added AFTER INSERT ON rate_records
    REFERENCING NEW TABLE AS changed EXECUTE FUNCTION count_usage();
CREATE TRIGGER deleted AFTER DELETE ON rate_records
    REFERENCING OLD TABLE AS changed EXECUTE FUNCTION count_usage();

-- A transaction that stores parcels holds a lane, from before it draws their ids until it ends.
-- Lanes are advisory locks whose first half is "AWLD". src/store/postgres/locks.rs says what they
-- are for.

CREATE FUNCTION take_lane(lanes int) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    FOR lane IN 1..lanes LOOP
        IF pg_try_advisory_xact_lock(1096240196, lane) THEN
            RETURN;
        END IF;
    END LOOP;
    PERFORM pg_advisory_xact_lock(1096240196, 1 + pg_backend_pid() % lanes);
END $$;

-- Returns an id such that no parcel with that id or a lower one is still to be committed.
CREATE FUNCTION settled_id(lanes int) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    drawn bigint := (SELECT last_value - (NOT is_called)::int FROM parcels_id_seq);
BEGIN
    FOR lane IN 1..lanes LOOP
        -- Rolling back the inner block is the only way to let go of the lock at once.
        BEGIN
            PERFORM pg_advisory_xact_lock_shared(1096240196, lane);
            RAISE 'passed';
        EXCEPTION WHEN raise_exception THEN
        END;
    END LOOP;
    RETURN drawn;
END $$;

-- Cargo.

CREATE TABLE acknowledgements (
    rowid bigserial,
    peer bytea,
    sender bytea,
    recipient_id text,
    message_id text,
    expires_at bigint NOT NULL,
    PRIMARY KEY (peer, sender, recipient_id, message_id)
);
CREATE INDEX ON acknowledgements (peer, rowid);
CREATE INDEX ON acknowledgements (expires_at);

CREATE TABLE ccas (
    peer bytea,
    message_id text,
    tries_left bigint NOT NULL,
    expires_at bigint NOT NULL,
    acknowledged_to bigint NOT NULL DEFAULT 0,
    reductions bigint NOT NULL DEFAULT 0,
    PRIMARY KEY (peer, message_id)
);
CREATE INDEX ON ccas (expires_at);

CREATE TABLE last_requests (
    home bytea PRIMARY KEY,
    dated bigint NOT NULL,
    expires_at bigint NOT NULL,
    cca bytea NOT NULL
);
CREATE INDEX ON last_requests (expires_at);

-- Tunnels.

CREATE TABLE tunnel_tokens (
    rowid bigserial,
    digest bytea PRIMARY KEY,
    tunnel text NOT NULL,
    is_source boolean NOT NULL,
    client bytea,
    expires_at bigint NOT NULL,
    services text NOT NULL
);

-- Neighbours and carrying.

CREATE TABLE neighbours (
    rowid bigserial,
    anchor bytea PRIMARY KEY,
    name text NOT NULL,
    keys bytea NOT NULL,
    session_key_id bytea NOT NULL,
    session_key bytea NOT NULL,
    address text,
    seen_at bigint
);
CREATE TABLE card_key (
    id bigint PRIMARY KEY,
    identity bytea NOT NULL,
    key_id bytea NOT NULL,
    pkcs8 bytea NOT NULL
);

CREATE TABLE carried (
    rowid bigserial,
    digest bytea PRIMARY KEY,
    kind bigint NOT NULL,
    sender bytea NOT NULL,
    recipient bytea NOT NULL,
    address text,
    message_id text NOT NULL,
    visit bigint NOT NULL,
    created_at bigint NOT NULL,
    expires_at bigint NOT NULL,
    size bigint NOT NULL,
    checksum bigint NOT NULL
);
CREATE TRIGGER changed AFTER INSERT OR DELETE ON carried
    FOR EACH ROW EXECUTE FUNCTION count_change('carried');
CREATE TABLE carried_chunks (
    digest bytea REFERENCES carried ON DELETE CASCADE,
    start bigint,
    data bytea NOT NULL,
    PRIMARY KEY (digest, start)
);
CREATE TABLE carried_digests (
    rowid bigserial UNIQUE,
    digest bytea PRIMARY KEY,
    is_passed_on boolean NOT NULL,
    expires_at bigint NOT NULL
);
CREATE TABLE carried_homes (
    rowid bigserial,
    home bytea,
    gateway bytea,
    expires_at bigint NOT NULL,
    PRIMARY KEY (home, gateway)
);
