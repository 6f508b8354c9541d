//! `lapse init --update`.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use lapse_advisor::Additions;
use lapse_advisor::guesses::placeholder;
use lapse_planner::catalog::Catalog;
use lapse_policy::{Concern, Policy, Source};
use lapse_rulebook::Rulebook;
use lapse_witness::warnings;
use similar::TextDiff;
use toml_edit::{Array, DocumentMut, InlineTable, Item, Table, Value, value};

use crate::common::output::{print_text, say};
use crate::common::policy_file::PolicyFile;

pub(super) fn write(
    file: &PolicyFile,
    path: &Path,
    additions: Additions,
    catalog: &Catalog,
) -> Result<()> {
    let old = file.source.text();
    let mut document: DocumentMut = old.parse()?;
    for table in &additions.ignored {
        document.entry("ignore").or_insert(Item::Table(Table::new()))[table] = value("migrations");
    }
    for (dataset, link) in &additions.links {
        add_link(&mut document["datasets"][dataset], link.to_string().parse()?);
    }
    forget_arrivals(&mut document, &file.policy, catalog);
    if document["datasets"].is_inline_table() && !additions.text.is_empty() {
        // No section can be added to an inline table.
        let datasets = std::mem::take(&mut document["datasets"]);
        document["datasets"] = datasets.into_table().map_or_else(|other| other, Item::Table);
    }
    if let Some(open) = document.get_mut("decide").filter(|open| open.is_array()) {
        *open = std::mem::take(open).into_array_of_tables().map_or(Item::None, Item::ArrayOfTables);
    }
    let text = document.to_string();
    let gap = if text.ends_with('\n') || additions.text.is_empty() { "" } else { "\n" };
    let mut document: DocumentMut = format!("{text}{gap}{}", additions.text).parse()?;
    add_rewrites(&mut document, catalog)?;

    let new = document.to_string();
    if new.trim_end() == old.trim_end() {
        say(format!("{} lacks nothing that Lapse could add.", file.name));
        return Ok(());
    }
    print_text(
        &TextDiff::from_lines(old, &new).unified_diff().header(&file.name, &file.name).to_string(),
    );
    // Reading has made every line end a line feed.
    let new = if std::fs::read(path)?.contains(&b'\r') { new.replace('\n', "\r\n") } else { new };
    replace(path, &new).with_context(|| format!("can't write {}", file.name))?;
    say(format!("Updated {0}. Read what is new, and run: lapse check --strict {0}", file.name));
    Ok(())
}

fn add_link(dataset: &mut Item, mut link: Value) {
    match &mut dataset["links"] {
        Item::ArrayOfTables(sections) => sections.extend(Item::Value(link).into_table()),
        links => {
            let Some(links) = links.or_insert(value(Array::new())).as_array_mut() else { return };
            // A comment after the last link stays on that link's line.
            let last = links.trailing().as_str().unwrap_or_default().to_owned();
            match last.rsplit_once('\n') {
                Some((comments, indent)) => {
                    link.decor_mut().set_prefix(format!("{comments}\n{indent}  "));
                    links.set_trailing(format!("\n{indent}"));
                    links.push_formatted(link);
                }
                None => links.push(link),
            }
        }
    }
}

/// Takes out of `awaits` what the migration has brought.
fn forget_arrivals(document: &mut DocumentMut, policy: &Policy, catalog: &Catalog) {
    let has_arrived = |awaited: &str| match policy.place(awaited) {
        Some((name, column)) => catalog.has(
            policy.datasets[name].table_name(name),
            Some(column).filter(|own| !own.is_empty()),
        ),
        None => catalog.has(awaited, None),
    };
    if let Some(awaits) = document.get_mut("awaits").and_then(Item::as_array_mut) {
        let first = awaits.get(0).map(|own| own.decor().clone()).unwrap_or_default();
        awaits.retain(|awaited| !awaited.as_str().is_some_and(has_arrived));
        awaits.get_mut(0).into_iter().for_each(|own| *own.decor_mut() = first.clone());
    }
}

/// Lists in `anonymize` the personal columns that rows which stay would keep.
fn add_rewrites(document: &mut DocumentMut, catalog: &Catalog) -> Result<()> {
    let policy = Source::new(&document.to_string())
        .read()
        .map_err(|_| anyhow!("the updated policy would not be valid"))?
        .0;
    let rulebook = Rulebook::new(0, policy, catalog.clone());
    let (policy, model) = (&rulebook.policy, rulebook.unchecked_model());
    let open =
        warnings::all(&rulebook).into_iter().filter(|problem| policy.accept.leaves_open(problem));
    for topic in
        open.filter_map(|problem| problem.topic()).filter(|topic| topic.concern == Concern::Shell)
    {
        let rule = policy.place(&topic.place).and_then(|(name, column)| {
            let id = model.named(name).filter(|id| model.role_of(*id, column).is_none())?;
            Some((name, column, placeholder(&model[id].table, model[id].table.column(column)?)?))
        });
        if let Some((name, column, rule)) = rule {
            let rules = &mut document["datasets"][name]["anonymize"];
            rules[column] = Item::Value(rule.parse()?);
            // The space before its closing brace would otherwise stand before a comma.
            rules
                .as_inline_table_mut()
                .filter(|own| !own.to_string().contains('\n'))
                .into_iter()
                .for_each(InlineTable::fmt);
        }
    }
    Ok(())
}

/// All at once, so that a full disk leaves the old file.
fn replace(path: &Path, text: &str) -> Result<()> {
    let path = path.canonicalize()?;
    let mut new = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
    new.write_all(text.as_bytes())?;
    new.as_file().set_permissions(path.metadata()?.permissions())?;
    Ok(new.persist(path).map(drop)?)
}
