-- An older worker would drive through the brake, and take a return to the default for a choice.
CREATE OR REPLACE TRIGGER require_format BEFORE UPDATE OF turn, checkpoint ON lapse.runs
    FOR EACH ROW EXECUTE FUNCTION lapse.require_format(11);

-- What the answer said, so that a duplicate gets the same.
ALTER TABLE lapse.inbox ADD is_moot boolean NOT NULL DEFAULT false, ADD notes text[] NOT NULL DEFAULT '{}';

ALTER TABLE lapse.blockers
    -- The fingerprint of the letter that has taken its own letter's place, after a replay with another body.
    ADD corrected_to bytea,
    -- The broker dropped its letter, which was discarded before the holds worker had seen that.
    ADD is_forestalled boolean;

ALTER TABLE lapse.subjects
    -- Counts only while it is scheduled.
    ADD brake text CHECK (brake IN ('waiting', 'released')),
    ADD was_deferred boolean NOT NULL DEFAULT false;
UPDATE lapse.subjects SET was_deferred = true WHERE state = 'deferred';
CREATE INDEX subjects_at_brake ON lapse.subjects (kind, id) WHERE brake = 'waiting' AND state = 'scheduled';

-- A cancellation at the brake, which also ends the requests that no other can.
ALTER TABLE lapse.subject_events ADD at_brake boolean;

-- The erasures that have passed the brake in the last 24 hours.
CREATE TABLE lapse.brake_passes (
    id        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    kind      text NOT NULL,
    erasures  bigint NOT NULL,
    passed_at timestamptz NOT NULL DEFAULT lapse.now()
);

-- True or NULL. Of such a row, only the earlier period counts.
ALTER TABLE lapse.settings ADD follows_default boolean;

-- The rest is for the application. A view keeps its columns in every later release, and reveals no hold.

-- `lapse setup` writes these two from the policy.
CREATE TABLE lapse.setting_terms (
    setting        text PRIMARY KEY,
    default_period interval,
    min_period     interval NOT NULL,
    max_period     interval NOT NULL
);
-- A view that named the application's table would keep its migrations from changing that table.
CREATE FUNCTION lapse.workspace_ids() RETURNS SETOF text LANGUAGE sql STABLE AS 'SELECT NULL::text WHERE false';

-- As a policy writes it.
CREATE FUNCTION lapse.in_words(period interval) RETURNS text LANGUAGE sql IMMUTABLE
RETURN coalesce((
    SELECT (amount / size)::bigint::text || ' ' || unit || CASE WHEN amount = size THEN '' ELSE 's' END
    FROM (SELECT extract(year FROM period) * 12 + extract(month FROM period), extract(epoch FROM period)) whole (months, seconds),
        LATERAL (VALUES (1, nullif(months, 0), 12, 'year'), (2, nullif(months, 0), 1, 'month'), (3, seconds, 86400, 'day'),
                        (4, seconds, 3600, 'hour'), (5, seconds, 60, 'minute'), (6, seconds, 1, 'second')) units (place, amount, size, unit)
    WHERE amount % size = 0 ORDER BY place LIMIT 1), 'never');
GRANT EXECUTE ON FUNCTION lapse.now(), lapse.workspace_ids(), lapse.in_words(interval) TO PUBLIC;

-- A court order gives its subject a record too, so only those that a request or a cancellation has named are shown.
CREATE VIEW lapse.subject_status WITH (security_barrier) AS
SELECT kind, id, CASE state WHEN 'deferred' THEN 'erasing' ELSE state END AS state, erase_after,
    CASE WHEN state = 'erased' THEN erased_at END AS erased_at
FROM lapse.subjects s
WHERE heir IS NULL AND (state <> 'active' OR EXISTS (SELECT FROM lapse.subject_events e WHERE (e.kind, e.id) = (s.kind, s.id)));

CREATE VIEW lapse.account_status AS
SELECT id AS account_id, state, erase_after, erased_at FROM lapse.subject_status WHERE kind = 'account';

CREATE VIEW lapse.workspace_status AS
SELECT id AS workspace_id, state, erase_after, erased_at FROM lapse.subject_status WHERE kind = 'workspace';

-- As the purge has it, a choice counts within the bounds of the policy in force.
CREATE VIEW lapse.retention_settings AS
SELECT w.id AS workspace_id, t.setting,
    lapse.in_words(CASE WHEN is_waiting THEN s.earlier ELSE chosen END) AS period,
    lapse.in_words(default_period) AS default_period, lapse.in_words(min_period) AS min_period,
    lapse.in_words(max_period) AS max_period, is_default,
    CASE WHEN is_waiting THEN lapse.in_words(chosen) END AS next_period,
    CASE WHEN is_waiting THEN s.earlier_until END AS next_period_from
FROM lapse.workspace_ids() w (id) CROSS JOIN lapse.setting_terms t
LEFT JOIN lapse.settings s ON (s.setting, s.workspace_id) = (t.setting, w.id),
LATERAL (SELECT s.time IS NULL OR s.follows_default IS TRUE) follows (is_default),
LATERAL (SELECT CASE WHEN is_default OR coalesce(s.period, default_period) IS NULL THEN default_period
                     WHEN s.period IS NULL OR lapse.now() - s.period < lapse.now() - max_period THEN max_period
                     WHEN lapse.now() - s.period > lapse.now() - min_period THEN min_period ELSE s.period END) bounded (chosen),
LATERAL (SELECT s.earlier_until > lapse.now() AND coalesce(lapse.now() - s.earlier, '-infinity') < lapse.now() - chosen) delay (is_waiting);

CREATE INDEX notices_of_policy ON lapse.notices (subject_id) WHERE notice->>'kind' = 'policy_changed';

-- Acknowledging a version covers the earlier ones.
CREATE VIEW lapse.policy_notices WITH (security_barrier) AS
SELECT subject_id AS workspace_id, p.version, p.summary, n.created_at AS notified_at,
    ARRAY(SELECT DISTINCT account_id FROM lapse.acknowledgements a
          WHERE a.workspace_id = subject_id AND a.version >= p.version ORDER BY 1) AS acknowledged_by
FROM lapse.notices n JOIN lapse.policies p ON to_jsonb(p.version) = notice->'version'
WHERE notice->>'kind' = 'policy_changed' AND NOT EXISTS (
    SELECT FROM lapse.subjects s WHERE (s.kind, s.id) = ('workspace', subject_id COLLATE "C")
      AND (s.state IN ('erasing', 'deferred') OR s.state = 'erased' AND s.erased_at >= n.created_at));

CREATE VIEW lapse.pending_notices AS
SELECT workspace_id, version, summary, notified_at FROM lapse.policy_notices WHERE acknowledged_by = '{}';
