//! What the names of tables and columns suggest. This decides what is warned of and searched for, and never what goes.

pub mod counters;
mod lookalikes;
mod personal;
mod placeholder;
mod roles;
mod sensitive;
mod words;

pub use lookalikes::{unlinked_ids, unlinked_parents};
pub use personal::Personal;
pub(crate) use personal::is_free_text;
pub use placeholder::placeholder;
pub use roles::Role;

pub use roles::{id_stem, names_a_person, type_beside};
pub(crate) use sensitive::hold_flag;
pub use sensitive::{
    is_secret_code, looks_confidential, looks_secret, may_have_copies, may_name_a_hold,
    names_a_handler,
};
pub use words::{ends_in, mentions, words};
pub(crate) use words::{has_column, is_name_of, is_one_of};

use lapse_planner::catalog::{Column, Table};

pub(crate) const ACCOUNTS: &str =
    "user userprofile customer account member person people patron client";
pub(crate) const WORKSPACES: &str = "workspace tenant organization organisation org realm team";
const BOOKKEEPING: &str =
    "migration flyway alembic databasechangelog databasechangeloglock arinternalmetadata";

pub(crate) fn is_bookkeeping(table: &Table) -> bool {
    let has_owner = table.columns.iter().any(|column| ends_in(&column.name, "userid accountid"));
    mentions(&table.name, BOOKKEEPING) && !has_owner
}

/// Whether it looks like records that the law has a business keep.
pub fn has_records(table: &Table) -> bool {
    const SURELY: &str = "invoice payment refund billing bill ledger audit auditlog";
    // These count only with money in the table, since a push subscription or a read receipt is no record.
    const WITH_MONEY: &str = "order transaction receipt charge subscription";
    let has_money = has_column(table, "amount price total currency cent stripe");
    let starts_so = words(&table.name).first().is_some_and(|word| is_one_of(word, WITH_MONEY));
    let is_a_means = ends_in(&table.name, "method card token setting provider");
    !is_a_means
        && (mentions(&table.name, SURELY)
            || starts_so
            || has_money && mentions(&table.name, WITH_MONEY))
}

/// Whether its rows look like earlier states of others.
pub(crate) fn is_history(table: &Table) -> bool {
    ends_in(&table.name, "history version revision")
}

/// Whether its rows look like ways to sign in.
pub fn has_credentials(table: &Table) -> bool {
    const SURELY: &str = "otp totp apikey credential passkey authenticator twofactor mfa accessgrant passwordreset resetpassword recoverycode backupcode";
    const FOR_ACCESS: &str =
        "user auth oauth login access refresh api personal reset verification remember device";
    let has_secret =
        table.columns.iter().any(|column| Personal::of(column, false) == Some(Personal::Secret));
    // A session counts only if it is for access, which a chat session is not.
    let is_for_access =
        words(&table.name).len() == 1 || mentions(&table.name, FOR_ACCESS) || has_secret;
    // Django runs a model's words together.
    let is_token =
        mentions(&table.name, "session token") || words(&table.name).concat().ends_with("token");
    mentions(&table.name, SURELY) || is_token && is_for_access
}

/// The columns that look like object keys, or URLs of files.
pub(crate) fn object_keys(table: &Table) -> impl Iterator<Item = &Column> {
    const FILES: &str =
        "blob file upload attachment avatar image picture photo thumbnail object storage s3";
    table.columns.iter().filter(|column| {
        let is_place = ends_in(&column.name, "key path url")
            && (mentions(&column.name, FILES) || ends_in(&table.name, FILES));
        (column.kind().is_text() || column.is_text_array())
            && (is_place || ends_in(&column.name, "file avatar image picture photo"))
            && !mentions(&column.name, "remote external")
    })
}
