//! When Lapse has done all that it can.

/// SQL for whether every run has ended, or waits for one of these. The run that watches deadlines never ends while a subject
/// is stopped. Nor does the one that retries objects, while a folder whose id has a new owner waits for a person.
pub fn is_at_rest(waits: &[&str]) -> String {
    format!("NOT EXISTS (SELECT FROM lapse.runs WHERE wake_at IS NOT NULL AND work ->> 'work' <> 'remind'
         AND (state = 'waiting' AND waits_for = ANY('{{{}}}')) IS NOT TRUE)", [waits, &["object_store"]].concat().join(","))
}
