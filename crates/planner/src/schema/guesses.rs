//! What the names of tables and columns suggest. Only drafts and warnings go by this.

use super::catalog::{Column, Kind};

pub(crate) const ACCOUNTS: &str = "user customer account member person people patron client";
pub(crate) const WORKSPACES: &str = "workspace tenant organization organisation org team";
pub(crate) const RECORDS: &str = "invoice payment order transaction receipt refund charge billing bill ledger audit subscription";
pub(crate) const CREDENTIALS: &str = "session token otp totp factor apikey";
pub(crate) const BOOKKEEPING: &str =
    "migration migrations flyway alembic databasechangelog databasechangeloglock";
/// Columns that name an account without naming its table.
pub(crate) const AUTHORS: &str = "uid user owner author creator actor sender recipient assignee created_by updated_by deleted_by";

/// The lower-case, singular words of a name in snake_case or CamelCase.
pub(crate) fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut last) = (String::new(), ' ');
    for c in name.chars() {
        if c.is_uppercase() && last.is_lowercase() {
            spaced.push(' ');
        }
        spaced.extend(if c.is_alphanumeric() { c } else { ' ' }.to_lowercase());
        last = c;
    }
    spaced.split_whitespace().map(singular).collect()
}

fn singular(word: &str) -> String {
    match (word.strip_suffix("ies"), word.strip_suffix("sses"), word.strip_suffix('s')) {
        (Some(stem), ..) => format!("{stem}y"),
        (_, Some(stem), _) => format!("{stem}ss"),
        (.., Some(stem)) if !stem.ends_with(['s', 'u']) => stem.to_owned(),
        _ => word.to_owned(),
    }
}

pub(crate) fn is_one_of(word: &str, list: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

pub(crate) fn mentions(name: &str, list: &str) -> bool {
    let words = words(name);
    words.iter().any(|word| is_one_of(word, list)) || is_one_of(&words.concat(), list)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Personal {
    MailAddress,
    Other,
}

impl Personal {
    /// In a table of people, any name is a person's.
    pub(crate) fn of(column: &Column, is_person: bool) -> Option<Self> {
        const ALWAYS: &str = "phone mobile fax address address2 street zip postcode postal postalcode ip ssn passport iban \
            birth birthday birthdate dob password avatar photo picture bio gender username nickname surname \
            firstname lastname fullname displayname useragent latitude longitude";
        const OF_A_PERSON: &str = "name handle login city company";
        let (name, kind) = (&column.name, column.kind());
        let is_time = matches!(kind, Kind::Timestamp | Kind::TimestampTz);
        if kind == Kind::Boolean
            || is_time
            || words(name).last().is_some_and(|word| is_one_of(word, "id count"))
        {
            None
        } else if mentions(name, "email") {
            Some(Self::MailAddress)
        } else {
            (mentions(name, ALWAYS) || (is_person && kind.is_text() && mentions(name, OF_A_PERSON)))
                .then_some(Self::Other)
        }
    }
}
