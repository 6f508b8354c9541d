-- Replaces the value at a path, where `*` is every element or field. A path that is missing, or that
-- holds null, stays as it is.
CREATE FUNCTION lapse.scrub(document jsonb, path text[], replacement jsonb) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    IF document = 'null' THEN
        RETURN document;
    ELSIF cardinality(path) = 0 THEN
        RETURN replacement;
    ELSIF path[1] = '*' AND jsonb_typeof(document) = 'array' THEN
        RETURN (SELECT coalesce(jsonb_agg(lapse.scrub(element, path[2:], replacement) ORDER BY place), '[]')
                FROM jsonb_array_elements(document) WITH ORDINALITY each (element, place));
    ELSIF path[1] = '*' AND jsonb_typeof(document) = 'object' THEN
        RETURN (SELECT coalesce(jsonb_object_agg(key, lapse.scrub(value, path[2:], replacement)), '{}')
                FROM jsonb_each(document));
    ELSIF jsonb_typeof(document) IN ('array', 'object') AND document #> path[1:1] IS NOT NULL THEN
        RETURN jsonb_set(document, path[1:1], lapse.scrub(document #> path[1:1], path[2:], replacement));
    END IF;
    RETURN document;
END $$;
