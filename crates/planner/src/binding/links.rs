//! Resolves each link to the columns on both its sides.

use lapse_policy::{self as policy, Concern, OnDelete};

use super::binder::Binder;
use super::names::{Found, columns, counter, error};
use super::when;
use crate::catalog::{Column, ForeignKey, Kind};
use crate::model::{Dataset, DatasetId, JsonPath, Link, LinkId, Model, Pair, SecretDigest};

impl Binder<'_> {
    pub(super) fn links(&mut self) {
        for child in self.model.ids() {
            let name = self.model[child].name.clone();
            for (index, declared) in self.policy.datasets[&name].links.iter().enumerate() {
                let Some(parent) = self.model.named(&declared.to) else { continue };
                self.model.datasets[child.0].declared_parents.push(parent);
                if declared.owns_parent {
                    self.model.datasets[parent.0].declared_owners.push(child);
                }
                // A missing table or key has been reported already.
                let (from, to) = (&self.model[child], &self.model[parent]);
                let lacks_table = from.fault.is_some() && from.table.columns.is_empty();
                let missing_key = to.fault.clone().filter(|_| to.key.is_empty());
                if lacks_table || missing_key.is_some() {
                    self.model.datasets[child.0].fault = from.fault.clone().or(missing_key);
                } else if let Some(link) = self.note(self.link(child, parent, index)) {
                    let counter = self.counter(&link, declared);
                    self.add(Link { counter, ..link });
                } else {
                    self.model.datasets[child.0].fault = self.unresolved.last().cloned();
                }
            }
            self.links_for_strays(child);
        }
    }

    /// A fault in it stops only the work that changes the children.
    fn counter(&mut self, link: &Link, declared: &policy::Link) -> Option<String> {
        let at = self.model[link.child].link_path(link.index).join("counter");
        let name = self.note(counter(&self.model[link.parent], at, declared.counter.as_ref()?));
        let own_fault = &mut self.model.datasets[link.child.0].own_fault;
        *own_fault =
            own_fault.take().or(self.unresolved.last().cloned().filter(|_| name.is_none()));
        name
    }

    fn add(&mut self, link: Link) {
        let id = LinkId(self.model.links.len());
        self.model.datasets[link.child.0].links.push(id);
        self.model.datasets[link.parent.0].children.push(id);
        self.model.links.push(link);
    }

    /// Adds a link for the rows that no `when` covers, where those surely have a parent too: a foreign key says so, or
    /// the policy gives one column several fates.
    fn links_for_strays(&mut self, child: DatasetId) {
        let table = self.model[child].table.oid;
        for key in self.catalog.foreign_keys.iter().filter(|key| key.child == table) {
            self.link_for_strays(child, |model, link| {
                model[link.parent].table.oid == key.parent && link.follows(key)
            });
        }
        for one in Vec::from_iter(self.model.links_of(child).cloned()) {
            let is_alike = |_: &Model, link: &Link| link.reads_like(&one);
            let is_split = self
                .model
                .links_of(child)
                .any(|link| link.reads_like(&one) && link.on_delete != one.on_delete);
            if is_split
                && one.element.is_none()
                && !self.policy.accept.has(Concern::Uncovered, &self.model.place_of(&one))
            {
                self.link_for_strays(child, is_alike);
            }
        }
    }

    fn link_for_strays(&mut self, child: DatasetId, is_among: impl Fn(&Model, &Link) -> bool) {
        let links =
            Vec::from_iter(self.model.links_of(child).filter(|link| is_among(&self.model, link)));
        let leaves_strays = links.iter().all(|link| !link.when.is_empty());
        if let Some(&first) = links.first().filter(|_| leaves_strays) {
            let unless = links.iter().map(|link| link.when.clone()).collect();
            self.add(Link {
                on_delete: OnDelete::Keep,
                unless,
                when: Vec::new(),
                on_leave: None,
                ghost: None,
                counter: None,
                pins: true,
                owns_parent: false,
                ..first.clone()
            });
        }
    }

    /// Resolves the link that has this index in the child's list.
    fn link(&self, child: DatasetId, parent: DatasetId, index: usize) -> Found<Link> {
        let (from, to) = (&self.model[child], &self.model[parent]);
        let declared = &self.policy.datasets[&from.name].links[index];
        let at = from.link_path(index);
        let keys = Vec::from_iter(self.catalog.keys_between(&from.table, &to.table));
        let own = columns(&from.table, at.join("column"), &declared.column.0)?;
        let referenced = match referenced(declared, &keys) {
            Some(names) => columns(&to.table, at.join("references"), &names)?,
            None => to.key.clone(),
        };
        if own.len() != referenced.len() {
            let (has, needs, to) = (own.len(), referenced.len(), &declared.to);
            let message = format!("the link has {has} column(s), but refers to {needs} in `{to}`");
            return error(at, message, "name the parent's in `references`");
        }
        let path = declared.path.clone().map(JsonPath);
        if let Some(column) = own.iter().find(|column| path.is_some() && !column.may_have_paths()) {
            let message =
                format!("`{}` is a {}, and has no paths", column.name, column.declared_type);
            return error(at.join("path"), message, "remove `path`");
        }
        let pair = |(child, parent): (Column, Column)| {
            let collation = shared_collation(&child, &parent);
            let is_caseless = parent.kind().is_caseless() || child.kind() == Kind::Uuid;
            let secret = needs_digest(to, &parent.name, &keys).then(|| SecretDigest {
                dataset: to.name.clone(),
                key: to.key.iter().map(|column| column.name.clone()).collect(),
                ignores_case: declared.ignore_case || is_caseless,
            });
            Pair { child, path: path.clone(), parent, collation, secret }
        };
        let pairs: Vec<_> = own.into_iter().zip(referenced).map(pair).collect();
        let condition = |own| when::condition(self.catalog, &from.table, at.join("when"), own);
        let when = declared.when.iter().map(condition).collect::<Found<Vec<_>>>()?;
        let element = element(&pairs).map(|pair| vec![pair]);
        if declared.owns_parent && to.key.is_empty() {
            let message = format!(
                "`{}` has no key by which to remember a row that has lost its owner",
                to.name
            );
            return error(at.join("owns_parent"), message, "give that dataset a `key`");
        }
        let compared = element.as_ref().unwrap_or(&pairs);
        if let Some(Pair { child, parent, .. }) = compared.iter().find(|pair| !pair.is_comparable())
        {
            let message = format!(
                "`{}` is a {}, and can't refer to `{}`, a {}",
                child.name, child.declared_type, parent.name, parent.declared_type
            );
            return error(at, message, "check `column` and `to`");
        }
        // PostgreSQL would compare these as plain text, since it doesn't see the type's own operator.
        let is_hidden = |column: &&Column| {
            column.kind() == Kind::CaselessText && column.base_type.contains('.')
        };
        if let Some(column) = compared.iter().map(|pair| &pair.parent).find(is_hidden) {
            let message =
                format!("Lapse's role can't compare `{}`, a {}", column.name, column.declared_type);
            return error(at, message, "grant it USAGE on the schema of that type");
        }
        let holds_id = match (compared.as_slice(), to.id_key()) {
            ([pair], Some(key)) => pair.parent.name == key.column.name && !declared.ignore_case,
            _ => false,
        };

        let names = Vec::from_iter(pairs.iter().map(Pair::names));
        let is_on_these = |key: &ForeignKey| {
            key.pairs.len() == names.len() && key.pairs.iter().all(|pair| names.contains(pair))
        };
        let link = Link {
            index,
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
            extract: declared.extract.clone(),
            ignore_case: declared.ignore_case,
            ghost: declared.ghost.clone(),
            counter: None,
            pins: declared.pins != Some(false),
            unchecked_parent: (!keys.iter().any(|key| is_on_these(key))).then(|| to.table.sql()),
            holds_id,
            is_enforced: keys.iter().any(|key| key.is_total && is_on_these(key)),
        };
        let Some(pairs) = element else { return Ok(link) };
        let element = Link { pairs, when: Vec::new(), ..link.clone() };
        Ok(Link { element: Some(element.into()), holds_id: false, ..link })
    }
}

