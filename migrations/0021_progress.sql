-- A worker of an earlier format would send refused messages again at once, and would report no progress.
CREATE OR REPLACE TRIGGER require_format BEFORE UPDATE OF turn, checkpoint ON lapse.runs
    FOR EACH ROW EXECUTE FUNCTION lapse.require_format(21);

ALTER TABLE lapse.runs
    -- When it last advanced, or became due. NULL while it waits for something that is meant to stop it.
    ADD due_since timestamptz,
    -- What has gone wrong since then.
    ADD last_error text;
ALTER TABLE lapse.runs ALTER due_since SET DEFAULT lapse.now();

-- Of the refused messages of one route, only the oldest has a time to be tried again. The others wait until it has gone.
ALTER TABLE lapse.outbox
    ADD retry_at timestamptz DEFAULT '-infinity',
    ADD route text,
    ADD refusals integer NOT NULL DEFAULT 0;
CREATE INDEX outbox_of_commands ON lapse.outbox (position) WHERE worker IS NOT NULL AND retry_at IS NOT NULL;
CREATE INDEX outbox_of_announcements ON lapse.outbox (position) WHERE worker IS NULL AND retry_at IS NOT NULL;
CREATE INDEX outbox_by_route ON lapse.outbox (route, position) WHERE route IS NOT NULL;

-- Set while its message waits for another try, and is no dead letter.
ALTER TABLE lapse.blockers ADD retried_since timestamptz;

-- What each consumer of a queue last said of itself. The times are by the server's real clock.
CREATE UNLOGGED TABLE lapse.consumers (
    id         uuid PRIMARY KEY,
    queue      text NOT NULL,
    seen_at    timestamptz NOT NULL,
    -- Of the oldest message that it has in hand.
    busy_since timestamptz,
    last_error text
);

-- Its rows never commit. Each needs a page of its own, which a full disk can't give.
CREATE UNLOGGED TABLE lapse.write_probes (filler bytea);
ALTER TABLE lapse.write_probes REPLICA IDENTITY FULL;
ALTER TABLE lapse.write_probes ALTER filler SET STORAGE PLAIN;

-- With these, a receipt costs the same however long the ledger is.
CREATE INDEX evidence_of_dismissed_objects ON lapse.evidence (id) WHERE body LIKE '%"object_dismissed"%';
CREATE INDEX requests_by_subject ON lapse.requests USING hash ((coalesce(subject->>'account_id', subject->>'workspace_id')));
