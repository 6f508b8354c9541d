-- An older worker would not notice a pause.
CREATE OR REPLACE TRIGGER require_format BEFORE UPDATE OF turn, checkpoint ON lapse.runs
    FOR EACH ROW EXECUTE FUNCTION lapse.require_format(6);

-- While this has its one row, nothing but credentials is deleted.
CREATE TABLE lapse.pause (
    since  timestamptz NOT NULL DEFAULT lapse.now(),
    reason text
);
CREATE UNIQUE INDEX pause_is_single ON lapse.pause ((true));

-- The span that accepted the request, to which the erasure links back.
ALTER TABLE lapse.subjects ADD traceparent text;
