-- What the triggers of `guard = true` share. `lapse setup` writes the rest from the policy.

-- A batch's pass through the guard. It is taken back before the batch commits.
CREATE UNLOGGED TABLE lapse.permits (transaction xid8 PRIMARY KEY);

-- Declared IMMUTABLE so that a trigger's WHEN runs it once for a statement and not for each row.
-- What a batch sets off in the application's own triggers has no pass.
CREATE FUNCTION lapse.is_at_work() RETURNS boolean LANGUAGE plpgsql IMMUTABLE
SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN pg_trigger_depth() = 0
       AND EXISTS (SELECT FROM lapse.permits WHERE transaction = pg_current_xact_id_if_assigned());
END $$;

GRANT EXECUTE ON FUNCTION lapse.is_at_work() TO PUBLIC;

-- The transaction that last recorded a hold or an order. Any snapshot sees a sequence as it is now.
CREATE SEQUENCE lapse.last_hold;

-- Orders the application's transaction against the recording of a hold, as the fence does for a batch.
CREATE FUNCTION lapse.await_holds(truncating boolean) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    recorder xid8;
BEGIN
    PERFORM pg_advisory_xact_lock_shared(x'6c617073'::integer, 3);
    IF current_setting('transaction_isolation') IN ('read committed', 'read uncommitted') THEN
        RETURN;
    ELSIF truncating THEN
        RAISE feature_not_supported USING MESSAGE = 'a guarded table is truncated only under READ COMMITTED';
    END IF;
    SELECT last_value::text::xid8 INTO recorder FROM lapse.last_hold;
    IF NOT pg_visible_in_snapshot(recorder, pg_current_snapshot()) THEN
        BEGIN
            PERFORM pg_xact_status(recorder);
        EXCEPTION WHEN invalid_parameter_value THEN
            -- The number comes from the server that this database was dumped from.
            RETURN;
        END;
        RAISE serialization_failure USING MESSAGE = 'could not serialize access: retry the transaction';
    END IF;
END $$;

-- The same words for every cause, since the application may show them to a user under a hold.
CREATE FUNCTION lapse.refuse(operation text, dataset text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    RAISE restrict_violation USING MESSAGE = format('the retention policy forbids this %s on %s', operation, dataset);
END $$;
