-- An older worker would delete a row and forget its file.
CREATE OR REPLACE TRIGGER require_format BEFORE UPDATE OF turn, checkpoint ON lapse.runs
    FOR EACH ROW EXECUTE FUNCTION lapse.require_format(4);

-- As wake_at, but by lapse.now().
ALTER TABLE lapse.runs ADD wake_on timestamptz;
CREATE INDEX runs_to_wake_on ON lapse.runs (wake_on) WHERE wake_on IS NOT NULL;

-- Objects whose rows have gone. An entry is dropped, with its key, once the object has.
CREATE TABLE lapse.objects (
    id          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    key         text NOT NULL,
    -- Stands for every key that starts with it. Those up to listed_to have entries of their own.
    is_prefix   boolean NOT NULL DEFAULT false,
    listed_to   text,
    -- Its row and all above that, each as lapse.name spells it, so that a later hold still covers it.
    lineage     text[] NOT NULL,
    -- For court orders: the row's clock in UTC or, under a prefix, the end of its subject's grace.
    age         timestamp,
    run_id      uuid,
    queued_at   timestamptz NOT NULL DEFAULT lapse.now(),
    attempts    integer NOT NULL DEFAULT 0,
    last_error  text,
    -- On the server's real clock.
    retry_at    timestamptz NOT NULL DEFAULT 'epoch'
);

CREATE INDEX objects_by_key ON lapse.objects USING hash (key);
CREATE INDEX objects_by_lineage ON lapse.objects USING gin (lineage);
CREATE INDEX objects_by_run ON lapse.objects (run_id);

-- With an empty id, it says only that a row of the dataset is in the lineage.
CREATE FUNCTION lapse.name(dataset text, id text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN length(dataset)::text || ':' || dataset || id;

CREATE INDEX hold_targets_by_name ON lapse.hold_targets (lapse.name(dataset, row_id));

-- Whether a hold, a blocker or a court order covers something whose row has gone.
CREATE FUNCTION lapse.is_held(lineage text[], age timestamp) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT EXISTS (
        SELECT FROM lapse.hold_targets WHERE lapse.name(dataset, row_id) = ANY($1)
        AND (narrowed_to IS NULL OR lapse.name(narrowed_to, '') = ANY($1) OR '*' = ANY($1))
    ) OR EXISTS (
        SELECT FROM lapse.override_targets WHERE lapse.name(dataset, row_id) = ANY($1)
        AND (narrowed_to IS NULL OR lapse.name(narrowed_to, '') = ANY($1) OR '*' = ANY($1))
        AND ($2 + period > lapse.now() AT TIME ZONE 'UTC' OR $2 IS NULL AND kind = 'keep_at_least'))
$$;

ALTER TABLE lapse.subjects
    -- Its rows have gone, and its prefix and its participants have been seen to.
    ADD handed_over boolean NOT NULL DEFAULT false,
    ADD is_overdue boolean NOT NULL DEFAULT false,
    ADD files_removed bigint NOT NULL DEFAULT 0,
    -- False where an earlier release did some of the work, and so the counts are not whole.
    ADD is_counted boolean NOT NULL DEFAULT true;

UPDATE lapse.subjects SET is_counted = false WHERE state <> 'active';

CREATE TABLE lapse.subject_counts (
    kind       text NOT NULL,
    id         text COLLATE "C" NOT NULL,
    dataset    text NOT NULL,
    deleted    bigint NOT NULL,
    anonymized bigint NOT NULL,
    detached   bigint NOT NULL,
    PRIMARY KEY (kind, id, dataset)
);

-- What each participant has been asked to erase.
CREATE TABLE lapse.confirmations (
    id           uuid PRIMARY KEY,
    kind         text NOT NULL,
    subject_id   text COLLATE "C" NOT NULL,
    participant  text NOT NULL,
    attempts     integer NOT NULL DEFAULT 0,
    ask_at       timestamptz NOT NULL DEFAULT lapse.now(),
    confirmed_at timestamptz,
    UNIQUE (kind, subject_id, participant)
);

CREATE INDEX confirmations_open ON lapse.confirmations (ask_at) WHERE confirmed_at IS NULL;

-- Any transaction appends here without waiting for another. The relay chains the entries afterwards.
CREATE TABLE lapse.evidence (
    id       bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    body     text NOT NULL,
    position bigint UNIQUE,
    -- SHA-256 of the previous entry's hash, and then the body.
    hash     bytea
);

CREATE INDEX evidence_unchained ON lapse.evidence (id) WHERE position IS NULL;

CREATE FUNCTION lapse.keep_evidence() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE 'the evidence is append-only';
END $$;

CREATE TRIGGER no_removal BEFORE DELETE OR TRUNCATE ON lapse.evidence EXECUTE FUNCTION lapse.keep_evidence();
CREATE TRIGGER no_edit BEFORE UPDATE ON lapse.evidence FOR EACH ROW
    WHEN (OLD.position IS NOT NULL OR NEW.body <> OLD.body) EXECUTE FUNCTION lapse.keep_evidence();

-- The event's own time. Once pruned, an event is known only to be no later than the horizon.
ALTER TABLE lapse.inbox ADD time timestamptz;
CREATE INDEX inbox_by_age ON lapse.inbox (received_at);
CREATE INDEX notices_by_age ON lapse.notices (created_at);

CREATE TABLE lapse.horizon (time timestamptz NOT NULL);
INSERT INTO lapse.horizon VALUES ('0001-01-01 00:00+00');
