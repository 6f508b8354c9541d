-- From this format on, a worker reads the format at the start of each transaction, and waits. Earlier workers don't, so
-- these triggers keep them from applying an event, passing a marker or working on a run. They use up a retry on any
-- error that a function raises, but wait when the server misses a database. This has it report the cause as that.
CREATE OR REPLACE FUNCTION lapse.require_format() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF coalesce(nullif(current_setting('lapse.format', true), ''), TG_ARGV[1])::integer < TG_ARGV[0]::integer THEN
        PERFORM has_database_privilege('the ledger was written by a newer Lapse: upgrade this worker', 'CONNECT');
    END IF;
    RETURN NEW;
END $$;

-- The second argument is for a session that states no format, as the first format's workers didn't.
CREATE OR REPLACE TRIGGER require_format BEFORE UPDATE OF turn, checkpoint ON lapse.runs
    FOR EACH ROW EXECUTE FUNCTION lapse.require_format(22, 1);
CREATE TRIGGER require_format BEFORE INSERT ON lapse.inbox
    FOR EACH STATEMENT EXECUTE FUNCTION lapse.require_format(22);
CREATE TRIGGER require_format BEFORE UPDATE ON lapse.barrier_markers
    FOR EACH STATEMENT EXECUTE FUNCTION lapse.require_format(22);

ALTER TABLE lapse.runs
    -- The consumer that is at work on it.
    ADD replica uuid,
    -- How many replicas it could keep busy. It is 0 until the run has been deleting for a second.
    ADD demand integer NOT NULL DEFAULT 0,
    -- The job's run for which this one deletes a workspace's rows.
    ADD part_of uuid,
    DROP CONSTRAINT runs_waits_for_check, ADD CONSTRAINT runs_waits_for_check CHECK (waits_for IN (
        'next_turn', 'holds_worker', 'blocker', 'journal', 'pause', 'clock', 'brake', 'lock', 'redis', 'replica',
        'object_store', 'objects', 'reminder', 'confirmation', 'hold', 'earlier_run', 'policy', 'parts'));
CREATE INDEX runs_by_whole ON lapse.runs (part_of) WHERE part_of IS NOT NULL;

-- False once it is stopping, or has lost its queue.
ALTER TABLE lapse.consumers ADD takes_work boolean NOT NULL DEFAULT true;

CREATE FUNCTION lapse.replicas_wanted() RETURNS bigint LANGUAGE sql STABLE AS $$
    SELECT coalesce(sum(demand), 0) FROM lapse.runs WHERE state <> 'completed'
$$;
