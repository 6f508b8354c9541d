//! `retention.overridden` and `retention.override_withdrawn`. An order that can't be applied is
//! dead-lettered, which blocks deletion.

use lapse_events::Subject;
use lapse_events::incoming::{OverrideKind, RetentionOverridden, RetentionOverrideWithdrawn};
use lapse_events::outgoing::RetentionConfirmed;
use lapse_ledger::answers::Answer;
use lapse_ledger::holds::Targets;
use lapse_ledger::overrides::{self, Order, Terms};
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{erasures, heirs, outbox};
use lapse_policy::Period;
use sqlx::types::Json;

use super::{Context, scope, subject};
use crate::failure::{NotApplied, Outcome, give_up};

pub(super) async fn order(data: &RetentionOverridden, context: Context<'_>) -> Outcome<Answer> {
    context.rulebook.policy.may_override(&data.actor)?;
    let terms = terms(data, &context)?;
    let mut order = overrides::find(context.tx, data.override_id.as_str()).await?;
    if let Some(known) = &order.terms {
        let was_withdrawn = !order.is_in_force();
        if known.0 != terms || (was_withdrawn && Some(context.time) >= order.withdrawn_at) {
            give_up!(unreadable, "`data.override_id` has been used: give this order a new one");
        } else if was_withdrawn {
            return Ok(Answer::no_op("a later withdrawal has ended this order"));
        }
    }
    let (Targets { dataset, ids, .. }, mut outlived) = (terms.scope.clone(), Vec::new());
    if let Some(kind) = context.rulebook.policy.kind_of(&dataset) {
        for id in ids {
            let subject = SubjectId { kind, id };
            if let (Some(gone_at), true) =
                subject::identify(context.tx, context.rulebook, &subject).await?
            {
                outlived.extend((context.time <= gone_at).then_some((subject.id, gone_at)));
            }
        }
    }
    order.terms = Some(Json(terms));
    order.reference.get_or_insert_with(|| data.reference.to_string());
    order.ordered_at = order.ordered_at.max(Some(context.time));
    overrides::save(context.tx, &order).await?;
    for (id, gone_at) in &outlived {
        heirs::spend_orders(context.tx, &dataset, id, *gone_at).await?;
    }
    let warning = (!outlived.is_empty()).then(|| {
        format!("{} of the ids have had a new owner since the order's `time`, whose rows it doesn't cover", outlived.len())
    });
    confirm(order, warning, context).await
}

pub(super) async fn withdraw(
    data: &RetentionOverrideWithdrawn,
    context: Context<'_>,
) -> Outcome<Answer> {
    context.rulebook.policy.may_override(&data.actor)?;
    let mut order = overrides::find(context.tx, data.override_id.as_str()).await?;
    let was_in_force = order.is_in_force();
    order.withdrawn_at = order.withdrawn_at.max(Some(context.time));
    if order.is_in_force() {
        give_up!(refused, "the withdrawal's `time` is not after the order's");
    }
    overrides::save(context.tx, &order).await?;
    if order.terms.is_none() {
        let override_id = &order.override_id;
        tracing::warn!(override_id, "no such order yet; the withdrawal is remembered");
    }
    if !was_in_force {
        return Ok(Answer::no_op("no such order is in force; the withdrawal is remembered"));
    }
    erasures::resume(context.tx).await?;
    confirm(order, None, context).await
}

fn terms(data: &RetentionOverridden, context: &Context<'_>) -> Outcome<Terms> {
    let period = data.period.as_str().parse::<Period>();
    let period =
        period.map_err(|cause| NotApplied::unreadable(format!("`data.period`: {cause}")))?;
    let scope = scope::holdable(context.rulebook, &data.scope)?;
    if data.kind == OverrideKind::DeleteAfter {
        let Some(dataset) = data.scope.dataset() else {
            give_up!(unreadable, "`data.scope`: `delete_after` needs a `dataset`");
        };
        let model = context.rulebook.model_near(dataset)?;
        if let Some(cause) = model.obstacle_to_order(&scope.dataset, dataset) {
            give_up!(unreadable, "`data.scope`: {cause}");
        }
    }
    Ok(Terms { kind: data.kind, period: period.to_string(), scope })
}

async fn confirm(order: Order, warning: Option<String>, context: Context<'_>) -> Outcome<Answer> {
    let terms = order.terms.as_ref().filter(|_| order.is_in_force());
    let mut warnings = match terms {
        Some(terms) => scope::warnings(context.tx, context.rulebook, &terms.scope).await?,
        None => Vec::new(),
    };
    warnings.extend(warning);
    let confirmed = RetentionConfirmed {
        subject: Subject::OverrideId(order.override_id.clone()),
        setting: None,
        period: terms.map(|terms| terms.period.clone()),
        effective_at: context.now,
        withdrawn: terms.is_none(),
        warnings: warnings.clone(),
    };
    outbox::publish(context.tx, confirmed);
    Ok(Answer::noting(warnings))
}
