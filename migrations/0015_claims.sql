-- Whose the row was that left the entry, as lapse.name spells them: the row itself, its accounts, its workspaces, and the
-- rows with folders that it was a part of. Whatever is somebody else's stays.
ALTER TABLE lapse.objects ADD owners text[] NOT NULL DEFAULT '{}';
ALTER TABLE lapse.loose_ends ADD owners text[] NOT NULL DEFAULT '{}';

-- A lineage has all those names, with the row's own in second place. That of an orphan candidate also has the
-- candidate's own owners, so it proves nothing, and a candidate that has an owner stays.
UPDATE lapse.objects SET owners = CASE lineage[2] WHEN '*' THEN lineage ELSE lineage[2:] || lineage[1:1] END;

-- For a subject whose row stays as a shell: a digest of each value that Lapse left there, by column.
ALTER TABLE lapse.subjects ADD shell jsonb,
    ADD CONSTRAINT only_a_row_that_stays_is_a_shell CHECK (shell IS NULL OR (gone_at IS NULL AND state NOT IN ('active', 'scheduled')));
