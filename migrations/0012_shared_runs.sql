-- An older worker would leave out the erasures that have joined a run.
CREATE OR REPLACE TRIGGER require_format BEFORE UPDATE OF turn, checkpoint ON lapse.runs
    FOR EACH ROW EXECUTE FUNCTION lapse.require_format(12);

-- For an account's erasure that had yet to start: the run that does its work too.
ALTER TABLE lapse.runs ADD joined uuid;
CREATE INDEX runs_by_joined ON lapse.runs (joined) WHERE joined IS NOT NULL;