/// A link needs a remembered digest only if revoking or disabling overwrites the parent's column, which a foreign key would forbid.
fn needs_digest(parent: &Dataset, column: &str, keys: &[&ForeignKey]) -> bool {
    let is_disabled = parent.disable.iter().any(|rule| rule.column.name == column);
    let is_overwritten = is_disabled || parent.is_credential && parent.rewrite_of(column).is_some();
    is_overwritten && !parent.key.is_empty() && !keys.iter().any(|key| key.refers_to(column))
}

/// The parent's columns that the policy names, or else those of a foreign key on the link's own columns.
fn referenced(declared: &policy::Link, keys: &[&ForeignKey]) -> Option<Vec<String>> {
    let own = &declared.column.0;
    let targets = |key: &&ForeignKey| {
        let pair = |name: &String| key.pairs.iter().find(|(own, _)| own == name);
        own.iter().map(|name| Some(pair(name)?.1.clone())).collect()
    };
    let mut keys = keys.iter().filter(|key| key.pairs.len() == own.len());
    declared.references.clone().map(|names| names.0).or_else(|| keys.find_map(targets))
}

/// If the link's one column is a list of parents, gives the pair for one element of that list.
fn element(pairs: &[Pair]) -> Option<Pair> {
    let [pair] = pairs else { return None };
    let child = match &pair.path {
        Some(path) if !path.is_list() => return None,
        Some(_) => Column { base_type: "text".to_owned(), ..pair.child.clone() },
        None => pair.child.element().filter(|_| pair.parent.element().is_none())?,
    };
    Some(Pair { child, path: None, ..pair.clone() })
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
