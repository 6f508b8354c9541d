//! The SQL of keys that are made from columns.

use crate::catalog::Column;
use crate::model::{Dataset, DatasetId, KeyPart, MadeKey, Model};
use crate::sql::{Cond, Keys, ROW, Row, literal};

impl Model {
    /// The row's key, or NULL if it lacks a value. An index can have this expression.
    pub fn made_key(&self, dataset: &Dataset, key: &MadeKey, row: Row) -> String {
        self.make(dataset, key, |column| row.column(&column.name))
    }

    /// The keys that a new row has by default, and so may share with any other.
    pub(super) fn default_keys(&self, dataset: &Dataset, key: &MadeKey) -> Vec<String> {
        let defaults = key.columns().map(|column| column.constant_defaults.len());
        let make = |place: usize| {
            self.make(dataset, key, |column| {
                let own = &column.constant_defaults;
                format!("({})", own[place.min(own.len() - 1)])
            })
        };
        let counts = Vec::from_iter(defaults);
        let most = counts.iter().copied().max().filter(|_| !counts.contains(&0));
        (0..most.unwrap_or(0)).map(make).collect()
    }

    fn make(&self, dataset: &Dataset, key: &MadeKey, value: impl Fn(&Column) -> String) -> String {
        let part = |KeyPart { column, slice, after }: &KeyPart| {
            let mut text = format!(
                "nullif({} COLLATE \"C\", '')",
                self.text_in(dataset, column, &value(column))
            );
            if let Some(placeholder) = self.placeholder(dataset, column) {
                text = format!("nullif({text}, {placeholder})");
            }
            if let Some(slice) = slice {
                let length = slice.length.map(|length| format!(", {length}")).unwrap_or_default();
                text = format!("substr({text}, {}{length})", slice.skip + 1);
            }
            format!(" || {text} || {}", literal(after))
        };
        format!("({}{})", literal(&key.start), String::from_iter(key.parts.iter().map(part)))
    }

    /// Whether the row still has the objects that its columns name. A shell gives them up, whatever it keeps of those.
    pub(super) fn has_made_keys(&self, id: DatasetId) -> Cond {
        let has_values = self[id].has_written(&self.shell_rewrite(id), ROW);
        Cond::any(self[id].is_recorded_shell(ROW)).and(has_values).not()
    }

    /// Queries for those of `$keys` that some row makes, or that the next may get by default.
    pub(super) fn naming_made_keys(&self) -> Vec<String> {
        let mut selects = Vec::new();
        for (id, dataset) in self.ids().zip(&self.datasets) {
            for key in &dataset.made_keys {
                let is_given = |key: &str| Cond::Sql(format!("{key} = ANY({Keys})"));
                let (own, shown) = (self.made_key(dataset, key, ROW), |key: &str| {
                    format!("{key} COLLATE \"default\"")
                });
                let named = dataset
                    .select(&format!("{own} AS key"), &is_given(&own).and(self.has_made_keys(id)));
                selects.push(format!("SELECT {} FROM ({named}) named", shown("key")));
                for default in self.default_keys(dataset, key) {
                    selects.push(format!(
                        "SELECT {} FROM (SELECT {default}) shared (key) WHERE {}",
                        shown("key"),
                        is_given("key")
                    ));
                }
            }
        }
        selects
    }
}
