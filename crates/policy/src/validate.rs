//! The errors that show in a policy without a database.

mod extras;

use std::collections::BTreeSet;

use lapse_events::SubjectKind;

use crate::{
    Dataset, Document, Job, KeyPath, OnDelete, Period, Policy, Problem, Retention, Setting,
};

pub(crate) fn errors(document: &Document) -> Vec<Problem> {
    let policy = &document.policy;
    let mut check = Check { policy, problems: extras::errors(document) };
    check.top_level();
    check.tenants();
    check.elsewhere();
    policy.settings.iter().for_each(|(name, setting)| check.setting(name, setting));
    policy.jobs.iter().for_each(|(name, job)| check.job(name, job));
    for (name, dataset) in &policy.datasets {
        check.links(name, dataset);
        check.periods(name, dataset);
        check.flags(name, dataset);
        if dataset.revoke {
            check.credentials(name, dataset);
        }
    }
    check.problems
}

impl Policy {
    /// What is allowed, but probably not meant.
    pub fn warnings(&self) -> Vec<Problem> {
        let has_job =
            |kind| self.jobs.values().any(|job| job.erase.is_some_and(|e| e.kind() == kind));
        let warn = |kind: SubjectKind| {
            let message =
                format!("no job erases {kind}s, so a deletion would never be carried out");
            Problem::warning(KeyPath::top(kind.as_str()), message)
                .fix(format!("add a job with `erase = \"{kind}s\"`"))
        };
        self.roots().map(|(kind, _)| kind).filter(|kind| !has_job(*kind)).map(warn).collect()
    }
}

struct Check<'a> {
    policy: &'a Policy,
    problems: Vec<Problem>,
}

impl<'a> Check<'a> {
    fn error(&mut self, at: KeyPath, message: impl Into<String>, fix: impl Into<String>) {
        self.problems.push(Problem::error(at, message).fix(fix));
    }

