-- How far the answer to a CCA has got through the list of acknowledgements, as a rowid of that
-- table, so that a courier whose call was cut short goes on from there.
ALTER TABLE ccas ADD COLUMN acknowledged_to INTEGER NOT NULL DEFAULT 0;
-- How many times the cargoes of that answer had to be made smaller before one got through.
ALTER TABLE ccas ADD COLUMN reductions INTEGER NOT NULL DEFAULT 0;
