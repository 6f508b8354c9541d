-- An older worker would take its batches past the guard with no record of what they set off.
CREATE OR REPLACE TRIGGER require_format BEFORE UPDATE OF turn, checkpoint ON lapse.runs
    FOR EACH ROW EXECUTE FUNCTION lapse.require_format(16);

-- The triggers of an earlier release need these functions until `lapse setup` has replaced them, and then it drops both.
DO $$ BEGIN
    DROP FUNCTION lapse.is_at_work(), lapse.await_holds(boolean);
EXCEPTION WHEN dependent_objects_still_exist THEN
END $$;

ALTER TABLE lapse.permits
    -- What the statement itself changes, each as an operation and a guard's name.
    ADD own text[] NOT NULL DEFAULT '{}',
    -- Set for a statement that no hold stops: the only columns that it may change in a protected row.
    ADD columns text[],
    -- Whether a protected row is left out of what the statement sets off, and a dataset in which one was.
    ADD spares boolean NOT NULL DEFAULT false,
    ADD spared text;

-- Where the holds, the narrowed blockers and the court orders start.
CREATE VIEW lapse.scopes AS
SELECT dataset, narrowed_to, row_id FROM lapse.hold_targets
UNION ALL SELECT dataset, narrowed_to, row_id FROM lapse.override_targets;

-- A summary of that in one row, since the guard asks for each statement of the application's.
CREATE TABLE lapse.scope_starts (datasets text[] NOT NULL, is_narrowed boolean NOT NULL);
ALTER TABLE lapse.scope_starts REPLICA IDENTITY FULL;
INSERT INTO lapse.scope_starts SELECT coalesce(array_agg(DISTINCT dataset), '{}'), count(narrowed_to) > 0 FROM lapse.scopes;

-- It steps through the indexes, so a hold costs the same however many there are.
CREATE FUNCTION lapse.sum_up_scopes() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    WITH RECURSIVE starts (name) AS (
        SELECT min(dataset) FROM lapse.scopes
        UNION ALL SELECT (SELECT min(dataset) FROM lapse.scopes WHERE dataset > name) FROM starts WHERE name IS NOT NULL
    ), summary (names, narrows) AS (
        SELECT coalesce(array_agg(name), '{}'),
               bool_or(EXISTS (SELECT FROM lapse.scopes WHERE dataset = name AND narrowed_to >= '')) IS TRUE
        FROM starts WHERE name IS NOT NULL)
    UPDATE lapse.scope_starts SET datasets = names, is_narrowed = narrows FROM summary
    WHERE (datasets, is_narrowed) <> (names, narrows);
    RETURN NULL;
END $$;

CREATE TRIGGER sum_up AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON lapse.hold_targets EXECUTE FUNCTION lapse.sum_up_scopes();
CREATE TRIGGER sum_up AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON lapse.override_targets EXECUTE FUNCTION lapse.sum_up_scopes();

-- Whether a hold or an order has been recorded that the caller's snapshot doesn't show.
CREATE FUNCTION lapse.misses_holds() RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    recorder xid8 := coalesce(pg_sequence_last_value('lapse.last_hold'), 1)::text::xid8;
BEGIN
    IF pg_visible_in_snapshot(recorder, pg_current_snapshot()) THEN
        RETURN false;
    END IF;
    BEGIN
        RETURN pg_xact_status(recorder) IS NOT NULL AND recorder IS DISTINCT FROM pg_current_xact_id_if_assigned();
    EXCEPTION WHEN invalid_parameter_value THEN
        -- The number comes from the server that this database was dumped from.
        RETURN false;
    END;
END $$;

-- Only a VOLATILE function gets a new snapshot. The second one keeps that from changing how its callers are planned.
CREATE FUNCTION lapse.reread_scopes() RETURNS SETOF lapse.scopes LANGUAGE plpgsql VOLATILE AS $$
BEGIN
    RETURN QUERY TABLE lapse.scopes;
END $$;

CREATE FUNCTION lapse.latest_scopes() RETURNS SETOF lapse.scopes LANGUAGE plpgsql STABLE ROWS 1 COST 1 AS $$
BEGIN
    RETURN QUERY SELECT * FROM lapse.reread_scopes();
