//! Sends a notice by SMTP. No address or name goes into a log or an error.

mod letter;

use std::time::Duration;

use lapse_events::SubjectKind;
use lapse_events::outgoing::Notice;
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{Ledger, Patience, Tx, notices};
use lapse_policy::{KeyPath, Mail, Policy, Problem};
use lapse_rulebook::Rulebook;
use lettre::message::Mailbox;
use lettre::transport::smtp::response::Code;
use lettre::{AsyncSmtpTransport, AsyncTransport, Tokio1Executor};
use tokio::time::timeout;
use uuid::Uuid;

use self::letter::{Letter, Recipient};
use crate::failure::{NotApplied, Outcome};
use crate::notices::look_up;

/// For one whole mail. lettre's own time-out covers only connecting.
const TIMEOUT: Duration = Duration::from_secs(20);

/// What is wrong with `[mail]` that only a mail library can tell.
pub fn problems(policy: &Policy) -> Vec<Problem> {
    let faulty = policy.mail.iter().filter(|mail| mail.from.parse::<Mailbox>().is_err());
    let problem = |_| {
        Problem::error(KeyPath::top("mail").join("from"), "this is not a mail address")
            .fix("write one like \"Privacy <privacy@example.com>\"")
    };
    faulty.map(problem).collect()
}

/// Why a policy's mail can't be sent.
pub(crate) const UNSET: &str =
    "SMTP_URL: not set, and the policy has `[mail]`. To send none, set it to `none`";

/// What `SMTP_URL` says.
pub(crate) enum Mailing {
    By(Mailer),
    Off,
    /// This may be an oversight, so mail waits.
    Unset,
}

pub(crate) struct Mailer(AsyncSmtpTransport<Tokio1Executor>);

impl Mailer {
    pub(crate) fn new(url: &str) -> Result<Self, &'static str> {
        const FORMS: &str = "expected smtps://user:password@host, or smtp://host:587?tls=required";
        // lettre ignores any other parameter, so a misspelt one would quietly turn TLS off.
        let mut parsed = url::Url::parse(url).map_err(|_| FORMS)?;
        if !matches!(parsed.query(), None | Some("tls=required" | "tls=opportunistic")) {
            return Err(FORMS);
        }
        // Whoever is on the way could otherwise read the password, if need be by hiding the server's STARTTLS.
        if parsed.scheme() == "smtp" && parsed.password().is_some() {
            parsed.set_query(Some("tls=required"));
        }
        Ok(Self(
            AsyncSmtpTransport::<Tokio1Executor>::from_url(parsed.as_str())
                .map_err(|_| FORMS)?
                .build(),
        ))
    }

    /// Each mail is recorded once the server has taken it, so a retry sends only the others.
    pub(crate) async fn send(&self, ledger: &Ledger, rulebook: &Rulebook, id: Uuid) -> Outcome {
        let mut tx = ledger.begin(Patience::Long).await?;
        let Some((notice, subject, mailed)) = notices::find(&mut tx, id).await? else {
            return Ok(());
        };
        let Some(mail) = &rulebook.policy.mail else { return Ok(()) };
        let (recipients, workspace) = match notice {
            // The id may be somebody else's by now.
            Notice::Erased => {
                let to = |address| Recipient { account: subject.id.clone(), address, name: None };
                (Vec::from_iter(notices::address(&mut tx, id).await?.map(to)), None)
            }
            _ => audience(&mut tx, rulebook, mail, &subject).await?,
        };
        tx.commit().await?;

        let letter = Letter { id, mail, notice: &notice, workspace };
        let mut failure = None;
        for recipient in recipients.iter().filter(|to| !mailed.contains(&to.account)) {
            match self.deliver(&letter, recipient).await {
                Ok(()) => {
                    let mut tx = ledger.begin(Patience::Long).await?;
                    notices::mailed(&mut tx, id, &recipient.account).await?;
                    tx.commit().await?;
                    tracing::info!(notice = %id, account = recipient.account, "mailed");
                }
                Err(outage @ NotApplied::Away(_)) => return Err(outage),
                // The other recipients are still mailed. A failure that can be retried is the one returned.
                Err(error @ NotApplied::Postponed(_)) => failure = Some(error),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        failure.map_or(Ok(()), Err)
    }

    async fn deliver(&self, letter: &Letter<'_>, to: &Recipient) -> Outcome {
        let message = letter.addressed(to).map_err(|cause| {
            NotApplied::unreadable(format!("no mail can go to account {}: {cause}", to.account))
        })?;
        let code = match timeout(TIMEOUT, self.0.send(message)).await {
            Ok(Ok(_)) => return Ok(()),
            Ok(Err(error)) => error.status(),
            Err(_) => return Err(away("did not answer in time")),
        };
        match explain(code, &to.account) {
            outage @ NotApplied::Away(_) => Err(outage),
            own => self.reach().await.and(Err(own)),
        }
    }

    /// A failure before any mail is named, such as a refused login, would fail every mail alike, and so is an outage.
    async fn reach(&self) -> Outcome {
        match timeout(TIMEOUT, self.0.test_connection()).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(error)) => Err(away(&match error.status() {
                Some(code) => format!("answered {code} to connecting or logging in"),
                None if error.is_client() => {
                    "lacks STARTTLS, or a way to log in that Lapse has".into()
                }
                None => "can't be reached, or its TLS failed".into(),
            })),
            Err(_) => Err(away("did not answer in time")),
        }
    }
}

fn away(cause: &str) -> NotApplied {
    NotApplied::Away(format!("the server in SMTP_URL {cause}"))
}

/// Only the reply's code is kept: its text tends to quote the address.
fn explain(code: Option<Code>, account: &str) -> NotApplied {
    let answer = code
        .map_or("broke off at, or can't take,".to_owned(), |code| format!("answered {code} to"));
    let reason = format!("the server in SMTP_URL {answer} the mail for account {account}");
    match code.map(u16::from) {
        Some(code @ (421 | 454 | 530 | 534 | 535 | 538)) => {
            away(&format!("answered {code}: it is closing, or wants another login or TLS"))
        }
        Some(500..) => NotApplied::unreadable(reason),
        _ => NotApplied::Postponed(reason),
    }
}

/// Who gets the mail and, for a workspace, what to call it.
async fn audience(
    tx: &mut Tx,
    rulebook: &Rulebook,
    mail: &Mail,
    subject: &SubjectId,
) -> Result<(Vec<Recipient>, Option<String>), lapse_rulebook::Error> {
    let model = rulebook.people()?;
    let ids = subject.ids();
    let (accounts, workspace) = match subject.kind {
        SubjectKind::Account => (ids.to_vec(), None),
        SubjectKind::Workspace => {
            let admins: Vec<(String, Option<String>)> = look_up(tx, model.admins(), ids).await?;
            let name = look_up(tx, model.workspace_name(mail), ids).await?.pop();
            let name = name.and_then(|(name,)| name).unwrap_or_else(|| subject.id.clone());
            (admins.into_iter().filter_map(|(_, account)| account).collect(), Some(name))
        }
    };
    let found = look_up(tx, model.mail_addresses(mail), &accounts).await?.into_iter();
    let recipients = found.map(|(account, address, name)| Recipient { account, address, name });
    Ok((recipients.collect(), workspace))
}
