//! The transaction that deletion needs.

use std::ops::{Deref, DerefMut};

use super::transaction::Tx;

/// A transaction that has passed the barrier, holds the fence, and has found no pause and no blocker. Only
/// [`crate::fence::enter`] makes one, and the fence is held for as long as it lives.
pub struct Fenced(pub(crate) Tx);

/// Gives up the right to delete, so that the transaction can commit.
impl From<Fenced> for Tx {
    fn from(fenced: Fenced) -> Self {
        fenced.0
    }
}

impl Fenced {
    pub async fn commit(self) -> super::error::Result<()> {
        self.0.commit().await
    }
}

impl Deref for Fenced {
    type Target = Tx;

    fn deref(&self) -> &Tx {
        &self.0
    }
}

impl DerefMut for Fenced {
    fn deref_mut(&mut self) -> &mut Tx {
        &mut self.0
    }
}
