use super::World;

/// Stops a statement of Lapse's in mid-flight, so that a test can arrange a race.
pub struct Gate<'a>(&'a World);

impl World {
    /// `trigger` is like `BEFORE DELETE ON users FOR EACH ROW`.
    pub async fn close_gate(&self, trigger: &str) -> Gate<'_> {
        // It polls, since waiting on a lock would run into the batch's lock time-out.
        self.sql(&format!(
            "CREATE SEQUENCE gate;
             CREATE FUNCTION wait_at_gate() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
             BEGIN
                 WHILE NOT (SELECT is_called FROM gate) LOOP PERFORM pg_sleep(0.01); END LOOP;
                 RETURN coalesce(NEW, OLD);
             END $$;
             CREATE TRIGGER gate {trigger} EXECUTE FUNCTION wait_at_gate()"
        ))
        .await;
        Gate(self)
    }
}

impl World {
    /// Makes the first `times` statements that fire this trigger fail, and counts the attempts.
    pub async fn sabotage(&self, trigger: &str, times: u32) {
        self
        .sql(&format!(
            "CREATE SEQUENCE attempts;
             CREATE FUNCTION sabotage() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
                 IF nextval('attempts') <= {times} THEN RAISE 'not now'; END IF;
                 RETURN NULL;
             END $$;
             CREATE TRIGGER sabotage {trigger} EXECUTE FUNCTION sabotage()"
        ))
        .await;
    }
}

impl Gate<'_> {
    pub async fn reached(&self) {
        let sleeper = "EXISTS (SELECT FROM pg_stat_activity
                               WHERE datname = current_database() AND wait_event = 'PgSleep')";
        self.0.until(sleeper).await;
    }

    pub async fn open(self) {
        self.0.sql("SELECT nextval('gate')").await;
    }
}

/// PL/pgSQL that ends its statement just as a time-out does, without the ten seconds.
pub const TIME_OUT: &str = "PERFORM pg_cancel_backend(pg_backend_pid()); PERFORM pg_sleep(5)";

pub const WAITS_AT_THE_FENCE: &str = "EXISTS (
    SELECT FROM pg_locks JOIN pg_database ON oid = database
    WHERE datname = current_database() AND locktype = 'advisory' AND objid = 1 AND NOT granted)";

/// A batch waits for it, or has given way.
pub const MEETS_A_LOCKED_ROW: &str = "EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'transactionid')
    OR EXISTS (SELECT FROM lapse.runs WHERE detail LIKE '%lock%')";
