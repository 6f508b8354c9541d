-- An older worker has no default brake, and would not wait for a new policy's day.
CREATE OR REPLACE TRIGGER require_format BEFORE UPDATE OF turn, checkpoint ON lapse.runs
    FOR EACH ROW EXECUTE FUNCTION lapse.require_format(20);

ALTER TABLE lapse.runs DROP CONSTRAINT runs_waits_for_check, ADD CONSTRAINT runs_waits_for_check CHECK (waits_for IN (
    'next_turn', 'holds_worker', 'blocker', 'pause', 'lock', 'redis', 'replica', 'journal', 'clock', 'brake',
    'object_store', 'objects', 'reminder', 'confirmation', 'hold', 'earlier_run'));

-- Until then, what the version before this one keeps still stays.
ALTER TABLE lapse.policies ADD waits_until timestamptz;

ALTER TABLE lapse.brake_passes
    -- NULL where a job has let several pass at once.
    ADD subject_id text COLLATE "C",
    -- The pass is for the subject's requests to delete data, and not for its erasure.
    ADD is_for_data boolean NOT NULL DEFAULT false,
    -- The request's time, until deletion begins. So long, a request with an earlier time can take the pass.
    ADD asked_at timestamptz,
    -- How many subjects there were, if they were counted for this pass.
    ADD population bigint;
CREATE INDEX brake_passes_provisional ON lapse.brake_passes (kind, asked_at) WHERE asked_at IS NOT NULL;

ALTER TABLE lapse.requests
    DROP CONSTRAINT requests_state_check,
    ADD CONSTRAINT requests_state_check
        CHECK (state IN ('refused', 'follows', 'open', 'unconfirmed', 'deferred', 'completed', 'cancelled')),
    -- NULL unless the brake counts the request, and once it is beyond the brake for good.
    ADD brake text CHECK (brake IN ('waiting', 'passing')),
    -- Whose data it takes.
    ADD brake_kind text,
    ADD brake_id text COLLATE "C";
CREATE INDEX requests_at_brake ON lapse.requests (brake_kind, brake_id) WHERE brake IS NOT NULL;

-- Where a cancellation ends every request before it, `call_off` ends only the one with its source and event id.
ALTER TABLE lapse.subject_events
    DROP CONSTRAINT subject_events_action_check,
    ADD CONSTRAINT subject_events_action_check CHECK (action IN ('request', 'cancel', 'call_off')),
    -- True or NULL. The request has no grace.
    ADD is_urgent boolean;

UPDATE lapse.subject_events e SET is_urgent = true FROM lapse.requests r
WHERE (r.source, r.event_id) = (e.source, e.event_id) AND e.action = 'request' AND r.reference IS NOT NULL;

-- A tie goes to the cancellation.
CREATE VIEW lapse.standing_requests AS
SELECT kind, id, source, event_id, time, erase_after, is_urgent FROM lapse.subject_events e
WHERE action = 'request' AND NOT EXISTS (
    SELECT FROM lapse.subject_events later WHERE (later.kind, later.id) = (e.kind, e.id) AND (
        later.action = 'cancel' AND later.time >= e.time
        OR later.action = 'call_off' AND (later.source, later.event_id) = (e.source, e.event_id)));

-- Whether the subject was on its way out at that time. Of two accounts that ask at one moment, the lesser id asks
-- first. An erasure that has begun after its grace counts whatever its time, since nothing can take it back.
CREATE FUNCTION lapse.is_going(kind text, id text, at timestamptz, asker text) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT EXISTS (
        SELECT FROM lapse.subjects s, LATERAL (SELECT s.state NOT IN ('active', 'scheduled')) own (has_begun)
        WHERE (s.kind, s.id) = ($1, $2 COLLATE "C") AND s.gone_at IS NULL AND (
            has_begun AND NOT EXISTS (SELECT FROM lapse.subject_events e WHERE (e.kind, e.id) = (s.kind, s.id) AND e.is_urgent)
            OR EXISTS (
                SELECT FROM lapse.subject_events e
                WHERE (e.kind, e.id, e.action) = (s.kind, s.id, 'request')
                  AND (e.time < $3 OR e.time = $3 AND (e.id < $4 COLLATE "C") IS NOT FALSE)
                  AND NOT EXISTS (
                      SELECT FROM lapse.subject_events later WHERE (later.kind, later.id) = (e.kind, e.id) AND (
                          later.action = 'cancel' AND later.time BETWEEN e.time AND $3 AND (has_begun AND e.is_urgent) IS NOT TRUE
                          OR later.action = 'call_off' AND (later.source, later.event_id) = (e.source, e.event_id))))))
$$;

-- The events by which a workspace's admin would leave, where the last one may not. Each is decided once the events
-- before it have had time to arrive, and again if one of those comes later still.
CREATE TABLE lapse.leavings (
    source        text NOT NULL,
    event_id      text NOT NULL,
    event_type    text NOT NULL,
    data          jsonb NOT NULL,
    time          timestamptz NOT NULL,
    account_id    text COLLATE "C" NOT NULL,
    workspaces    text[] NOT NULL,
    worker        text NOT NULL,
    traceparent   text,
    -- NULL until it has been decided for the first time.
    is_accepted   boolean,
    -- These go by the server's real clock. The last two are set while it waits for a decision.
    received_at   timestamptz NOT NULL DEFAULT clock_timestamp(),
    pending_since timestamptz,
    wake_at       timestamptz,
    PRIMARY KEY (source, event_id)
);

CREATE INDEX leavings_by_time ON lapse.leavings (time);
CREATE INDEX leavings_to_wake ON lapse.leavings (wake_at) WHERE wake_at IS NOT NULL;
