//! The application's triggers. Those that change other rows list them in `reached`.

use super::scenario::{Effect, Feature, Place, Source, Timing};

pub fn sql(features: &[Feature]) -> String {
    let mut sql = "CREATE TABLE reached (name text);\n".to_owned();
    for (number, feature) in
        features.iter().enumerate().filter(|(place, own)| !features[..*place].contains(own))
    {
        let (body, trigger) = match *feature {
            Feature::History(place) => history(place),
            Feature::Stamp(place, effect) => stamp(place, effect),
            Feature::Trigger(source, timing, effect, target) => {
                side_effect(source, timing, effect, target)
            }
            _ => continue,
        };
        let trigger = trigger.replace("{name}", &format!("hook_{number}"));
        sql += &format!(
            "CREATE FUNCTION hook_{number}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN {body} END $$;
             CREATE {trigger} EXECUTE FUNCTION hook_{number}();\n"
        );
    }
    sql
}

/// All history is old, so that a purge takes whatever nothing protects.
fn history(place: Place) -> (String, String) {
    let table = place.table();
    let body = format!(
        "INSERT INTO past SELECT id, '{table}', OLD.id, OLD.body, to_jsonb(OLD) - 'tag', '2020-01-01', format('h%s ^%s history old', id, split_part(OLD.tag, ' ', 1))
         FROM nextval('past_id_seq') id; RETURN NULL;"
    );
    (body, format!("TRIGGER {{name}} AFTER UPDATE OR DELETE ON {table} FOR EACH ROW"))
}

fn stamp(place: Place, effect: Effect) -> (String, String) {
    let change = match effect {
        Effect::Count => "NEW.hits := NEW.hits + 1",
        _ => "NEW.touched_at := clock_timestamp()",
    };
    let body =
        format!("{change}; INSERT INTO reached VALUES (split_part(OLD.tag, ' ', 1)); RETURN NEW;");
    (body, format!("TRIGGER {{name}} BEFORE UPDATE ON {} FOR EACH ROW", place.table()))
}

/// It reaches the rows that have the same `number`, whoever's those are.
fn side_effect(source: Source, timing: Timing, effect: Effect, target: Place) -> (String, String) {
    let event = match source {
        Source::Deleting(place) => format!("AFTER DELETE ON {}", place.table()),
        Source::Updating(place) => format!("AFTER UPDATE ON {}", place.table()),
        Source::Disabling => "AFTER UPDATE ON users".to_owned(),
        Source::Revoking => "AFTER DELETE ON tokens".to_owned(),
    };
    let (trigger, numbers) = match timing {
        Timing::Row => (format!("TRIGGER {{name}} {event} FOR EACH ROW"), "OLD.number"),
        Timing::Statement => (
            format!("TRIGGER {{name}} {event} REFERENCING OLD TABLE AS gone"),
            "SELECT number FROM gone",
        ),
        Timing::Deferred => (
            format!("CONSTRAINT TRIGGER {{name}} {event} INITIALLY DEFERRED FOR EACH ROW"),
            "OLD.number",
        ),
    };
    let table = target.table();
    let change = match effect {
        Effect::Delete => format!("DELETE FROM {table}"),
        Effect::Blank => format!("UPDATE {table} SET body = NULL"),
        Effect::Count => format!("UPDATE {table} SET hits = hits + 1"),
        Effect::Touch => format!("UPDATE {table} SET at = clock_timestamp()"),
    };
    // Each row is reached once, so triggers that set one another off come to an end.
    let body = format!(
        "DECLARE names text[] := ARRAY(SELECT split_part(tag, ' ', 1) FROM {table} WHERE number IN ({numbers}) EXCEPT TABLE reached);
         BEGIN IF names <> '{{}}' THEN
             INSERT INTO reached SELECT unnest(names); {change} WHERE split_part(tag, ' ', 1) = ANY(names);
         END IF; END; RETURN NULL;"
    );
    (body, trigger)
}