END $$;

CREATE VIEW lapse.current_scopes AS
TABLE lapse.scopes UNION ALL SELECT * FROM lapse.latest_scopes() WHERE lapse.misses_holds();

-- Who has made the change that a guard's trigger is looking at.
--   lapse:   Lapse's own statement, which has left the protected rows out
--   access:  Lapse's own statement, which no hold stops
--   key:     a foreign key or a rule that Lapse's statement has set off
--   trigger: a trigger that it has set off
CREATE FUNCTION lapse.writer(change text) RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN coalesce((
        SELECT CASE WHEN pg_trigger_depth() > 1 THEN 'trigger'
                    WHEN change <> ALL(own) THEN 'key'
                    WHEN columns IS NOT NULL AND starts_with(change, 'UPDATE') THEN 'access' ELSE 'lapse' END
        FROM lapse.permits WHERE transaction = pg_current_xact_id_if_assigned()), 'application');
END $$;

-- The same words for every cause, since the application may show them to a user under a hold.
CREATE OR REPLACE FUNCTION lapse.refuse(operation text, dataset text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    RAISE restrict_violation USING MESSAGE = format('the retention policy forbids this %s on %s', operation, dataset),
        CONSTRAINT = 'lapse_guard', TABLE = dataset;
END $$;

-- Whether a statement's rows have to be looked at one by one. `always` is for a guard that needs no hold to have work.
-- Declared IMMUTABLE so that a trigger's WHEN runs it once for a statement and not for each row.
CREATE FUNCTION lapse.needs_row_guard(operation text, guard text, always boolean) RETURNS boolean LANGUAGE plpgsql IMMUTABLE
SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    writer text := 'application';
BEGIN
    IF current_setting('lapse.' || guard, true) = pg_trigger_depth()::text THEN
        RETURN false;
    ELSIF current_setting('lapse.has_permit', true) = 'on' THEN
        writer := CASE WHEN pg_trigger_depth() > 0 THEN 'trigger' ELSE lapse.writer(operation || ' ' || guard) END;
    END IF;
    IF writer <> 'application' THEN
        RETURN writer <> 'lapse';
    ELSIF operation = 'DELETE' THEN
        PERFORM pg_advisory_xact_lock_shared(x'6c617073'::integer, 3);
    END IF;
    RETURN always OR lapse.misses_holds() OR EXISTS (SELECT FROM lapse.scope_starts WHERE datasets <> '{}');
END $$;

GRANT EXECUTE ON FUNCTION lapse.needs_row_guard(text, text, boolean) TO PUBLIC;

-- Whether any row has one of these flags, each given as a table and a column. A migration may have taken either away.
CREATE FUNCTION lapse.is_any_flagged(flags text[]) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    flag text[];
    is_set boolean := false;
BEGIN
    FOREACH flag SLICE 1 IN ARRAY flags LOOP
        IF NOT is_set AND EXISTS (SELECT FROM pg_attribute WHERE attrelid = to_regclass(flag[1]) AND attname = flag[2]) THEN
            EXECUTE format('SELECT EXISTS (SELECT FROM %s WHERE %I)', flag[1], flag[2]) INTO is_set;
        END IF;
    END LOOP;
    RETURN is_set;
END $$;

-- The application's transactions that the last hold has waited for in vain, so that the next doesn't wait again.
CREATE UNLOGGED TABLE lapse.long_transactions (virtual_id text NOT NULL);
ALTER TABLE lapse.long_transactions REPLICA IDENTITY FULL;

-- Whose a row was that the application has deleted, for as long as a trigger's history of it is left. The columns are
-- as in lapse.loose_ends.
CREATE TABLE lapse.former_owners (
    dataset text NOT NULL,
    link    text NOT NULL,
    key     text[] NOT NULL,
    lineage text[] NOT NULL,
    age     timestamp
);

ALTER TABLE lapse.former_owners REPLICA IDENTITY FULL;
CREATE INDEX former_owners_by_key ON lapse.former_owners (dataset, link, key);

-- For the guard's triggers, which can't write since they are STABLE.
CREATE FUNCTION lapse.note_former_owners(entries lapse.former_owners[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO lapse.former_owners SELECT * FROM unnest(entries);
END $$;