    fn dataset(&mut self, at: KeyPath, name: &str) -> Option<&'a Dataset> {
        let dataset = self.policy.datasets.get(name);
        if dataset.is_none() {
            let known = self.policy.datasets.keys().map(String::as_str);
            let problem = Problem::error(at, format!("there is no dataset `{name}`"));
            self.problems.push(problem.suggest(name, known));
        }
        dataset
    }

    fn top_level(&mut self) {
        let policy = self.policy;
        if policy.format != 1 {
            let message = format!("this release reads format 1, not {}", policy.format);
            self.error(KeyPath::top("format"), message, "write `format = 1`, or upgrade Lapse");
        }
        for (kind, root) in policy.roots() {
            let at = KeyPath::top(kind.as_str());
            self.dataset(at.join("dataset"), &root.dataset);
            if policy.kind_of(&root.dataset) != Some(kind) {
                let message = "accounts and workspaces are the same dataset";
                self.error(at.join("dataset"), message, "remove [workspace]");
            }
        }
    }

    fn tenants(&mut self) {
        let Policy { rights, members, mail, workspace, .. } = self.policy;
        for (key, roles) in [
            ("regulatory_erasure", &rights.regulatory_erasure),
            ("emergency_deletion", &rights.emergency_deletion),
            ("override_retention", &rights.override_retention),
        ] {
            if let Some(role) = roles.iter().find(|role| role.is_tenant()) {
                let message = format!("this would let a {role} reach other tenants' rows");
                self.error(KeyPath::top("rights").join(key), message, "list only staff roles");
            }
        }
        if let Some(members) = members {
            self.dataset(KeyPath::top("members").join("dataset"), &members.dataset);
        }
        let names_workspaces = mail.as_ref().is_some_and(|mail| mail.workspace_name.is_some());
        for (section, needs) in [("members", members.is_some()), ("mail", names_workspaces)] {
            if needs && workspace.is_none() {
                let fix = "add a [workspace] section";
                self.error(KeyPath::top(section), "the policy has no workspaces", fix);
            }
        }
    }

    fn elsewhere(&mut self) {
        let policy = self.policy;
        for (name, sessions) in &policy.redis {
            let at = KeyPath::top("redis").join(name);
            self.problems.extend(sessions.problem(at.clone()));
            sessions.dataset.iter().for_each(|name| _ = self.dataset(at.join("dataset"), name));
        }
        for (name, participant) in &policy.participants {
            let at = KeyPath::top("participants").join(name);
            if participant.erases.is_empty()
                || participant.erases.iter().any(|of| policy.root(of.kind()).is_none())
            {
                let fix = "list \"accounts\" or, if the policy has them, \"workspaces\"";
                self.error(at.join("erases"), "this participant would never be asked", fix);
            }
            if participant.remind_after.fewest_seconds() == 0 {
                let message = "reminders would never pause";
                self.error(at.join("remind_after"), message, "write \"1 hour\"");
            }
        }
        let prefixes = SubjectKind::ALL
            .map(|kind| (kind, policy.root(kind).and_then(|root| root.prefix.as_ref())));
        for (kind, prefix) in prefixes {
            let is_sound = |prefix: &&String| {
                prefix.matches("{id}").count() == 1
                    && prefix.ends_with('/')
                    && !prefix.starts_with('/')
            };
            let at = KeyPath::top(kind.as_str()).join("prefix");
            if prefix.is_some() && prefix.filter(is_sound).is_none() {
                let fix =
                    "write it like \"tenants/{id}/\": without the last slash, 1 would take 10";
                self.error(at, "a prefix is relative, has one `{id}` and ends in a slash", fix);
            } else if let (SubjectKind::Workspace, Some(own), Some(other)) =
                (kind, prefix, prefixes[0].1)
                && let [Some(own), Some(other)] =
                    [own, other].map(|prefix| prefix.split("{id}").next())
                && own == other
            {
                let message = "account 1 and workspace 1 would share a folder";
                self.error(at, message, "give each kind its own");
            }
        }
        if policy.ledger.keep_for.fewest_seconds() < 7 * 24 * 60 * 60 {
            let message = "an event that waited a few days would be taken for a forgotten one";
            self.error(KeyPath::top("ledger").join("keep_for"), message, "keep at least 7 days");
        }
    }

    fn setting(&mut self, name: &str, setting: &Setting) {
        let at = KeyPath::top("settings").join(name);
        let Setting { default, min, max, .. } = *setting;
        let is_outside = |p: Period| p.is_always_shorter_than(min) || max.is_always_shorter_than(p);
        if max.is_always_shorter_than(min) {
            self.error(at.join("max"), "`max` is shorter than `min`", "swap them");
        } else if default.0.is_some_and(is_outside) {
            let fix = format!("choose from {min} to {max}, or \"never\"");
            self.error(at.join("default"), "`default` is outside `min` and `max`", fix);
        }
    }

    fn job(&mut self, name: &str, job: &Job) {
        let at = KeyPath::top("jobs").join(name);
        if [&job.delete, &job.anonymize, &job.sweep].iter().all(|names| names.is_empty())
            && job.erase.is_none()
        {
            let message = format!("the job `{name}` does nothing");
            self.error(at.clone(), message, "add `delete`, `anonymize`, `sweep` or `erase`");
        }
        for (index, name) in job.sweep.iter().enumerate() {
            let at = at.join("sweep").join(index);
            if self.dataset(at.clone(), name).is_some() {
                self.below_a_root(at, name, "sweep");
            }
        }
        if job.erase.is_some_and(|erase| self.policy.root(erase.kind()).is_none()) {
            let message = "the policy has no workspaces";
            self.error(at.join("erase"), message, "add a [workspace] section");
        }
        for (verb, names) in [("delete", &job.delete), ("anonymize", &job.anonymize)] {
            for (index, name) in names.iter().enumerate() {
                let at = at.join(verb).join(index);
                let Some(dataset) = self.dataset(at.clone(), name) else { continue };
                if retention(dataset, verb).is_none() {
                    let message = format!("`{name}` has no `{verb}_after`");
                    self.error(at, message, "give it one, or take it out of this job");
                }
            }
        }
    }

    fn links(&mut self, name: &str, dataset: &Dataset) {
        for (index, link) in dataset.links.iter().enumerate() {
            let at = KeyPath::dataset(name).join("links").join(index);
            self.dataset(at.join("to"), &link.to);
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
            if link.on_leave.is_some() && link.to != self.policy.account.dataset {
                let message = "`on_leave` is for links to the accounts";
                self.error(at.join("on_leave"), message, "remove it");
            }
        }
    }

    fn periods(&mut self, name: &str, dataset: &Dataset) {
        let (policy, at) = (self.policy, KeyPath::dataset(name));
        for verb in ["delete", "anonymize"] {
            let Some(retention) = retention(dataset, verb) else { continue };
            let at = at.join(format!("{verb}_after"));
            if let Retention::Setting(setting) = retention
                && !policy.settings.contains_key(setting)
            {
                let problem =
                    Problem::error(at.clone(), format!("there is no setting `{setting}`"));
                self.problems
                    .push(problem.suggest(setting, policy.settings.keys().map(String::as_str)));
            }
            let covers = |job: &Job| {
                if verb == "delete" { &job.delete } else { &job.anonymize }
                    .iter()
                    .any(|n| n == name)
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

        if dataset.drop_partitions
            && (dataset.delete_after.is_none()
                || !dataset.files.is_empty()
                || self.policy.links().any(|(_, link)| link.to == name))
        {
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
        let (policy, at) = (self.policy, KeyPath::dataset(name).join("revoke"));
        if dataset.hold_flag.is_some() || dataset.keep_at_least.is_some() || dataset.immutable {
            let fix = "remove `hold_flag`, `keep_at_least` and `immutable`";
            self.error(at.clone(), "credentials go at once, so nothing can keep them", fix);
        }
        self.below_a_root(at.clone(), name, "revoke");
        let keeper = policy.datasets.iter().find(|(_, child)| {
            let keeps = |on_delete| !child.revoke || on_delete != OnDelete::Delete;
            child.links.iter().any(|link| link.to == name && keeps(link.on_delete))
        });
        if let Some((child, _)) = keeper.filter(|_| dataset.anonymize.is_empty()) {
            let message =
                format!("rows of `{child}` link to `{name}`, so it can't always go at once");
            self.error(at, message, "add `anonymize` columns that make the credential useless");
        }
    }

    fn below_a_root(&mut self, at: KeyPath, name: &str, key: &str) {
        if self.policy.kind_of(name).is_some() || !self.is_below_a_root(name) {
            let message =
                format!("`{name}` is not below an account or a workspace by `delete` links");
            self.error(at, message, format!("add such a link, or remove `{key}`"));
        }
    }

    fn is_below_a_root(&self, name: &'_ str) -> bool {
        let (mut pending, mut seen) = (vec![name], BTreeSet::new());
        while let Some(name) = pending.pop() {
            if self.policy.kind_of(name).is_some() {
                return true;
            }
            if let Some(dataset) = self.policy.datasets.get(name).filter(|_| seen.insert(name)) {
                let links = dataset.links.iter().filter(|link| link.on_delete == OnDelete::Delete);
                pending.extend(links.map(|link| link.to.as_str()));
            }
        }
        false
    }
}

fn retention<'a>(dataset: &'a Dataset, verb: &str) -> Option<&'a Retention> {
    if verb == "delete" { &dataset.delete_after } else { &dataset.anonymize_after }.as_ref()
}
