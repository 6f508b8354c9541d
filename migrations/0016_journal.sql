-- Changes when the server restarts or fails over, and when the database is copied or restored. Each of those may have
-- taken the ledger back in time.
CREATE FUNCTION lapse.incarnation() RETURNS text LANGUAGE sql STABLE AS $$
    SELECT concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()), oid, 'lapse.holds'::regclass::oid)
    FROM pg_database WHERE datname = current_database()
$$;

CREATE TABLE lapse.journal (
    -- Tells this ledger's entries in the broker's journal from those of an earlier one with the same namespace.
    ledger     uuid NOT NULL,
    -- The incarnation in which the ledger was last found to have all that the journal has.
    checked_in text NOT NULL
);

ALTER TABLE lapse.journal REPLICA IDENTITY FULL;
INSERT INTO lapse.journal VALUES (gen_random_uuid(), lapse.incarnation());

ALTER TABLE lapse.runs DROP CONSTRAINT runs_waits_for_check, ADD CONSTRAINT runs_waits_for_check CHECK (waits_for IN (
    'next_turn', 'holds_worker', 'blocker', 'pause', 'lock', 'redis', 'replica', 'journal',
    'object_store', 'objects', 'reminder', 'confirmation', 'hold', 'earlier_run'));
