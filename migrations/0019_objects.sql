CREATE OR REPLACE TRIGGER require_format BEFORE UPDATE OF turn, checkpoint ON lapse.runs
FOR EACH ROW EXECUTE FUNCTION lapse.require_format(19);

ALTER TABLE lapse.objects
    -- The store has shown the object. If it is missing later, a worker has removed it and then died.
    ADD is_seen boolean NOT NULL DEFAULT false,
    -- How often its folder had been emptied before this listing.
    ADD listings integer NOT NULL DEFAULT 0;

-- `listed_to` now has the store's own marker, and no longer a key.
UPDATE lapse.objects SET listed_to = NULL WHERE listed_to IS NOT NULL;

ALTER TABLE lapse.subjects ADD files_missing bigint NOT NULL DEFAULT 0, ADD files_kept bigint NOT NULL DEFAULT 0;
