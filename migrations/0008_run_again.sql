-- An older worker would miss `run_again`.
CREATE OR REPLACE TRIGGER require_format BEFORE UPDATE OF turn, checkpoint ON lapse.runs
    FOR EACH ROW EXECUTE FUNCTION lapse.require_format(8);

-- Something has happened during this turn that the run may not have seen, so another turn follows at once.
ALTER TABLE lapse.runs ADD run_again boolean NOT NULL DEFAULT false;
UPDATE lapse.runs SET run_again = true, wake_on = NULL WHERE wake_on = 'infinity';
