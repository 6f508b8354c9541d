//! Resolves each link to the columns on both its sides.

use lapse_policy::{self as policy, KeyPath, OnDelete, Problem};

use super::binder::Binder;
use super::names::{Found, column, columns};
use crate::catalog::{Column, Kind};
use crate::model::{Assignment, DatasetId, JsonPath, Link, LinkId, Pair, SecretDigest, Value};

impl Binder<'_> {
    pub(super) fn links(&mut self) {
        for child in self.model.ids() {
            let name = self.model[child].name.clone();
            for (index, declared) in self.policy.datasets[&name].links.iter().enumerate() {
                let Some(parent) = self.model.named(&declared.to) else { continue };
                self.model.datasets[child.0].declared_parents.push(parent);
                self.model.datasets[parent.0]
                    .declared_owners
                    .extend(declared.owns_parent.then_some(child));
                // A missing table or key has been reported already.
                let lacks_key =
                    self.model[parent].fault.is_some() && self.model[parent].key.is_empty();
                if self.model[child].table.columns.is_empty() && self.model[child].fault.is_some()
                    || lacks_key
                {
                    let fault = self.model[parent].fault.clone().filter(|_| lacks_key);
                    self.model.datasets[child.0].fault = self.model[child].fault.clone().or(fault);
                    continue;
                }
                let at = KeyPath::dataset(&name).join("links").join(index);
                let Some(link) = self.note(self.link(at, (child, parent), declared)) else {
                    self.model.datasets[child.0].fault = self.unresolved.last().cloned();
                    continue;
                };
                self.add(link);
            }
            self.links_for_strays(child);
        }
    }

    fn add(&mut self, link: Link) {
        let id = LinkId(self.model.links.len());
        self.model.datasets[link.child.0].links.push(id);
        self.model.datasets[link.parent.0].children.push(id);
        self.model.links.push(link);
    }

    /// A foreign key ties all its rows to their parents, also those that no `when` covers.
    fn links_for_strays(&mut self, child: DatasetId) {
        let table = self.model[child].table.oid;
        for key in self.catalog.foreign_keys.iter().filter(|key| key.child == table) {
            let is_its =
                |link: &&Link| self.model[link.parent].table.oid == key.parent && link.follows(key);
            let links = Vec::from_iter(self.model.links_of(child).filter(is_its));
            if let Some(&first) =
                links.first().filter(|_| links.iter().all(|link| !link.when.is_empty()))
            {
                let unless = links.iter().map(|link| link.when.clone()).collect();
                self.add(Link {
                    on_delete: OnDelete::Keep,
                    unless,
                    when: Vec::new(),
                    on_leave: None,
                    ghost: None,
                    owns_parent: false,
                    ..first.clone()
                });
            }
        }
    }

    fn link(
        &self,
        at: KeyPath,
        (child, parent): (DatasetId, DatasetId),
        declared: &policy::Link,
    ) -> Found<Link> {
        let own = columns(&self.model[child].table, at.join("column"), &declared.column.0)?;
        let referenced = self.referenced(at.join("references"), child, parent, declared)?;
        if own.len() != referenced.len() {
            let (has, needs, to) = (own.len(), referenced.len(), &declared.to);
            let message = format!("the link has {has} column(s), but refers to {needs} in `{to}`");
            return Err(Problem::error(at, message)
                .fix("name the parent's in `references`")
                .into());
        }
        let path = declared.path.clone().map(JsonPath);
        let ends = (child, parent);
        let pair = |(child, parent): (Column, Column)| {
            let collation = shared_collation(&child, &parent);
            let secret = self.secret(ends, (&child, &parent), declared);
            Pair { child, path: path.clone(), parent, collation, secret }
        };
        let pairs: Vec<_> = own.into_iter().zip(referenced).map(pair).collect();
        if let Some(Pair { child, .. }) =
            pairs.iter().find(|pair| path.is_some() && !pair.child.is_json())
        {
            let message =
                format!("`{}` is a {}, and has no paths", child.name, child.declared_type);
            return Err(Problem::error(at.join("path"), message).fix("remove `path`").into());
        }
        let condition = |(name, value): (&String, &policy::Constant)| {
            let column =
                column(&self.model[child].table, at.join("when").join(name), name)?.clone();
            Ok(Assignment { column, value: Value::Constant(value.to_string()) })
        };
        let when = declared.when.iter().map(condition).collect::<Found<Vec<_>>>()?;
        let element = element(&pairs).map(|pair| vec![pair]);
        if declared.owns_parent && self.model[parent].key.is_empty() {
            let message = format!(
                "`{}` has no key by which to remember a row that has lost its owner",
                declared.to
            );
            return Err(Problem::error(at.join("owns_parent"), message)
                .fix("give that dataset a `key`")
                .into());
        }
        let compared = element.as_ref().unwrap_or(&pairs);
        if let Some(Pair { child, parent, .. }) = compared.iter().find(|pair| !pair.is_comparable())
        {
            let message = format!(
                "`{}` is a {}, and can't refer to `{}`, a {}",
                child.name, child.declared_type, parent.name, parent.declared_type
            );
            return Err(Problem::error(at, message).fix("check `column` and `to`").into());
        }
        let holds_id = match (compared.as_slice(), self.model[parent].id_key()) {
            ([pair], Some(key)) => pair.parent.name == key.column.name && !declared.ignore_case,
            _ => false,
        };

        let (own, other) = (&self.model[child].table, &self.model[parent].table);
        let names = Vec::from_iter(pairs.iter().map(Pair::names));
        let is_enforced = self.catalog.keys_between(own, other).any(|key| {
            key.is_total
                && key.pairs.len() == names.len()
                && key.pairs.iter().all(|pair| names.contains(pair))
        });
        let link = Link {
            child,
            parent,
            on_delete: declared.on_delete,
            on_leave: declared.on_leave,
            pairs,
            when,
            unless: Vec::new(),
            element: None,
            owns_parent: declared.owns_parent,
            is_optional: declared.optional,
            extract: declared.extract,
            ignore_case: declared.ignore_case,
            ghost: declared.ghost.clone(),
            holds_id,
            is_enforced,
        };
        let Some(pairs) = element else { return Ok(link) };
        let element = Link { pairs, when: Vec::new(), ..link.clone() };
        Ok(Link { element: Some(element.into()), holds_id: false, ..link })
    }

    /// A link needs a remembered digest only if revoking overwrites the parent's column, which a foreign key would
    /// forbid.
    fn secret(
        &self,
        ends: (DatasetId, DatasetId),
        columns: (&Column, &Column),
        declared: &policy::Link,
    ) -> Option<SecretDigest> {
        let (child, parent, name) = (&self.model[ends.0], &self.model[ends.1], &columns.1.name);
        let mut keys = self.catalog.keys_between(&child.table, &parent.table);
        let has_foreign_key = keys.any(|key| key.refers_to(name));
        let is_overwritten = parent.is_credential && parent.rewrite_of(name).is_some();
        (is_overwritten && !has_foreign_key && !parent.key.is_empty()).then(|| SecretDigest {
            dataset: parent.name.clone(),
            key: parent.key.iter().map(|column| column.name.clone()).collect(),
            ignores_case: declared.ignore_case
                || columns.1.kind().is_caseless()
                || columns.0.kind() == Kind::Uuid,
        })
    }

    /// The parent's columns: those that the policy names, else those of a foreign key on the same columns, else its
    /// key.
    fn referenced(
        &self,
        at: KeyPath,
        child: DatasetId,
        parent: DatasetId,
        declared: &policy::Link,
    ) -> Found<Vec<Column>> {
        let (child, parent) = (&self.model[child], &self.model[parent]);
        let by_foreign_key = || {
            self.catalog
                .keys_between(&child.table, &parent.table)
                .filter(|key| key.pairs.len() == declared.column.0.len())
                .find_map(|key| {
                    let target = |name: &String| key.pairs.iter().find(|(own, _)| own == name);
                    declared.column.0.iter().map(|name| Some(target(name)?.1.clone())).collect()
                })
        };
        match declared.references.clone().map(|names| names.0).or_else(by_foreign_key) {
            Some(names) => columns(&parent.table, at, &names),
            None => Ok(parent.key.clone()),
        }
    }
}

/// If the link's one column is a list of parents, gives the pair for one element of that list.
fn element(pairs: &[Pair]) -> Option<Pair> {
    let [pair] = pairs else { return None };
    let child = match &pair.path {
        Some(path) => {
            path.is_list().then(|| Column { base_type: "text".to_owned(), ..pair.child.clone() })
        }
        None => pair.child.element().filter(|_| pair.parent.element().is_none()),
    };
    Some(Pair { child: child?, path: None, ..pair.clone() })
}

/// The collation to compare with, so that ids compare as the parent's column does. Deterministic collations all agree
/// on equality, but PostgreSQL won't choose between two of them.
fn shared_collation(child: &Column, parent: &Column) -> Option<String> {
    match (&child.collation, &parent.collation) {
        (_, Some(name)) if parent.is_nondeterministic => Some(name.clone()),
        (Some(own), Some(name)) if own != name => Some(name.clone()),
        (_, None) if child.is_nondeterministic => Some("\"default\"".to_owned()),
        _ => None,
    }
}
