//! The triggers that keep the application itself from destroying protected rows.
//!
//! They read holds and court orders from the ledger, so they change only with the policy.

mod bodies;

use sha2::{Digest, Sha256};

use crate::catalog::{Catalog, Kind, Table};
use crate::model::Model;
use crate::sql::{ident, joined, literal};

/// What one dataset's table needs.
pub struct Guard {
    pub dataset: String,
    pub table: Table,
    /// In the order in which they are created. The triggers call the second, which calls the first.
    pub functions: [Function; 2],
    pub triggers: [Trigger; 3],
}

pub struct Function {
    /// In the schema `lapse`.
    pub name: String,
    pub body: String,
    pub create_sql: String,
}

pub struct Trigger {
    pub name: &'static str,
    event: &'static str,
    /// For UPDATE, the columns that fire it. With none, every column does.
    pub columns: Vec<String>,
}

impl Trigger {
    /// PostgreSQL copies only such triggers to partitions.
    pub fn is_per_row(&self) -> bool {
        self.event != "TRUNCATE"
    }

    /// `table` is as written in SQL.
    pub fn create_sql(&self, table: &str, function: &Function) -> String {
        let Self { name, event, .. } = self;
        let columns = joined(self.columns.iter().map(|name| ident(name)), ", ");
        let of = if columns.is_empty() { "" } else { " OF " };
        let each = if self.is_per_row() { "ROW" } else { "STATEMENT" };
        format!(
            "CREATE OR REPLACE TRIGGER {name} BEFORE {event}{of}{columns} ON {table} FOR EACH {each} \
             WHEN (NOT lapse.is_at_work()) EXECUTE FUNCTION lapse.{}()",
            function.name
        )
    }
}

impl Model {
    pub fn guards(&self, catalog: &Catalog) -> Vec<Guard> {
        let settings =
            format!("SET search_path = {} SET TimeZone = 'UTC'", self.search_path(catalog));
        let guard = |id| {
            let (keeps_body, dataset) = (self.keeps_body(id)?, &self[id]);
            // A name that survives a dump and a restore, and fits in 63 bytes.
            let digest = Sha256::digest(dataset.table.sql());
            let hex = joined(digest[..8].iter().map(|byte| format!("{byte:02x}")), "");
            let name = format!("guard_{hex}");
            let keeps = format!("{name}_keeps");
            let function = |name: &str, signature: &str, options: &str, body: String| Function {
                create_sql: format!(
                    "CREATE OR REPLACE FUNCTION lapse.{name}{signature} LANGUAGE plpgsql {options} AS {}",
                    literal(&body)
                ),
                name: name.to_owned(),
                body,
            };
            let trigger = |name, event, columns| Trigger { name, event, columns };
            let options =
                format!("SECURITY DEFINER {settings} SET row_security = off SET jit = off");
            Some(Guard {
                dataset: dataset.name.clone(),
                table: dataset.table.clone(),
                functions: [
                    function(&keeps, bodies::KEEPS_SIGNATURE, "", keeps_body),
                    function(&name, "() RETURNS trigger", &options, self.trigger_body(id, &keeps)),
                ],
                triggers: [
                    trigger("lapse_guard_delete", "DELETE", Vec::new()),
                    trigger("lapse_guard_update", "UPDATE", self.watched_columns(id)),
                    trigger("lapse_guard_truncate", "TRUNCATE", Vec::new()),
                ],
            })
        };
        self.ids().filter_map(guard).collect()
    }

    /// The functions run with Lapse's rights, so they look in the application's schemas only when
    /// they need citext's operators.
    fn search_path(&self, catalog: &Catalog) -> String {
        let pairs = self.links.iter().flat_map(|link| &link.pairs);
        let linked = pairs.flat_map(|pair| [&pair.child, &pair.parent]);
        let mut columns = linked.chain(self.datasets.iter().flat_map(|dataset| &dataset.key));
        let has_citext = columns.any(|column| column.kind() == Kind::CaselessText);
        let own = catalog.search_path.iter().filter(|_| has_citext).map(|name| ident(name) + ", ");
        format!("pg_catalog, {}pg_temp", own.collect::<String>())
    }
}
