use lapse_policy::{self as policy, KeyPath, Problem};

use super::{Binder, Found, columns};
use crate::catalog::Column;
use crate::model::{DatasetId, Link, LinkId, Pair};

impl Binder<'_> {
    pub(super) fn links(&mut self) {
        for child in self.model.ids() {
            let name = self.model[child].name.clone();
            for (index, declared) in self.policy.datasets[&name].links.iter().enumerate() {
                // A parent whose table is missing has been reported already.
                let Some(parent) = self.model.named(&declared.to) else { continue };
                let at = KeyPath::dataset(&name).join("links").join(index);
                let Some(link) = self.note(self.link(at, child, parent, declared)) else {
                    continue;
                };
                let id = LinkId(self.model.links.len());
                self.model.links.push(link);
                self.model.datasets[child.0].links.push(id);
                self.model.datasets[parent.0].children.push(id);
            }
        }
    }

    fn link(
        &self,
        at: KeyPath,
        child: DatasetId,
        parent: DatasetId,
        declared: &policy::Link,
    ) -> Found<Link> {
        let own = columns(&self.model[child].table, at.join("column"), &declared.column.0)?;
        let referenced = self.referenced(at.join("references"), child, parent, declared)?;
        if own.len() != referenced.len() {
            let message = format!(
                "the link has {} column(s), but refers to {} in `{}`",
                own.len(),
                referenced.len(),
                declared.to
            );
            return Err(Problem::error(at, message)
                .fix("name the parent's in `references`")
                .into());
        }
        let pairs: Vec<_> =
            own.into_iter().zip(referenced).map(|(child, parent)| Pair { child, parent }).collect();
        if let Some(Pair { child, parent }) = pairs.iter().find(|pair| !pair.is_comparable()) {
            let message = format!(
                "`{}` is a {}, and can't refer to `{}`, a {}",
                child.name, child.declared_type, parent.name, parent.declared_type
            );
            return Err(Problem::error(at, message).fix("check `column` and `to`").into());
        }
        let holds_id = match (pairs.as_slice(), self.model[parent].id_key()) {
            ([pair], Some(key)) => pair.parent.name == key.column.name,
            _ => false,
        };
        let (on_delete, on_leave) = (declared.on_delete, declared.on_leave);
        let (own, other) = (&self.model[child].table, &self.model[parent].table);
        let has_pair = |(child, parent): &(String, String)| {
            pairs.iter().any(|pair| pair.child.name == *child && pair.parent.name == *parent)
        };
        let is_enforced = self.catalog.foreign_keys.iter().any(|key| {
            key.is_total
                && (key.child, key.parent) == (own.oid, other.oid)
                && key.pairs.len() == pairs.len()
                && key.pairs.iter().all(has_pair)
        });
        Ok(Link { child, parent, on_delete, on_leave, pairs, holds_id, is_enforced })
    }

    /// What the policy names, else what a foreign key on the same columns names, else the key.
    fn referenced(
        &self,
        at: KeyPath,
        child: DatasetId,
        parent: DatasetId,
        declared: &policy::Link,
    ) -> Found<Vec<Column>> {
        let (child, parent) = (&self.model[child], &self.model[parent]);
        let by_foreign_key = || {
            let keys = self.catalog.foreign_keys.iter();
            keys.filter(|key| key.child == child.table.oid && key.parent == parent.table.oid)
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
