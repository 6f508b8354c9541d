//! The fifth invariant: a parent's counter changes by as much as Lapse has changed the number of its children.

use std::collections::BTreeMap;

use super::judge::{Judge, Thing};
use super::scenario::Place;
use super::schema::Schema;

impl Judge {
    /// The parents of this table's rows whose counters have not followed the step that led to `now`.
    pub fn miscounted(&self, place: Place, now: &BTreeMap<String, Thing>) -> Vec<String> {
        let (column, table) = Schema::parent_of(place);
        let mut wrong = Vec::new();
        for (name, before) in self.things.iter().filter(|(_, own)| own.place == table) {
            let Some(after) = now.get(name) else { continue };
            let id = before.content["id"].to_string();
            let is_child = |own: &Thing| {
                own.place == place.table()
                    && own.content[column].to_string().eq_ignore_ascii_case(&id)
            };
            let gone =
                self.things.iter().filter(|(own, row)| is_child(row) && !now.contains_key(*own));
            // What the application's triggers delete is for them to count.
            let is_certain = |own: &&String| self.tags.owners(own).is_disjoint(&self.reached);
            let (certain, doubtful): (Vec<_>, Vec<_>) =
                gone.map(|(own, _)| own).partition(is_certain);
            let count = |parent: &Thing| parent.content["children"].as_i64().unwrap();
            let (lost, least) = (count(before) - count(after), certain.len() as i64);
            if !(least..=least + doubtful.len() as i64).contains(&lost) {
                wrong.push(format!("{name} has lost {certain:?}, and counts {lost} fewer"));
            }
        }
        wrong
    }
}
