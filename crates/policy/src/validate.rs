//! The errors that show in a policy without a database.

mod dataset;

use std::collections::BTreeSet;

use chrono::Utc;
use lapse_events::SubjectKind;

use crate::{
    Concern, Dataset, Job, KeyPath, LastAdmin, OnDelete, Period, Policy, Problem, Retention,
    Setting,
};

pub(crate) fn errors(policy: &Policy) -> Vec<Problem> {
    let mut check = Check { policy, problems: Vec::new() };
    check.top_level();
    check.awaits();
    check.tenants();
    check.elsewhere();
    policy.settings.iter().for_each(|(name, setting)| check.setting(name, setting));
    policy.jobs.iter().for_each(|(name, job)| check.job(name, job));
    policy.datasets.iter().for_each(|(name, dataset)| check.dataset(name, dataset));
    check.problems
}

impl Policy {
    /// Warns of what is allowed but probably not meant.
    pub fn warnings(&self) -> Vec<Problem> {
        let warn = |kind: SubjectKind| {
            let message =
                format!("no job erases {kind}s, so a deletion would never be carried out");
            Problem::warning(KeyPath::top(kind.as_str()), message)
                .fix(format!("add a job with `erase = \"{kind}s\"`"))
        };
        let unguarded = (!self.has_guard()).then(|| {
            let message =
                "with no guard, the application can destroy rows that are under a legal hold";
            Problem::warning(KeyPath::top("guard"), message).fix("remove `guard = false`")
        });
        let jobless = self.roots().map(|(kind, _)| kind).filter(|kind| !self.erases(*kind));
        let problems = jobless.map(warn).chain(self.schedules_that_never_fire());
        problems.chain(unguarded).chain(self.open_decisions()).collect()
    }

    fn schedules_that_never_fire(&self) -> impl Iterator<Item = Problem> {
        let idle = self.jobs.iter().filter(|(_, job)| job.schedule.next_slot(Utc::now()).is_none());
        idle.map(|(name, _)| {
            let at = KeyPath::top("jobs").join(name).join("schedule");
            Problem::warning(at, "this time never comes, so the job would never run by itself")
                .fix("choose a day that its months have, or `L` for their last")
        })
    }

    fn open_decisions(&self) -> impl Iterator<Item = Problem> {
        self.decide.iter().enumerate().flat_map(|(index, decision)| {
            let cause = format!("nobody has decided: {}", decision.question);
            let fix = format!("{}. Then remove this [[decide]]", decision.options);
            decision.at.iter().map(move |place| {
                let at = KeyPath::top("decide").join(index);
                let problem = Problem::warning(at, format!("{cause}: {place}")).fix(&fix);
                problem.one_of(&cause, place).about(Concern::Undecided, place)
            })
        })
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

    /// Finds a dataset that the key at `at` names, or reports that there is none.
    fn look_up(&mut self, at: KeyPath, name: &str) -> Option<&'a Dataset> {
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
            self.look_up(at.join("dataset"), &root.dataset);
            for (index, _) in
                root.refuse_if.iter().enumerate().filter(|(_, own)| own.reason.trim().is_empty())
            {
                let at = at.join("refuse_if").join(index).join("reason");
                self.error(at, "the reason is empty", "say what whoever asks can do about it");
            }
            match &root.inactive {
                Some(_) if kind == SubjectKind::Workspace => self.error(
                    at.join("inactive"),
                    "only accounts can be inactive",
                    "remove this key",
                ),
                Some(own) if own.clock.0.is_empty() => self.error(
                    at.join("inactive"),
                    "it has no clock",
                    "name the column with the time of the last use",
                ),
                _ => {}
            }
            if policy.kind_of(&root.dataset) != Some(kind) {
                let message = "accounts and workspaces are the same dataset";
                self.error(at.join("dataset"), message, "remove [workspace]");
            }
        }
    }

    fn awaits(&mut self) {
        let policy = self.policy;
        for (index, name) in policy.awaits.iter().enumerate() {
            let at = KeyPath::top("awaits").join(index);
            match policy.place(name) {
                Some((dataset, "")) if policy.kind_of(dataset).is_some() => {
                    self.error(
                        at,
                        "no policy can do without its accounts or workspaces",
                        "remove it",
                    );
                }
                None if !policy.ignore.contains_key(name) => {
                    let message =
                        format!("`{name}` is no dataset, no column of one and no ignored table");
                    self.error(at, message, "write it like \"diaries\" or \"users.phone\"");
                }
                _ => {}
            }
        }
    }

    fn tenants(&mut self) {
        let Policy { rights, members, mail, workspace, brake, .. } = self.policy;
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
            self.look_up(KeyPath::top("members").join("dataset"), &members.dataset);
            if members.last_admin == Some(LastAdmin::Refuse) && members.admin_if.is_none() {
                let at = KeyPath::top("members").join("last_admin");
                self.error(at, "nothing tells who is an admin", "add `admin_if`");
            }
        }
        if brake.workspaces_per_day.is_some() && workspace.is_none() {
            let at = KeyPath::top("brake").join("workspaces_per_day");
            self.error(at, "the policy has no [workspace]", "remove this key");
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
            sessions.dataset.iter().for_each(|name| _ = self.look_up(at.join("dataset"), name));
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
        for (kind, root) in policy.roots() {
            root.prefix.iter().for_each(|prefix| self.prefix(kind, prefix));
        }
        if policy.ledger.keep_for.fewest_seconds() < 7 * 24 * 60 * 60 {
            let message = "an event that waited a few days would be taken for a forgotten one";
            self.error(KeyPath::top("ledger").join("keep_for"), message, "keep at least 7 days");
        }
    }

    fn prefix(&mut self, kind: SubjectKind, prefix: &str) {
        let at = KeyPath::top(kind.as_str()).join("prefix");
        let starts_alike = |other: &str| other.split("{id}").next() == prefix.split("{id}").next();
        if prefix.matches("{id}").count() != 1 || !prefix.ends_with('/') || prefix.starts_with('/')
        {
            let fix = "write it like \"tenants/{id}/\": without the last slash, 1 would take 10";
            self.error(at, "a prefix is relative, has one `{id}` and ends in a slash", fix);
        } else if kind == SubjectKind::Workspace
            && self.policy.account.prefix.as_deref().is_some_and(starts_alike)
        {
            let message = "account 1 and workspace 1 would share a folder";
            self.error(at, message, "give each kind its own");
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
        let lists = [&job.delete, &job.anonymize, &job.sweep];
        if lists.iter().all(|names| names.is_empty()) && job.erase.is_none() {
            let message = format!("the job `{name}` does nothing");
            self.error(at.clone(), message, "add `delete`, `anonymize`, `sweep` or `erase`");
        }
        for (index, name) in job.sweep.iter().enumerate() {
            let at = at.join("sweep").join(index);
            if self.look_up(at.clone(), name).is_some() {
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
                let Some(dataset) = self.look_up(at.clone(), name) else { continue };
                if retention(dataset, verb).is_none() {
                    let message = format!("`{name}` has no `{verb}_after`");
                    self.error(at, message, "give it one, or take it out of this job");
                }
            }
        }
    }

    fn below_a_root(&mut self, at: KeyPath, name: &str, key: &str) {
        if self.policy.kind_of(name).is_some() || !self.is_below_a_root(name) {
            let message =
                format!("`{name}` is not below an account or a workspace by `delete` links");
            self.error(at, message, format!("add such a link, or remove `{key}`"));
        }
    }

    fn is_below_a_root(&self, name: &str) -> bool {
        let mut pending = vec![name];
        let mut seen = BTreeSet::new();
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
