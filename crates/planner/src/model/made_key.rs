//! An object key that is made from columns, like `attachments/{uuid[0]}/{uuid[1]}/{uuid}`.

use crate::catalog::Column;

#[derive(Debug)]
pub struct MadeKey {
    pub start: String,
    pub parts: Vec<KeyPart>,
}

#[derive(Debug)]
pub struct KeyPart {
    pub column: Column,
    pub slice: Option<lapse_policy::Slice>,
    /// The text that follows it.
    pub after: String,
}

impl MadeKey {
    pub fn columns(&self) -> impl Iterator<Item = &Column> {
        self.parts.iter().map(|part| &part.column)
    }

    /// The column by which messages and `[accept]` name the key.
    pub fn main_column(&self) -> &Column {
        &self.parts[self.parts.len() - 1].column
    }
}
