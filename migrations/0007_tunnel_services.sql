-- The names of the tunnel's services, with commas between them. It is empty if it has none.
ALTER TABLE tunnel_tokens ADD COLUMN services TEXT NOT NULL DEFAULT '';
