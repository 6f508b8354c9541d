-- An older worker would leave a run waiting with no code, and nothing would wake it.
CREATE OR REPLACE TRIGGER require_format BEFORE UPDATE OF turn, checkpoint ON lapse.runs
    FOR EACH ROW EXECUTE FUNCTION lapse.require_format(13);

-- Why the run waits, or last waited, until its next checkpoint. `detail` says the same in words, for people.
ALTER TABLE lapse.runs ADD waits_for text CHECK (waits_for IN (
    'next_turn', 'holds_worker', 'blocker', 'pause', 'lock', 'redis', 'replica',
    'object_store', 'objects', 'reminder', 'confirmation', 'hold', 'earlier_run'));

UPDATE lapse.runs SET waits_for = code FROM (VALUES
    ('next_turn', 'its next turn'),
    ('holds_worker', 'the holds worker, which is down or behind'),
    ('blocker', 'a dead letter of the holds queue: see `lapse blocker list`'),
    ('pause', '`lapse resume`'),
    ('lock', 'a lock that the application holds'),
    ('redis', 'Redis: see the worker''s log'),
    ('replica', 'a replica that is behind, or whose lag Lapse may not see'),
    ('object_store', 'the object store: see `lapse object list`'),
    ('objects', 'its objects: see `lapse object list`'),
    ('reminder', 'the next reminder or deadline'),
    ('confirmation', 'an operator: see `lapse request list`'),
    ('hold', 'the end of a hold or a court order')) causes (code, words)
WHERE state IN ('waiting', 'running') AND detail = words;

UPDATE lapse.runs SET waits_for = 'earlier_run' WHERE state = 'queued';

-- Earlier releases chose which sleeping request to wake by its checkpoint, whatever the words said.
UPDATE lapse.runs SET waits_for = CASE WHEN checkpoint IS NULL THEN 'hold' ELSE 'objects' END
WHERE state = 'waiting' AND wake_at IS NULL AND id IN (SELECT id FROM lapse.requests WHERE state IN ('open', 'deferred'));

ALTER TABLE lapse.runs
    ADD CONSTRAINT only_an_open_run_waits CHECK (waits_for IS NULL OR state IN ('queued', 'waiting', 'running')),
    ADD CONSTRAINT a_queued_run_waits_for_an_earlier_one
        CHECK ((state = 'queued') = (waits_for IS NOT DISTINCT FROM 'earlier_run'));

-- Earlier releases left this mark on a subject whose erasure then began at once, or with its workspace's.
UPDATE lapse.subjects SET passed_over = false WHERE passed_over AND state <> 'scheduled';

ALTER TABLE lapse.subjects
    -- Both stay when the id is used again, as those of its last erasure.
    ADD CONSTRAINT an_erasure_has_a_time_and_a_policy
        CHECK ((erased_at IS NULL) = (policy_version IS NULL) AND (state <> 'erased' OR erased_at IS NOT NULL)),
    ADD CONSTRAINT only_a_scheduled_subject_is_held_back CHECK (state = 'scheduled' OR (brake IS NULL AND NOT passed_over)),
    ADD CONSTRAINT only_an_open_deletion_keeps_disabled_values CHECK (state NOT IN ('active', 'erased') OR disabled = '[]'),
    ADD CONSTRAINT an_active_subject_has_no_deletion CHECK (state <> 'active' OR (gone_at IS NULL AND NOT is_overdue)),
    ADD CONSTRAINT only_a_begun_erasure_has_progress CHECK (state NOT IN ('active', 'scheduled')
        OR (NOT handed_over AND NOT was_deferred AND files_removed = 0 AND taken_with IS NULL)),
    ADD CONSTRAINT only_an_open_erasure_has_a_lineage CHECK (state IN ('erasing', 'deferred') OR lineage = '{}'),
    ADD CONSTRAINT a_deferral_is_remembered CHECK (state <> 'deferred' OR was_deferred),
    ADD CONSTRAINT a_shell_is_the_row_of_an_erased_subject CHECK (NOT has_shell OR (state = 'erased' AND gone_at IS NULL)),
    ADD CONSTRAINT an_heir_follows_a_row_that_has_gone CHECK (heir IS NULL OR gone_at IS NOT NULL),
    ADD CONSTRAINT only_an_account_goes_with_a_workspace CHECK (taken_with IS NULL OR kind = 'account');

-- The holds, blockers and court orders that cover something whose row has gone, in words. With `*`, the lineage is that
-- of a subject's folder or participants, and starts with the subject. Those are also covered by whatever protects one
-- of the subject's kept rows. The ledger doesn't know what that is, so its name is NULL.
CREATE FUNCTION lapse.holds_on(lineage text[], age timestamp) RETURNS TABLE (name text) LANGUAGE sql STABLE AS $$
    SELECT words FROM (
        SELECT coalesce('the hold ' || hold_id, 'the blocker ' || blocker_id), dataset, row_id, narrowed_to
        FROM lapse.hold_targets
        UNION ALL
        SELECT format('the court order %s, for %s', override_id, period), dataset, row_id, narrowed_to
        FROM lapse.override_targets LEFT JOIN lapse.spent_orders USING (override_id, row_id)
        WHERE ($2 > spent_at AT TIME ZONE 'UTC') IS NOT TRUE
          AND ($2 + period > lapse.now() AT TIME ZONE 'UTC' OR $2 IS NULL AND kind = 'keep_at_least')
    ) target (words)
    WHERE lapse.name(dataset, row_id) = ANY($1)
      AND (narrowed_to IS NULL OR lapse.name(narrowed_to, '') = ANY($1) OR '*' = ANY($1))
    UNION ALL
    SELECT NULL FROM lapse.pins WHERE '*' = ANY($1) AND pins.name = $1[1]
$$;

CREATE OR REPLACE FUNCTION lapse.is_held(lineage text[], age timestamp) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT EXISTS (SELECT FROM lapse.holds_on($1, $2))
$$;
