//! `member.removed`. The platform may already have deleted the membership, so none is required.

use lapse_eraser::request;
use lapse_events::SubjectKind::{Account, Workspace};
use lapse_events::incoming::MemberRemoved;
use lapse_ledger::answers::Answer;
use lapse_ledger::requests::{self, Reach};
use lapse_ledger::subjects::{SubjectId, transitions};

use super::{Context, at_brake, last_admin, subject};
use crate::failure::Outcome;
use crate::notices::look_up;

pub(super) async fn handle(data: &MemberRemoved, context: Context<'_>) -> Outcome<Answer> {
    let Context { tx, rulebook, most_rows, event, time, .. } = context;
    let (workspace, is_own) = subject::workspace(rulebook, &data.workspace_id, &data.actor)?;
    let account = subject::named(rulebook, Account, &data.account_id)?.id;
    rulebook.policy.may_remove_members(&data.actor, is_own)?;

    for (kind, id) in [(Workspace, &workspace), (Account, &account)] {
        let owner = SubjectId { kind, id: id.clone() };
        subject::refuse_if_outlived(tx, rulebook, &owner, time).await?;
    }

    last_admin::reconsider(tx, rulebook, Workspace, std::slice::from_ref(&workspace), time).await?;
    let policy = &rulebook.policy;
    if policy.members.as_ref().is_none_or(|members| members.dataset == policy.account.dataset) {
        // Here the account's own row is the membership, and is about to be disabled.
        let sql = rulebook.model()?.row_owners(&policy.account.dataset);
        let owners: Vec<(Option<String>, Option<String>)> =
            look_up(tx, sql, std::slice::from_ref(&account)).await?;
        if owners.iter().any(|(_, own)| own.as_ref() == Some(&workspace)) {
            transitions::forget_disabled(tx, &account).await?;
        }
    }
    let subject = Workspace.named(&workspace);
    let member = SubjectId { kind: Account, id: account.clone() };
    let reach = Reach::Departure { account, workspace };
    let request = requests::open(tx, event, subject, &reach).await?;
    request::end_access(tx, rulebook, &request, most_rows).await?;
    at_brake::count_request(tx, rulebook, &request, &member, &data.actor).await
}
