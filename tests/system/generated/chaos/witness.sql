-- Adds messages to the account's thread, which it makes again if a purge has taken it.
CREATE FUNCTION witness.write(account bigint, old integer, recent integer, file text) RETURNS void
LANGUAGE sql AS $$
    INSERT INTO chat_threads VALUES (account, 1, account, 't', false, '2001-01-01') ON CONFLICT DO NOTHING;
    WITH written AS (
        INSERT INTO chat_messages (thread_id, body, created_at, attachment)
        SELECT account, 'm', now() - CASE WHEN n <= old THEN interval '2 years' ELSE '1 hour' END,
               CASE n WHEN 1 THEN file || '/old' WHEN old + 1 THEN file || '/recent' END
        FROM generate_series(1, old + recent) n
        RETURNING id, created_at)
    INSERT INTO witness.messages SELECT id, account, created_at < now() - interval '1 year' FROM written
$$;

-- Safe to repeat, since a crash can hide that it committed.
CREATE FUNCTION witness.sign_up(account bigint, story text, old integer, file text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO witness.accounts VALUES (account, story) ON CONFLICT DO NOTHING;
    IF FOUND THEN
        INSERT INTO users VALUES (account, account, 'u');
        INSERT INTO sessions VALUES (account, account, 1, account, '2999-01-01');
        PERFORM witness.write(account, old, 2, file);
        INSERT INTO witness.bait SELECT account, min(id) FROM chat_messages WHERE thread_id = account
        HAVING story = 'is held in mid-batch';
    END IF;
END $$;

-- A hold is named after its account. This notes the account's messages as the hold commits, which is
-- before anyone can hear of it, and looks for them again as it is released.
CREATE FUNCTION witness.watch_hold() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
DECLARE
    present bigint[] := ARRAY(SELECT id FROM chat_messages WHERE thread_id = NEW.hold_id::bigint);
BEGIN
    INSERT INTO witness.held VALUES (NEW.hold_id, present) ON CONFLICT DO NOTHING;
    INSERT INTO witness.violations
    SELECT 'rows were lost under a hold', hold_id::bigint FROM witness.held
    WHERE hold_id = NEW.hold_id AND NOT present @> messages;
    -- Only a request makes a recent message due, and none is sent before the broker has confirmed the hold.
    INSERT INTO witness.violations
    SELECT DISTINCT 'a deletion overtook a hold', account FROM witness.messages
    WHERE account = NEW.hold_id::bigint AND NOT is_old AND TG_OP = 'INSERT'
      AND NOT EXISTS (SELECT FROM chat_messages m WHERE m.id = messages.id);
    RETURN NULL;
END $$;
CREATE CONSTRAINT TRIGGER watch AFTER INSERT OR UPDATE ON lapse.holds INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION witness.watch_hold();

-- Keeps each batch open for a while after it has deleted, so that holds and faults land inside it.
-- One that has taken bait shows that with a lock, since its rows can't be seen yet, and stays until the
-- holds have come as far as Lapse lets them: they have committed, or their worker waits for this batch.
CREATE FUNCTION witness.linger() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
DECLARE
    taken bigint[] := ARRAY(SELECT account FROM witness.bait WHERE has_met IS NULL
                            AND NOT EXISTS (SELECT FROM chat_messages WHERE id = message));
    deadline timestamptz := clock_timestamp() + interval '2 s';
    met bigint[];
BEGIN
    PERFORM pg_advisory_xact_lock_shared(0, account::integer) FROM unnest(taken) account;
    LOOP
        PERFORM pg_sleep(0.03);
        IF taken = '{}' THEN RETURN NULL; END IF;
        met := ARRAY(
            SELECT account FROM witness.bait WHERE account = ANY(taken) AND is_held
               AND (EXISTS (SELECT FROM witness.held WHERE hold_id = account::text)
                    OR EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND NOT granted
                                                      AND pg_backend_pid() = ANY(pg_blocking_pids(pid)))));
        EXIT WHEN met @> taken OR clock_timestamp() > deadline;
    END LOOP;
    UPDATE witness.bait SET has_met = account = ANY(met) WHERE account = ANY(taken);
    RETURN NULL;
END $$;
CREATE TRIGGER linger AFTER INSERT OR UPDATE ON lapse.run_counts FOR EACH ROW EXECUTE FUNCTION witness.linger();
