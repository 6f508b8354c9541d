-- An older worker would call a subject erased without searching for its values.
CREATE OR REPLACE TRIGGER require_format BEFORE UPDATE OF turn, checkpoint ON lapse.runs
FOR EACH ROW EXECUTE FUNCTION lapse.require_format(17);

-- The digests of a subject's mail addresses and phone numbers, from the request until it is erased or cancelled.
CREATE TABLE lapse.subject_values (
    number      bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
    kind        text NOT NULL,
    id          text COLLATE "C" NOT NULL,
    digest      bytea NOT NULL,
    is_phone    boolean NOT NULL,
    -- Where the subject had it, and whether the column had nothing else.
    dataset     text NOT NULL,
    column_name text NOT NULL,
    is_whole    boolean NOT NULL,
    PRIMARY KEY (kind, id, digest, dataset, column_name)
);

-- The subjects that wait for nothing but a run's search.
CREATE TABLE lapse.searches (
    run_id   uuid NOT NULL REFERENCES lapse.runs ON DELETE CASCADE,
    kind     text NOT NULL,
    id       text COLLATE "C" NOT NULL,
    state    text NOT NULL DEFAULT 'ready' CHECK (state IN ('ready', 'searching', 'searched')),
    -- When the links last led to nothing.
    ready_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (run_id, kind, id)
);

CREATE INDEX searches_by_subject ON lapse.searches (kind, id);

-- The columns in which a subject's last search found its values.
CREATE TABLE lapse.sightings (
    kind         text NOT NULL,
    id           text COLLATE "C" NOT NULL,
    place        text NOT NULL,
    relation     text NOT NULL,
    is_dismissed boolean NOT NULL DEFAULT false,
    PRIMARY KEY (kind, id, place)
);

-- Where the next search starts, in each table that was too large for the last.
CREATE TABLE lapse.search_cursors (relation text PRIMARY KEY, page bigint NOT NULL);

-- What the search before "erased" covered, as the receipt has it.
ALTER TABLE lapse.subjects ADD search jsonb;

-- The open warnings that only a sample of the data shows, as the last `lapse setup` found them.
CREATE TABLE lapse.sampled_warnings (topic jsonb NOT NULL, message text NOT NULL);
ALTER TABLE lapse.sampled_warnings REPLICA IDENTITY FULL;
