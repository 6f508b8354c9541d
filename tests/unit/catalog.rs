//! Builds a catalog from plain `CREATE TABLE` statements, and panics at any SQL that it doesn't know.

use lapse_planner::catalog::{Catalog, Column, ForeignKey, Table};

/// Lapse's role has every right. A foreign key refers to the `id` of an earlier table.
pub fn catalog(statements: &str) -> Catalog {
    let mut catalog = Catalog { search_path: vec!["public".into()], ..Catalog::default() };
    for statement in statements.split_terminator(';') {
        let definition = statement.trim().strip_prefix("CREATE TABLE ").expect(statement);
        let (name, items) = definition.strip_suffix(')').unwrap().split_once(" (").unwrap();
        let (schema, name) = name.split_once('.').unwrap_or(("public", name));
        let mut table = Table {
            oid: catalog.tables.len() as u32,
            schema: schema.into(),
            name: name.into(),
            may_select: true,
            may_update: true,
            may_delete: true,
            may_trigger: true,
            ..Table::default()
        };
        let mut parts = items.split(", UNIQUE (");
        for column in parts.next().unwrap().split(", ") {
            add_column(&mut catalog, &mut table, column);
        }
        for columns in parts {
            table.unique.push(columns.trim_end_matches(')').split(", ").map(Into::into).collect());
        }
        catalog.tables.push(table);
    }
    catalog
}

fn add_column(catalog: &mut Catalog, table: &mut Table, definition: &str) {
    let (column, reference) = definition.split_once(" REFERENCES ").unwrap_or((definition, ""));
    let mut words = column.splitn(3, ' ');
    let name = words.next().unwrap().trim_matches('"').to_owned();
    let base_type = match words.next().unwrap() {
        "int" => "integer",
        "int[]" => "integer[]",
        same @ ("text" | "date") => same,
        other => panic!("unknown type: {other}"),
    };
    let constraint = words.next();
    match constraint {
        Some("PRIMARY KEY") => {
            table.primary_key = vec![name.clone()];
            table.unique.push(vec![name.clone()]);
        }
        Some("NOT NULL") | None => {}
        Some(other) => panic!("unknown constraint: {other}"),
    }
    if !reference.is_empty() {
        let (parent, action) = reference.split_once(" ON DELETE ").unwrap_or((reference, ""));
        assert!(["", "CASCADE", "SET NULL"].contains(&action), "unknown action: {action}");
        catalog.foreign_keys.push(ForeignKey {
            oid: catalog.foreign_keys.len() as u32,
            name: format!("{}_{name}_fkey", table.name),
            child: table.oid,
            parent: catalog.table(parent).expect(parent).oid,
            pairs: vec![(name.clone(), "id".into())],
            is_total: true,
            cascades: action == "CASCADE",
            sets_null: action == "SET NULL",
            acts_on_update: false,
        });
    }
    table.columns.push(Column {
        name,
        declared_type: base_type.into(),
        base_type: base_type.into(),
        not_null: constraint.is_some(),
        ..Column::default()
    });
}
