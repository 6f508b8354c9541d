-- An older worker would take a large object's number for a key, and call an erasure done with its loose ends left.
CREATE OR REPLACE TRIGGER require_format BEFORE UPDATE OF turn, checkpoint ON lapse.runs
FOR EACH ROW EXECUTE FUNCTION lapse.require_format(10);

-- Rows that may be due, and that no link leads to any more: a parent that has lost an owner, and history that a
-- trigger wrote about a row as it went.
CREATE TABLE lapse.loose_ends (
    id      bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    -- That of those rows.
    dataset text NOT NULL,
    -- For history, its link. Empty for a parent.
    link    text NOT NULL,
    -- The parent's key, or what the link has. Of a value that is no key, only the digest.
    key     text[] NOT NULL,
    -- For the history of a row that is still there: the transaction that wrote it. 0 until the batch has looked.
    written xid,
    -- These three are those of the row that went, as in lapse.objects.
    lineage text[] NOT NULL,
    age     timestamp,
    run_id  uuid,
    since   timestamptz NOT NULL DEFAULT lapse.now()
);

CREATE INDEX loose_ends_by_key ON lapse.loose_ends (dataset, link, key);
CREATE INDEX loose_ends_unsettled ON lapse.loose_ends (dataset) WHERE written = '0';
CREATE INDEX loose_ends_by_lineage ON lapse.loose_ends USING gin (lineage);

ALTER TABLE lapse.objects
    -- The prefix under which the key was listed. Empty if an earlier release listed it.
    ADD folder text,
    -- Set if the object is in PostgreSQL, and not in the store.
    ADD large_object oid;

UPDATE lapse.objects SET folder = '' WHERE lineage[2] = '*' AND NOT is_prefix;

-- Whether a row with this xmin was written by the transaction that sees it, or by a part of that.
CREATE FUNCTION lapse.is_mine(written xid) RETURNS boolean LANGUAGE plpgsql STABLE STRICT AS $$
DECLARE
    own bigint := pg_current_xact_id()::text::bigint;
    later bigint := (written::text::bigint - own) & 4294967295;
BEGIN
    IF later >= 2147483648 THEN
        RETURN false;
    END IF;
    BEGIN
        RETURN pg_xact_status((own + later)::text::xid8) = 'in progress';
    EXCEPTION WHEN invalid_parameter_value THEN
        -- A frozen row, from before the numbers wrapped around.
        RETURN false;
    END;
END $$;

-- The values at a path, where `*` is every element or field. A lone value counts as a list of one.
CREATE FUNCTION lapse.listed(document jsonb, path text[]) RETURNS SETOF text
LANGUAGE plpgsql IMMUTABLE STRICT ROWS 5 AS $$
BEGIN
    IF jsonb_typeof(document) NOT IN ('array', 'object') THEN
        RETURN QUERY SELECT document #>> '{}' WHERE '*' = ALL(path) AND document <> 'null';
    ELSIF path[1] <> '*' THEN
        RETURN QUERY SELECT lapse.listed(document #> path[1:1], path[2:]);
    ELSIF path[1] = '*' AND jsonb_typeof(document) = 'array' THEN
        RETURN QUERY SELECT lapse.listed(value, path[2:]) FROM jsonb_array_elements(document);
    ELSIF path[1] = '*' THEN
        RETURN QUERY SELECT lapse.listed(value, path[2:]) FROM jsonb_each(document);
    END IF;
END $$;

-- Takes out those of them that are among the ids. One that is no element of an array becomes null.
CREATE FUNCTION lapse.unlist(document jsonb, path text[], ids text[]) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    IF jsonb_typeof(document) NOT IN ('array', 'object') THEN
        RETURN CASE WHEN '*' = ALL(path) AND document #>> '{}' = ANY(ids) THEN 'null' ELSE document END;
    ELSIF path[1] = '*' AND jsonb_typeof(document) = 'array' THEN
        RETURN (SELECT coalesce(jsonb_agg(fresh ORDER BY place), '[]')
                FROM jsonb_array_elements(document) WITH ORDINALITY each (element, place),
                     lapse.unlist(element, path[2:], ids) fresh
                WHERE fresh <> 'null' OR element = 'null');
    ELSIF path[1] = '*' THEN
        RETURN (SELECT coalesce(jsonb_object_agg(key, lapse.unlist(value, path[2:], ids)), '{}')
                FROM jsonb_each(document));
    ELSIF cardinality(path) > 0 AND document #> path[1:1] IS NOT NULL THEN
        RETURN jsonb_set(document, path[1:1], lapse.unlist(document #> path[1:1], path[2:], ids));
    END IF;
    RETURN document;
END $$;

-- The key that a value stands for: itself, or the decoded rest of a URL below one of the bases. NULL for any other URL.
-- A URL that can't be decoded stays as it is, and so no store takes it. The application's indexes may call this, so
-- it calls nothing of Lapse's, and must never change.
CREATE FUNCTION lapse.object_key(value text, bases text[]) RETURNS text LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    url text COLLATE "C" := value;
    origin text COLLATE "C";
    base text COLLATE "C";
    rest text COLLATE "C";
BEGIN
    IF url !~* '^([a-z][a-z0-9+.-]*://|/|data:|blob:)' THEN
        RETURN value;
    END IF;
    -- The bases are spelt like this too, the longest first.
    origin := coalesce(substring(url FROM '^(?:[^/]*:)?//[^/?#]*'), '');
    url := regexp_replace(regexp_replace(lower(origin), '^https?:|:(80|443)$', '', 'g'), '//.*@', '//')
        || split_part(split_part(substr(url, length(origin) + 1), '#', 1), '?', 1);
    FOREACH base IN ARRAY bases LOOP
        CONTINUE WHEN NOT starts_with(url, base);
        rest := substr(url, length(base) + 1);
        IF strpos(rest, '%') = 0 THEN
            RETURN rest;
        END IF;
        BEGIN
            RETURN (SELECT convert_from(string_agg(
                        CASE WHEN part[1] ~ '^%' THEN decode(substr(part[1], 2, 2) || repeat('?', 3 - length(part[1])), 'hex')
                             ELSE convert_to(part[1], 'UTF8') END, '' ORDER BY place), 'UTF8')
                    FROM regexp_matches(rest, '%[0-9a-fA-F]{0,2}|[^%]+', 'g') WITH ORDINALITY parts (part, place));
        EXCEPTION WHEN data_exception THEN
            RETURN value;
        END;
    END LOOP;
    -- A bare path is more likely a misspelt key than another site's file.
    RETURN CASE WHEN origin = '' AND url ~ '^/' THEN value END;
END $$;
