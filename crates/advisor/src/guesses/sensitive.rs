//! The names of what a person's copy of their data should not have.

use lapse_planner::catalog::{Column, Kind, Table};

use super::personal::{ABOUT, Personal};
use super::words::{ends_in, mentions, words};

/// Whether the name of a column, or of a field, suggests a secret. A wrong yes costs a line in the policy, and a wrong
/// no gives away an account, so the lists are generous.
pub fn looks_secret(name: &str) -> bool {
    const WORDS: &str = "pw psw pword passcode passwort kennwort pin hash hashed digest seed jwt jwk nonce pepper credential cred \
        bearer cookie authorization csrf xsrf verifier challenge cipher ciphertext encrypted enc mnemonic cvv cvc mfa 2fa tfa \
        twofactor hotp hmac keystore keypair pem dsn connectionstring magiclink securitystamp securityanswer webhookurl";
    const AT_THE_END: &str = "key auth signature sig sid session oauth";
    let is_a_session = ends_in(name, "sessionid sessid");
    is_a_session
        || Personal::named(name, false) == Some(Personal::Secret)
        || !ends_in(name, ABOUT)
            && (mentions(name, WORDS) || ends_in(name, AT_THE_END) || is_secret_code(name))
}

/// Whether a number under this name could be a secret, as a count of tokens can't.
pub fn is_secret_code(name: &str) -> bool {
    const FOR_ACCESS: &str = "reset verification verify confirm confirmation activation auth authorization access invite \
        invitation recovery backup unlock login signin sms security otp mfa 2fa twofactor onetime magic pairing device";
    ends_in(name, "pin otp totp cvv cvc passcode password secret")
        || ends_in(name, "code link url") && mentions(name, FOR_ACCESS)
}

/// Whether the name suggests an inquiry, of which the person concerned must not learn.
pub fn looks_confidential(name: &str) -> bool {
    const WORDS: &str = "fraud fraudulent investigation investigated abuse securityincident sar aml moneylaundering sanction \
        whistleblower whistleblowing watchlist suspicious suspicion subpoena lawenforcement confidential";
    mentions(name, WORDS) || names_a_legal_hold(name)
}

fn names_a_legal_hold(name: &str) -> bool {
    mentions(name, "legalhold litigation retentionhold preservationhold compliancehold donotdelete")
}

/// Whether the name could be about a legal hold, though it may be about a paused order.
pub fn may_name_a_hold(name: &str) -> bool {
    names_a_legal_hold(name) || mentions(name, "hold held")
}

/// The column that most looks like a `hold_flag`.
pub(crate) fn hold_flag(table: &Table) -> Option<&Column> {
    let mut flags =
        table.columns.iter().filter(|own| own.kind() == Kind::Boolean && !own.generated);
    table.legal_hold_flag().or_else(|| flags.find(|own| may_name_a_hold(&own.name)))
}

/// Whether its rows may have copies of other rows, going by its name or by those of its columns.
pub fn may_have_copies(table: &Table) -> bool {
    const NAMES: &str = "history historical hist audit audited auditlog aud changelog changeset loggedaction logentry papertrail";
    const COPIES: &str = "oldvalue newvalue olddata newdata oldrow newrow rowdata objectchange auditedchange changedfield \
        previousvalue beforestate snapshot";
    let is_a_copy = |column: &Column| {
        let is_whole =
            ["was", "old", "before", "change", "diff"].map(words).contains(&words(&column.name));
        column.holds_text() && (is_whole || mentions(&column.name, COPIES))
    };
    super::is_history(table)
        || mentions(&table.name, NAMES)
        || ends_in(&table.name, "snapshot journal")
        || table.columns.iter().any(is_a_copy)
}

/// Whether the column names somebody who only handled its row. An unknown name may be that of a party to the row.
pub fn names_a_handler(column: &str) -> bool {
    const HANDLERS: &str = "approvedby approver editedby editor updatedby updater modifiedby modifier deletedby deleter closedby \
        resolvedby resolver assignedto assignee verifiedby grantedby invitedby inviter processedby handledby moderatedby";
    mentions(column, HANDLERS)
}
