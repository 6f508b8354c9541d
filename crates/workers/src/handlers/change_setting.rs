//! `retention.changed`.

use lapse_events::SubjectKind;
use lapse_events::incoming::RetentionChanged;
use lapse_events::outgoing::RetentionConfirmed;
use lapse_ledger::answers::Answer;
use lapse_ledger::outbox;
use lapse_ledger::settings::{self, Choice};
use lapse_ledger::subjects::SubjectId;

use super::{Context, subject};
use crate::failure::{NotApplied, Outcome, give_up};

pub(super) async fn handle(data: &RetentionChanged, context: Context<'_>) -> Outcome<Answer> {
    let Context { tx, rulebook, time, .. } = context;
    let (workspace, is_own) = subject::workspace(rulebook, &data.workspace_id, &data.actor)?;
    rulebook.policy.may_change_settings(&data.actor, is_own)?;
    // An unknown setting may have been meant to keep something longer, so it becomes a blocker.
    let setting = rulebook.policy.settings.get(data.setting.as_str());
    let setting =
        setting.ok_or(NotApplied::unreadable("`data.setting`: the policy has no such setting"))?;
    let follows_default = data.period.as_str().trim().eq_ignore_ascii_case("default");
    let chosen =
        if follows_default { setting.default } else { setting.choose(data.period.as_str())? };

    let own = SubjectId { kind: SubjectKind::Workspace, id: workspace.clone() };
    if let (Some(gone_at), has_row) = subject::identify(tx, rulebook, &own).await?
        && (time <= gone_at || !has_row)
    {
        give_up!(refused, "the workspace has been erased");
    }
    let choice = Choice {
        setting: data.setting.as_str(),
        workspace: &workspace,
        time,
        period: chosen.0.map(|period| period.to_string()),
        default: setting.default.0.map(|period| period.to_string()),
        shortening_delay: setting.shortening_delay.to_string(),
        follows_default,
    };
    let replaced = NotApplied::refused("a later change has replaced this one");
    let effective_at = settings::choose(tx, choice).await?.ok_or(replaced)?;
    let confirmed = RetentionConfirmed {
        subject: SubjectKind::Workspace.named(workspace),
        setting: Some(data.setting.to_string()),
        period: Some(chosen.to_string()),
        effective_at,
        withdrawn: false,
        warnings: Vec::new(),
    };
    outbox::publish(tx, confirmed);
    Ok(Answer::default())
}
