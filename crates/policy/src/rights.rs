//! Who may do what. Whatever is not granted is refused.

use lapse_events::{Actor, Id, Role, SubjectKind};

use crate::{Job, Lifetime, Period, Policy, Setting};

/// Why an event that was understood is not allowed.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub String);

/// Whose rows of a dataset an actor may delete.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grant {
    Anyones,
    /// Those of the actor's own account, or of the workspace that they act in.
    Within(SubjectKind),
}

impl Policy {
    /// Whether `actor` may request the deletion of a subject, or cancel it. `is_subject` tells
    /// whether an id names that subject.
    pub fn may_delete(
        &self,
        kind: SubjectKind,
        actor: &Actor,
        is_subject: impl Fn(&Id) -> bool,
    ) -> Result<(), Refusal> {
        let (default_roles, own_id): (&[Role], _) = match kind {
            SubjectKind::Account => (&[Role::User, Role::SuperAdmin], Some(&actor.id)),
            SubjectKind::Workspace => (&[Role::CompanyAdmin], actor.workspace_id.as_ref()),
        };
        let roles = self.root(kind).and_then(|root| root.deletable_by.as_deref());
        let roles = roles.unwrap_or(default_roles);
        // A Company Admin is the user of their own account.
        let as_user = actor.role == Role::CompanyAdmin && roles.contains(&Role::User);
        if !as_user {
            granted(roles, actor, &format!("delete or restore {kind}s"))?;
        }
        if actor.role.is_tenant() && !own_id.is_some_and(is_subject) {
            return Err(Refusal(format!("a {} may act only on their own {kind}", actor.role)));
        }
        Ok(())
    }

    /// The ways in which the actor may delete from a dataset, widest first. Never empty.
    pub fn may_delete_from(&self, dataset: &str, actor: &Actor) -> Result<Vec<Grant>, Refusal> {
        let roles = self.datasets.get(dataset).map_or(&[][..], |dataset| &dataset.deletable_by);
        let ways: &[_] = match actor.role {
            Role::User => &[(Role::User, Grant::Within(SubjectKind::Account))],
            Role::CompanyAdmin => &[
                (Role::CompanyAdmin, Grant::Within(SubjectKind::Workspace)),
                (Role::User, Grant::Within(SubjectKind::Account)),
            ],
            staff => &[(staff, Grant::Anyones)],
        };
        let grants: Vec<_> =
            ways.iter().filter(|(role, _)| roles.contains(role)).map(|(_, way)| *way).collect();
        if grants.is_empty() {
            return Err(denied(actor, &format!("delete from `{dataset}`")));
        }
        Ok(grants)
    }

    pub fn may_erase_at_once(&self, actor: &Actor) -> Result<(), Refusal> {
        granted(&self.rights.regulatory_erasure, actor, "order a regulatory erasure")
    }

    pub fn may_delete_in_an_emergency(&self, actor: &Actor) -> Result<(), Refusal> {
        granted(&self.rights.emergency_deletion, actor, "order an emergency deletion")
    }

    pub fn may_override(&self, actor: &Actor) -> Result<(), Refusal> {
        granted(&self.rights.override_retention, actor, "override a period")
    }

    /// `is_own` tells whether the event is about the workspace that the actor acts in.
    pub fn may_change_settings(&self, actor: &Actor, is_own: bool) -> Result<(), Refusal> {
        in_workspace(&self.rights.change_settings, actor, is_own, "change a setting")
    }

    pub fn may_remove_members(&self, actor: &Actor, is_own: bool) -> Result<(), Refusal> {
        in_workspace(&self.rights.remove_members, actor, is_own, "remove a member")
    }

    pub fn may_acknowledge(&self, actor: &Actor, is_own: bool) -> Result<(), Refusal> {
        in_workspace(&[Role::CompanyAdmin], actor, is_own, "acknowledge a policy")
    }

    pub fn may_apply_hold(&self, actor: &Actor) -> Result<(), Refusal> {
        granted(&self.holds.applied_by, actor, "apply a hold")
    }

    pub fn may_release_hold(&self, actor: &Actor, approver: Option<&Actor>) -> Result<(), Refusal> {
        let releasers = &self.holds.released_by;
        if releasers.contains(&actor.role) {
            return Ok(());
        }
        granted(&self.holds.released_with_approval_by, actor, "release a hold")?;
        let is_other = |other: &Actor| !other.id.as_str().eq_ignore_ascii_case(actor.id.as_str());
        match approver {
            Some(approver) if releasers.contains(&approver.role) && is_other(approver) => Ok(()),
            _ => Err(Refusal(format!(
                "a release by a {} needs `approved_by`: another actor who may release holds",
                actor.role
            ))),
        }
    }
}

impl Job {
    /// A timer has no actor: there the broker's permissions decide who may publish it.
    pub fn may_start(&self, actor: Option<&Actor>) -> Result<(), Refusal> {
        let roles = self.started_by.as_deref().unwrap_or(&[Role::SuperAdmin]);
        actor.map_or(Ok(()), |actor| granted(roles, actor, "start this job"))
    }
}

impl Setting {
    /// The period that a workspace asks for, if it is within the bounds.
    pub fn choose(&self, written: &str) -> Result<Lifetime, Refusal> {
        let Self { default, min, max, .. } = *self;
        let never = if default.0.is_none() { ", or \"never\"" } else { "" };
        let refusal = |cause: &str| Refusal(format!("{cause}; choose from {min} to {max}{never}"));
        let chosen = Lifetime::try_from(written.to_owned()).map_err(|cause| refusal(&cause))?;
        match chosen.0 {
            Some(Period::Seconds(0) | Period::Months(0)) => Err(refusal("the period is zero")),
            Some(period) if period.is_always_shorter_than(min) => {
                Err(refusal("the period is too short"))
            }
            Some(period) if !max.is_always_shorter_than(period) => Ok(chosen),
            None if default.0.is_none() => Ok(chosen),
            _ => Err(refusal("the period is too long")),
        }
    }
}

fn in_workspace(roles: &[Role], actor: &Actor, is_own: bool, action: &str) -> Result<(), Refusal> {
    granted(roles, actor, action)?;
    if actor.role.is_tenant() && !is_own {
        return Err(Refusal(format!("a {} may {action} only in their own workspace", actor.role)));
    }
    Ok(())
}

fn granted(roles: &[Role], actor: &Actor, action: &str) -> Result<(), Refusal> {
    if roles.contains(&actor.role) { Ok(()) } else { Err(denied(actor, action)) }
}

fn denied(actor: &Actor, action: &str) -> Refusal {
    Refusal(format!("the role {} may not {action}", actor.role))
}
