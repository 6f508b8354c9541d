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
    SELECT 'rows were lost under the hold ' || hold_id FROM witness.held
    WHERE hold_id = NEW.hold_id AND NOT present @> messages;
    INSERT INTO witness.violations
    SELECT DISTINCT 'an erasure overtook the hold ' || account FROM witness.messages
    WHERE account = NEW.hold_id::bigint AND NOT is_old AND TG_OP = 'INSERT'
      AND NOT EXISTS (SELECT FROM chat_messages m WHERE m.id = messages.id);
    RETURN NULL;
END $$;
CREATE CONSTRAINT TRIGGER watch AFTER INSERT OR UPDATE ON lapse.holds INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION witness.watch_hold();

-- Keeps each batch open for a while after it has deleted, so that holds and faults land inside it.
CREATE FUNCTION witness.linger() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_sleep(0.03);
    RETURN NULL;
END $$;
CREATE TRIGGER linger AFTER INSERT OR UPDATE ON lapse.run_counts FOR EACH ROW EXECUTE FUNCTION witness.linger();
