-- An older worker knows nothing of settings and court orders, and so must not delete beside a newer
-- ledger. Every batch commits with its checkpoint, which such a worker can no longer write.
CREATE FUNCTION lapse.require_format() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF coalesce(nullif(current_setting('lapse.format', true), '')::integer, 1) < TG_ARGV[0]::integer THEN
        RAISE 'the ledger was written by a newer Lapse: upgrade this worker';
    END IF;
    RETURN NEW;
END $$;

CREATE TRIGGER require_format BEFORE UPDATE OF turn, checkpoint ON lapse.runs
    FOR EACH ROW EXECUTE FUNCTION lapse.require_format(2);

-- A queued run waits for an earlier run of its job.
ALTER TABLE lapse.runs DROP CONSTRAINT runs_state_check,
    ADD CONSTRAINT runs_state_check CHECK (state IN ('queued', 'waiting', 'running', 'completed', 'failed'));

CREATE INDEX runs_open ON lapse.runs ((work->>'job')) WHERE state <> 'completed';
CREATE INDEX runs_by_job ON lapse.runs ((work->>'job'), id);

-- The last slot of each job that the scheduler has dealt with, and the last event that it sent.
CREATE TABLE lapse.schedule (
    job      text PRIMARY KEY,
    slot     timestamptz NOT NULL,
    event_id text,
    sent_at  timestamptz
);

-- Every request to delete something, and every refusal.
CREATE TABLE lapse.requests (
    id           uuid PRIMARY KEY,
    source       text NOT NULL,
    event_id     text NOT NULL,
    event_type   text NOT NULL,
    -- As an event names it, like {"account_id": "42"}.
    subject      jsonb NOT NULL,
    actor_id     text,
    actor_role   text,
    reference    text,
    time         timestamptz NOT NULL,
    received_at  timestamptz NOT NULL DEFAULT lapse.now(),
    -- With `follows`, the state is that of the whole account or workspace, in lapse.subjects.
    state        text NOT NULL
                 CHECK (state IN ('refused', 'follows', 'open', 'unconfirmed', 'deferred', 'completed')),
    -- Why it was refused, or needs confirming.
    detail       text,
    -- The rows that it asks for. The run of the same id deletes them.
    reach        jsonb,
    -- Set by the first deferral. What is given access again after that keeps it.
    ended_access boolean NOT NULL DEFAULT false,
    confirmed_at timestamptz,
    finished_at  timestamptz,
    UNIQUE (source, event_id)
);

CREATE INDEX requests_by_event ON lapse.requests (event_id);
CREATE INDEX requests_by_age ON lapse.requests (received_at);
CREATE INDEX requests_open ON lapse.requests (id) WHERE state IN ('open', 'unconfirmed', 'deferred');

INSERT INTO lapse.requests
    (id, source, event_id, event_type, subject, actor_id, actor_role, time, received_at, state, detail)
SELECT gen_random_uuid(), i.source, i.event_id, event_type,
       jsonb_build_object(CASE split_part(event_type, '.', 1) WHEN 'timer' THEN 'job'
                          ELSE split_part(event_type, '.', 1) || '_id' END, coalesce(e.id, subject_id)),
       actor_id, actor_role, coalesce(e.time, received_at), received_at,
       CASE WHEN refusal IS NULL THEN 'follows' ELSE 'refused' END, refusal
FROM lapse.inbox i LEFT JOIN lapse.subject_events e USING (source, event_id)
WHERE refusal IS NOT NULL OR event_type IN ('account.deletion_requested', 'workspace.deleted');

-- The periods that workspaces have chosen. Generated SQL reads this table. A NULL period is "never".
CREATE TABLE lapse.settings (
    setting       text NOT NULL,
    workspace_id  text NOT NULL,
    time          timestamptz NOT NULL,
    period        interval,
    -- A longer period that still stands, so that a slip can be undone.
    earlier       interval,
    earlier_until timestamptz,
    PRIMARY KEY (setting, workspace_id)
);

CREATE INDEX settings_by_period ON lapse.settings (setting, period);

-- Court orders. Both times are those of the events. A withdrawal can arrive first.
CREATE TABLE lapse.overrides (
    override_id  text PRIMARY KEY,
    terms        jsonb,
    reference    text,
    ordered_at   timestamptz,
    withdrawn_at timestamptz
);

-- Where the orders in force start. Generated SQL reads this table.
CREATE TABLE lapse.override_targets (
    override_id text NOT NULL REFERENCES lapse.overrides,
    kind        text NOT NULL CHECK (kind IN ('keep_at_least', 'delete_after')),
    period      interval NOT NULL,
    dataset     text NOT NULL,
    narrowed_to text,
    row_id      text NOT NULL
);

CREATE INDEX override_targets_by_row ON lapse.override_targets (dataset, row_id);
CREATE INDEX override_targets_by_order ON lapse.override_targets (override_id);
CREATE INDEX hold_targets_by_row ON lapse.hold_targets (dataset, row_id);

-- The rows whose hold flag Lapse set, and so may clear.
CREATE TABLE lapse.flags (
    dataset text NOT NULL,
    row_id  text NOT NULL,
    PRIMARY KEY (dataset, row_id)
);

ALTER TABLE lapse.policies ADD material boolean NOT NULL DEFAULT false, ADD summary text;

CREATE TABLE lapse.acknowledgements (
    workspace_id    text NOT NULL,
    account_id      text NOT NULL,
    version         integer NOT NULL REFERENCES lapse.policies,
    acknowledged_at timestamptz NOT NULL DEFAULT lapse.now(),
    PRIMARY KEY (workspace_id, account_id, version)
);

-- What an account, or a workspace's admins, were told. Addresses are looked up when mail is sent.
CREATE TABLE lapse.notices (
    id         uuid PRIMARY KEY,
    kind       text NOT NULL CHECK (kind IN ('account', 'workspace')),
    subject_id text NOT NULL,
    notice     jsonb NOT NULL,
    created_at timestamptz NOT NULL DEFAULT lapse.now()
);

CREATE TABLE lapse.mails (
    notice_id  uuid NOT NULL REFERENCES lapse.notices ON DELETE CASCADE,
    account_id text NOT NULL,
    sent_at    timestamptz NOT NULL DEFAULT lapse.now(),
    PRIMARY KEY (notice_id, account_id)
);
