-- What a subject's own row led to when its deletion was asked for. When the erasure begins, whatever the row no longer
-- leads to moves into lapse.loose_ends or, if it has no dataset, into lapse.objects. The columns are as in those.
CREATE TABLE lapse.subject_notes (
    kind         text NOT NULL,
    id           text COLLATE "C" NOT NULL,
    dataset      text,
    link         text,
    key          text[] NOT NULL,
    is_prefix    boolean NOT NULL,
    large_object oid,
    owners       text[] NOT NULL,
    lineage      text[] NOT NULL,
    age          timestamp
);

ALTER TABLE lapse.subject_notes REPLICA IDENTITY FULL;
CREATE INDEX subject_notes_by_subject ON lapse.subject_notes (kind, id);

-- The clocks that a due row had before a trigger, set off by Lapse, wrote to it. They count until anybody else writes.
CREATE TABLE lapse.moved_clocks (
    relation text NOT NULL,
    row_id   text NOT NULL,
    written  xid NOT NULL,
    clocks   text[] NOT NULL,
    PRIMARY KEY (relation, row_id)
);

-- With these, an erasure takes the history of the subject's rows that the application had deleted before.
ALTER TABLE lapse.former_owners ADD owners text[] NOT NULL DEFAULT '{}';
CREATE INDEX former_owners_by_owner ON lapse.former_owners USING gin (owners);

ALTER TABLE lapse.permits ADD run_id uuid;

-- For the guard's triggers, which can't write since they are STABLE.
CREATE FUNCTION lapse.queue_object(key text, is_prefix boolean, large_object oid, owners text[], lineage text[], age timestamp)
RETURNS void LANGUAGE sql AS $$
    INSERT INTO lapse.objects (key, is_prefix, large_object, owners, lineage, age, run_id)
    SELECT $1, $2, $3, $4, $5, $6, run_id FROM lapse.permits WHERE transaction = pg_current_xact_id_if_assigned()
$$;

CREATE FUNCTION lapse.queue_orphan(dataset text, link text, key text[], owners text[], lineage text[], age timestamp)
RETURNS void LANGUAGE sql AS $$
    INSERT INTO lapse.loose_ends (dataset, link, key, owners, lineage, age, run_id)
    SELECT $1, $2, $3, $4, $5, $6, run_id FROM lapse.permits WHERE transaction = pg_current_xact_id_if_assigned()
$$;

-- Accounts that have been anonymized, and whose sessions in Redis have yet to go.
CREATE TABLE lapse.sign_outs (id text PRIMARY KEY);
