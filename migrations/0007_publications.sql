-- An older worker's markers can overtake a hold on RabbitMQ 4.3.
CREATE OR REPLACE TRIGGER require_format BEFORE UPDATE OF turn, checkpoint ON lapse.runs
    FOR EACH ROW EXECUTE FUNCTION lapse.require_format(7);

-- Under a publication FOR ALL TABLES, a table with no replica identity takes no UPDATE or DELETE.
ALTER TABLE lapse.hold_targets REPLICA IDENTITY FULL;
ALTER TABLE lapse.horizon REPLICA IDENTITY FULL;
ALTER TABLE lapse.override_targets REPLICA IDENTITY FULL;
ALTER TABLE lapse.pause REPLICA IDENTITY FULL;
ALTER TABLE lapse.subject_events REPLICA IDENTITY FULL;
