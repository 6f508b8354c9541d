//! A policy that is ahead of its migration.

use crate::{Dataset, Link, Pattern, Policy, Slice};

impl Policy {
    /// The policy without the parts that need an awaited table or column which is still missing. `exists` takes a table
    /// as it is written in SQL, and perhaps a column.
    pub fn without_missing(mut self, exists: impl Fn(&str, Option<&str>) -> bool) -> Self {
        for awaited in self.awaits.clone() {
            let Some((name, column)) = self.place(&awaited) else {
                self.ignore.retain(|table, _| *table != awaited || exists(table, None));
                continue;
            };
            let column = Some(column).filter(|column| !column.is_empty());
            match (exists(self.datasets[name].table_name(name), column), column) {
                (true, _) => {}
                (false, Some(column)) => self.drop_column(name, column),
                (false, None) => self.drop_dataset(name),
            }
        }
        self
    }

    fn drop_dataset(&mut self, name: &str) {
        self.datasets.remove(name);
        self.datasets.values_mut().for_each(|own| own.drop_links(|link| link.to == name));
        for job in self.jobs.values_mut() {
            for names in [&mut job.anonymize, &mut job.delete, &mut job.sweep] {
                names.retain(|own| own != name);
            }
        }
    }

    /// A key, a clock or a hold flag stays, and so is an error: nothing could be deleted safely without it.
    fn drop_column(&mut self, name: &str, column: &str) {
        let Some(dataset) = self.datasets.get_mut(name) else { return };
        dataset.drop_links(|link| link.column.0.iter().any(|own| own == column));
        dataset.anonymize.remove(column);
        dataset.extract_columns.remove(column);
        dataset.clearable.retain(|own| own != column);
        let needs_it = |pattern: &Pattern| {
            pattern.columns().iter().any(|(own, _)| Slice::split_off(own).0 == column)
        };
        dataset
            .files
            .retain(|own| own != column && !Pattern::parse(own).is_ok_and(|own| needs_it(&own)));
        dataset.folders.retain(|folder| !needs_it(&folder.0));
        let links = self.datasets.values_mut().flat_map(|own| &mut own.links);
        for link in links.filter(|link| link.to == name) {
            link.counter.take_if(|counter| counter == column);
        }
    }
}

impl Dataset {
    fn drop_links(&mut self, is_dropped: impl Fn(&Link) -> bool) {
        for dropped in self.links.extract_if(.., |link| is_dropped(link)) {
            self.account_via.take_if(|via| *via == dropped.column);
            self.workspace_via.take_if(|via| *via == dropped.column);
        }
    }
}
