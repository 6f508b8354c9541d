-- The text as JSON, or NULL if it is none. PostgreSQL has no test for that before version 16.
CREATE FUNCTION lapse.as_json(value text) RETURNS json LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    RETURN value::json;
EXCEPTION WHEN data_exception OR statement_too_complex THEN
    RETURN NULL;
END $$;

-- For a `when` that names its value. With no such row, the link would quietly apply to nothing.
CREATE FUNCTION lapse.only_one(matches anyarray) RETURNS anyelement LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF cardinality(matches) = 1 THEN
        RETURN matches[1];
    END IF;
    RAISE cardinality_violation USING MESSAGE = 'a `when` of Lapse''s policy must name just one row', CONSTRAINT = 'lapse_only_one';
END $$;

-- One statement of a batch notes here how its parents' counters must change, and the next takes that out again. So no
-- row is ever committed.
CREATE UNLOGGED TABLE lapse.counter_changes (
    link        integer NOT NULL,
    parent      text NOT NULL,
    change      bigint NOT NULL,
    transaction xid8 NOT NULL DEFAULT pg_current_xact_id()
);
ALTER TABLE lapse.counter_changes REPLICA IDENTITY FULL;
CREATE INDEX counter_changes_by_transaction ON lapse.counter_changes (transaction);

-- With `mail.on_erased`: an account's address from its request until its erasure, and then until the mail has gone.
CREATE TABLE lapse.last_addresses (id text COLLATE "C" PRIMARY KEY, address text NOT NULL);
ALTER TABLE lapse.notices ADD address text;
CREATE INDEX notices_with_address ON lapse.notices (id) WHERE address IS NOT NULL;

-- The inactive accounts that have been warned. They stay active until their grace has ended.
CREATE TABLE lapse.warnings (id text COLLATE "C" PRIMARY KEY, erase_after timestamptz NOT NULL);
