//! The text of each mail. It is plain text, and a name in it is always one short line.

use lapse_events::outgoing::Notice;
use lapse_policy::Mail;
use lettre::address::Envelope;
use lettre::message::Mailbox;
use lettre::message::header::{ContentType, MIME_VERSION_1_0};
use lettre::{Address, Message};
use uuid::Uuid;

const MOST_NAME_CHARS: usize = 100;
const TIME: &str = "%-d %B %Y, %H:%M UTC";

pub(super) struct Recipient {
    pub(super) account: String,
    pub(super) address: String,
    pub(super) name: Option<String>,
}

pub(super) struct Letter<'a> {
    pub(super) id: Uuid,
    pub(super) mail: &'a Mail,
    pub(super) notice: &'a Notice,
    /// Its name, if the notice is for a workspace's admins.
    pub(super) workspace: Option<String>,
}

impl Letter<'_> {
    pub(super) fn addressed(&self, to: &Recipient) -> Result<Message, &'static str> {
        let mut from: Mailbox =
            self.mail.from.parse().map_err(|_| "the policy's `from` is not valid")?;
        from.email = with_ascii_domain(from.email);
        let address = to
            .address
            .trim()
            .parse()
            .map(with_ascii_domain)
            .map_err(|_| "its address is not valid")?;
        let name = to.name.as_deref().map(one_line).filter(|name| !name.is_empty());
        let (subject, news) = self.news();
        let greeting = name.as_ref().map_or("Hello,".to_owned(), |name| format!("Hello {name},"));
        let contact = self.mail.contact.iter().map(|contact| format!("\nQuestions: {contact}\n"));
        // A mail that is sent again after a crash gets the same id, so mail clients show it once.
        let account: String =
            to.account.bytes().take(64).map(|byte| format!("{byte:02x}")).collect();
        let message_id = format!("<{}.{account}@{}>", self.id, from.email.domain());
        let envelope = Envelope::new(Some(from.email.clone()), vec![address.clone()]);
        Message::builder()
            .envelope(envelope.map_err(|_| "its address is not valid")?)
            .message_id(Some(message_id))
            .from(from)
            .to(Mailbox::new(name, address))
            .subject(subject)
            .header(MIME_VERSION_1_0)
            .header(ContentType::TEXT_PLAIN)
            .body(format!("{greeting}\n\n{news}\n{}", contact.collect::<String>()))
            .map_err(|_| "the mail could not be put together")
    }

    /// The subject line, and the paragraph that says what has happened.
    fn news(&self) -> (String, String) {
        let product = one_line(&self.mail.product);
        let theirs = match &self.workspace {
            Some(name) => format!("your workspace \"{}\"", one_line(name)),
            None => "your account".to_owned(),
        };
        let topic = match self.notice {
            Notice::PolicyChanged { .. } => "a new data retention policy for",
            Notice::DeletionScheduled { .. } => "the deletion of",
            Notice::HoldApplied => "a legal hold on data of",
            Notice::HoldLifted => "the end of a legal hold on data of",
            Notice::Inactive { .. } => "the coming deletion of",
            Notice::Erased => "the erasure of",
        };
        let news = match self.notice {
            Notice::PolicyChanged { version, summary } => format!(
                "Version {version} of the data retention policy now applies to {theirs}.\n{}\n\
                 Please sign in to {product} and acknowledge it.",
                summary.iter().map(|text| format!("\n{text}\n")).collect::<String>()
            ),
            Notice::DeletionScheduled { erase_after } => format!(
                "We were asked to delete {theirs}. After {} its data will be erased for good.\n\
                 Until then the request can be cancelled.",
                erase_after.format(TIME)
            ),
            Notice::Inactive { erase_after } => format!(
                "You have not used {theirs} for a long time. After {} its data will be erased for good.\n\
                 To keep it, sign in to {product} before then.",
                erase_after.format(TIME)
            ),
            Notice::Erased => format!(
                "We have erased {theirs}, apart from any records that we have to keep. This is our last mail to you."
            ),
            Notice::HoldApplied => format!(
                "Data of {theirs} is under a legal hold. It can't be deleted until that is lifted."
            ),
            Notice::HoldLifted => format!(
                "A legal hold on data of {theirs} has been lifted. What is past its retention period will be deleted."
            ),
        };
        (format!("{product}: {topic} {theirs}"), news)
    }
}

/// An international domain has an ASCII form, which a server without SMTPUTF8 takes too.
fn with_ascii_domain(address: Address) -> Address {
    match url::Host::parse(address.domain()) {
        Ok(url::Host::Domain(domain)) if !address.domain().is_ascii() => {
            Address::new(address.user(), domain).unwrap_or(address)
        }
        _ => address,
    }
}

/// Leaves nothing that could start a header or a paragraph, pose as an encoded word, or turn the
/// direction of the text around it.
fn one_line(text: &str) -> String {
    let turns_text = |c: char| matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let is_break = |c: char| c.is_whitespace() || c.is_control() || turns_text(c);
    let words: Vec<_> = text.split(is_break).filter(|word| !word.is_empty()).collect();
    words.join(" ").replace("=?", "= ?").chars().take(MOST_NAME_CHARS).collect()
}
