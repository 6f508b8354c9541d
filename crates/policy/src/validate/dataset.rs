//! The errors in one `[datasets.NAME]` section.

use super::{Check, retention};
use crate::{Dataset, Job, KeyPath, OnDelete, Problem, Retention};

impl Check<'_> {
    pub(super) fn dataset(&mut self, name: &str, dataset: &Dataset) {
        self.disclosure(name, dataset);
        self.links(name, dataset);
        self.periods(name, dataset);
        self.flags(name, dataset);
        if dataset.revoke {
            self.credentials(name, dataset);
        }
    }

    fn disclosure(&mut self, name: &str, dataset: &Dataset) {
        let at = KeyPath::dataset(name);
        let is_confidential = dataset.confidential == Some(true);
        if let Some(kind) = self.policy.kind_of(name).filter(|_| is_confidential) {
            let message = format!("the {kind}s themselves can't be confidential");
            let fix = "name their secret columns in `extract_columns`";
            self.error(at.join("confidential"), message, fix);
        }
        if dataset.extract == Some(true) && (is_confidential || dataset.revoke) {
            let message = "no extract has credentials or confidential rows";
            self.error(at.join("extract"), message, "remove this key");
        }
    }

    fn links(&mut self, name: &str, dataset: &Dataset) {
        for (index, link) in dataset.links.iter().enumerate() {
            let at = KeyPath::dataset(name).join("links").join(index);
            self.look_up(at.join("to"), &link.to);
            if link.column.0.is_empty() {
                self.error(at.join("column"), "the link has no column", "name one");
            }
            if dataset.links[..index].iter().any(|l| {
                (&l.column, &l.to, &l.references, &l.path, &l.when)
                    == (&link.column, &link.to, &link.references, &link.path, &link.when)
            }) {
                self.error(at.clone(), "this link is listed twice", "keep one");
            }
            for (key, action) in [("on_delete", Some(link.on_delete)), ("on_leave", link.on_leave)]
            {
                if action == Some(OnDelete::Anonymize) && dataset.anonymize.is_empty() {
                    let message =
                        format!("`{name}` has no `anonymize` columns for this link to rewrite");
                    self.error(at.join(key), message, "add them, or use \"detach\"");
                }
            }
            if (link.path.is_some() || link.ghost.is_some()) && link.column.0.len() > 1 {
                let message = "`path` and `ghost` are for a link of one column";
                self.error(at.clone(), message, "remove it");
            }
            if let Some(kind) = self.policy.kind_of(&link.to).filter(|_| link.owns_parent) {
                let message = format!("{kind}s are deleted only on request, after their grace");
                self.error(at.join("owns_parent"), message, "remove `owns_parent`");
            }
            if link.on_leave.is_some() && link.to != self.policy.account.dataset {
                let message = "`on_leave` is for links to the accounts";
                self.error(at.join("on_leave"), message, "remove it");
            }
        }
    }

    fn periods(&mut self, name: &str, dataset: &Dataset) {
        let policy = self.policy;
        let at = KeyPath::dataset(name);
        for verb in ["delete", "anonymize"] {
            let Some(retention) = retention(dataset, verb) else { continue };
            let at = at.join(format!("{verb}_after"));
            if let Retention::Setting(setting) = retention
                && !policy.settings.contains_key(setting)
            {
                let known = policy.settings.keys().map(String::as_str);
                let message = format!("there is no setting `{setting}`");
                self.problems.push(Problem::error(at.clone(), message).suggest(setting, known));
            }
            let covers = |job: &Job| {
                let names = if verb == "delete" { &job.delete } else { &job.anonymize };
                names.iter().any(|own| own == name)
            };
            if *retention != Retention::Fixed(None) && !policy.jobs.values().any(covers) {
                let message = format!("no job covers the `{verb}_after` of `{name}`");
                self.error(at, message, format!("add `{verb} = [\"{name}\"]` to a job"));
            }
        }
        let expires = dataset.delete_after.is_some() || dataset.anonymize_after.is_some();
        if (expires || dataset.keep_at_least.is_some()) && dataset.clock.0.is_empty() {
            let message = format!("`{name}` has a period but no `clock`");
            self.error(at.clone(), message, "name the column that the period counts from");
        }
        if dataset.counts_from.is_some() && dataset.clock.0.is_empty() {
            let message = format!("`{name}` has no `clock`");
            self.error(at.join("counts_from"), message, "name the column whose year counts");
        }
        if dataset.expire_if.is_some() && !expires {
            let fix = "add `delete_after` or `anonymize_after`, or remove it";
            self.error(at.join("expire_if"), "`expire_if` has no period to narrow", fix);
        }
        if dataset.anonymize_after.is_some() && dataset.anonymize.is_empty() {
            let message = format!("`{name}` has no `anonymize` columns");
            self.error(at.join("anonymize_after"), message, "say which columns to rewrite");
        }
        if let (Some(kind), Some(_)) = (policy.kind_of(name), &dataset.delete_after) {
            let message = format!("{kind}s are deleted only on request, after their grace");
            self.error(at.join("delete_after"), message, "use `anonymize_after`");
        }
    }

    fn flags(&mut self, name: &str, dataset: &Dataset) {
        let at = KeyPath::dataset(name);
        if dataset.delete_only_anonymized && dataset.anonymize_after.is_none() {
            let message = "nothing anonymizes these rows, so none would be deleted";
            self.error(at.join("delete_only_anonymized"), message, "add `anonymize_after`");
        }
        let owns_parents = dataset.links.iter().any(|link| link.owns_parent);
        if dataset.drop_partitions && (!dataset.folders.is_empty() || owns_parents) {
            let message =
                "rows with `folders`, or that own their parents, can't go with their partition";
            self.error(at.join("drop_partitions"), message, "remove this key");
        }
        if dataset.drop_partitions && dataset.links.iter().any(|link| link.counter.is_some()) {
            let message = "rows that a parent counts can't go with their partition";
            self.error(at.join("drop_partitions"), message, "remove this key");
        }
        let is_linked_to = || self.policy.links().any(|(_, link)| link.to == name);
        let is_unfit = dataset.delete_after.is_none() || !dataset.files.is_empty();
        if dataset.drop_partitions && (is_unfit || is_linked_to()) {
            let message = "only rows with a `delete_after`, no `files` and no links to them can go with their partition";
            self.error(at.join("drop_partitions"), message, "remove this key");
        }
        let is_retained = dataset.immutable || dataset.keep_at_least.is_some();
        if let Some(kind) = self.policy.kind_of(name).filter(|_| is_retained) {
            let message = format!("no {kind} could be erased with `immutable` or `keep_at_least`");
            self.error(at, message, "put it on the records that must be kept");
        }
    }

    fn credentials(&mut self, name: &str, dataset: &Dataset) {
        let at = KeyPath::dataset(name).join("revoke");
        if dataset.hold_flag.is_some() || dataset.keep_at_least.is_some() || dataset.immutable {
            let fix = "remove `hold_flag`, `keep_at_least` and `immutable`";
            self.error(at.clone(), "credentials go at once, so nothing can keep them", fix);
        }
        self.below_a_root(at.clone(), name, "revoke");
        let keeper = self.policy.datasets.iter().find(|(_, child)| {
            let keeps = |on_delete| !child.revoke || on_delete != OnDelete::Delete;
            child.links.iter().any(|link| link.to == name && keeps(link.on_delete))
        });
        if let Some((child, _)) = keeper.filter(|_| dataset.anonymize.is_empty()) {
            let message =
                format!("rows of `{child}` link to `{name}`, so it can't always go at once");
            self.error(at, message, "add `anonymize` columns that make the credential useless");
        }
    }
}
