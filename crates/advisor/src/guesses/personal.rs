//! Which columns look as if they told something about a person.

use lapse_planner::catalog::{Column, Kind};

use super::words::{ends_in, mentions};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Personal {
    MailAddress,
    Phone,
    /// Anything else that can pick one person out.
    Identifier,
    Secret,
    /// Personal, but many may have the same.
    Trait,
    /// A search vector, which has the words of other columns.
    Derived,
}

/// With one of these at its end, a column is about the thing that it names, and doesn't hold it.
pub(super) const ABOUT: &str = "id count at on type kind status state enabled required verified frequency template subject format \
    version size length method mode policy algorithm expiry provider scope style setting preference limit";
const PHONES: &str = "phone mobile fax telephone msisdn phonenumber";
const IDENTIFIERS: &str = "address address1 address2 street ip ssn passport iban username nickname surname firstname \
    lastname fullname displayname givenname familyname middlename realname legalname screenname";
const OF_A_PERSON: &str = "name handle login slug nick alias subdomain";
const SECRETS: &str = "password passwd pwd pass crypt salt secret token otp totp apikey privatekey secretkey \
    recoverycode backupcode passphrase";
const BIRTH: &str = "birth birthday birthdate dob";
const TRAITS: &str = "zip zipcode postcode postal birth birthday birthdate dob gender useragent latitude longitude lat lng lon";
const TRAITS_OF_A_PERSON: &str =
    "avatar photo picture image bio biography about description note website location city company";

impl Personal {
    /// Guesses from the column's name and type. With `is_person`, the table has people, so any name in it is a
    /// person's.
    pub fn of(column: &Column, is_person: bool) -> Option<Self> {
        let kind = column.kind();
        let holds_text = column.holds_text() || ["inet", "bytea"].contains(&&*column.base_type);
        let found = match kind {
            _ if column.base_type == "tsvector" => return is_person.then_some(Self::Derived),
            Kind::Boolean | Kind::Uuid => return None,
            _ if kind.is_time() => return mentions(&column.name, BIRTH).then_some(Self::Trait),
            _ => Self::named(&column.name, is_person && holds_text)?,
        };
        (holds_text || found == Self::Trait || found == Self::Phone && kind.is_number())
            .then_some(found)
    }

    /// Whether a value of this kind can pick one person out.
    pub fn identifies(self) -> bool {
        matches!(self, Self::MailAddress | Self::Phone | Self::Identifier)
    }

    /// Guesses from the name of a column, or of a key in JSON.
    pub fn named(name: &str, is_person: bool) -> Option<Self> {
        let is_own = |list| is_person && mentions(name, list) && !mentions(name, "file");
        Some(match () {
            () if ends_in(name, ABOUT) => return None,
            () if mentions(name, SECRETS) => Self::Secret,
            () if mentions(name, "email") || ends_in(name, "mail") => Self::MailAddress,
            () if mentions(name, PHONES) => Self::Phone,
            () if mentions(name, TRAITS) || is_own(TRAITS_OF_A_PERSON) => Self::Trait,
            () if mentions(name, "avatar bio") => Self::Trait,
            () if mentions(name, IDENTIFIERS) || is_own(OF_A_PERSON) => Self::Identifier,
            () => return None,
        })
    }
}

/// Whether it looks like something that a person wrote.
pub(crate) fn is_free_text(column: &Column) -> bool {
    column.kind().is_text()
        && ends_in(&column.name, "body text content message comment title description note summary")
}
