-- An older worker would erase the new owner of an id.
CREATE OR REPLACE TRIGGER require_format BEFORE UPDATE OF turn, checkpoint ON lapse.runs
    FOR EACH ROW EXECUTE FUNCTION lapse.require_format(9);

-- The tables, keys and link targets that `lapse setup` read from the catalog.
CREATE TABLE lapse.bindings (
    version  integer PRIMARY KEY REFERENCES lapse.policies,
    inferred jsonb NOT NULL
);

-- What the accounts' or the workspaces' dataset was called. The evidence still has these names.
CREATE TABLE lapse.former_names (
    kind    text NOT NULL,
    dataset text NOT NULL,
    PRIMARY KEY (kind, dataset)
);

ALTER TABLE lapse.subjects
    -- A row created after this is an heir's: a later owner of the id.
    ADD known_at timestamptz,
    -- So is any row at all, once this is set.
    ADD gone_at timestamptz,
    -- With `weighed`, Lapse has also looked for rows that could be either owner's.
    ADD heir text CHECK (heir IN ('seen', 'weighed')),
    -- The id as its row had it, where the ledger spells it otherwise.
    ADD spelling text,
    -- Of its row, as in lapse.objects, so that a later hold still covers its folder and its participants.
    ADD lineage text[] NOT NULL DEFAULT '{}',
    -- For an account: the workspace whose erasure takes it.
    ADD taken_with text COLLATE "C";

UPDATE lapse.subjects SET gone_at = erased_at WHERE state = 'erased' AND NOT has_shell;
CREATE INDEX subjects_by_workspace ON lapse.subjects (taken_with, id) WHERE taken_with IS NOT NULL;

-- Why one subject's work can't go on. Each piece of work clears its own cause.
CREATE TABLE lapse.stops (
    kind   text NOT NULL,
    id     text COLLATE "C" NOT NULL,
    cause  text NOT NULL,
    reason text NOT NULL,
    -- The run that is to fail for it.
    run_id uuid,
    since  timestamptz NOT NULL DEFAULT lapse.now(),
    PRIMARY KEY (kind, id, cause)
);

-- Orders that were made for an earlier owner of an id.
CREATE TABLE lapse.spent_orders (
    override_id text NOT NULL REFERENCES lapse.overrides,
    row_id      text NOT NULL,
    spent_at    timestamptz NOT NULL,
    PRIMARY KEY (override_id, row_id)
);

-- Generated SQL reads this view.
CREATE VIEW lapse.standing_orders AS
SELECT * FROM lapse.override_targets t
WHERE NOT EXISTS (SELECT FROM lapse.spent_orders s WHERE (s.override_id, s.row_id) = (t.override_id, t.row_id));

-- Subjects of whose kept rows a hold or an order protects some, as lapse.name spells them.
CREATE TABLE lapse.pins (name text PRIMARY KEY);

-- With `*`, the lineage is that of a subject's folder or participants, and starts with the subject.
CREATE OR REPLACE FUNCTION lapse.is_held(lineage text[], age timestamp) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT EXISTS (
        SELECT FROM lapse.hold_targets WHERE lapse.name(dataset, row_id) = ANY($1)
        AND (narrowed_to IS NULL OR lapse.name(narrowed_to, '') = ANY($1) OR '*' = ANY($1))
    ) OR EXISTS (
        SELECT FROM lapse.override_targets LEFT JOIN lapse.spent_orders USING (override_id, row_id)
        WHERE lapse.name(dataset, row_id) = ANY($1) AND ($2 > spent_at AT TIME ZONE 'UTC') IS NOT TRUE
        AND (narrowed_to IS NULL OR lapse.name(narrowed_to, '') = ANY($1) OR '*' = ANY($1))
        AND ($2 + period > lapse.now() AT TIME ZONE 'UTC' OR $2 IS NULL AND kind = 'keep_at_least')
    ) OR '*' = ANY($1) AND EXISTS (SELECT FROM lapse.pins WHERE name = $1[1])
$$;

-- A random placeholder, or the time of the rewrite, looks like a live value. So each that Lapse has written
-- is noted here, as a digest of the table, the row's key, the column and the value.
CREATE TABLE lapse.rewrites (digest uuid PRIMARY KEY);

-- The digest of a value, such as a token, that revoking has overwritten while other rows still link by it.
CREATE TABLE lapse.cut_links (
    dataset     text NOT NULL,
    column_name text NOT NULL,
    row_id      text NOT NULL,
    digest      text NOT NULL,
    -- Of the value that took its place.
    written     text NOT NULL,
    PRIMARY KEY (dataset, column_name, row_id)
);

-- Gives the target what the source has at a path, with objects on the way wherever the target has none.
CREATE FUNCTION lapse.graft(target jsonb, source jsonb, path text[]) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF source #> path IS NULL OR target #> path = source #> path THEN
        RETURN target;
    ELSIF cardinality(path) = 0 THEN
        RETURN source;
    ELSIF target #> path[1:1] IS NOT NULL THEN
        RETURN jsonb_set(target, path[1:1], lapse.graft(target #> path[1:1], source #> path[1:1], path[2:]));
    END IF;
    RETURN CASE jsonb_typeof(target) WHEN 'object' THEN target ELSE '{}' END
           || jsonb_build_object(path[1], lapse.graft(NULL, source #> path[1:1], path[2:]));
END $$;
