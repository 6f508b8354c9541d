//! Rows by their physical address. Every table has one, whatever its key, and it is no personal data.

use serde::{Deserialize, Serialize};
use sqlx::encode::IsNull;
use sqlx::error::BoxDynError;
use sqlx::postgres::types::Oid;
use sqlx::postgres::{PgArgumentBuffer, PgHasArrayType, PgRow, PgTypeInfo, PgValueRef};
use sqlx::{Decode, Encode, FromRow, Postgres, Row, Type};

/// PostgreSQL's `tid`: a page, and a slot in it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Tid(pub(crate) u32, pub(crate) u16);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RowAddress {
    pub tid: Tid,
    pub(crate) partition: u32,
}

impl RowAddress {
    pub fn new(Oid(partition): Oid, tid: Tid) -> Self {
        Self { tid, partition }
    }
}

impl Tid {
    /// Sorts just before the rows of this page.
    pub fn before(page: u32) -> Self {
        Self(page, 0)
    }
}

/// Reads the first two columns.
impl FromRow<'_, PgRow> for RowAddress {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self::new(row.try_get(0)?, row.try_get(1)?))
    }
}

impl Type<Postgres> for Tid {
    fn type_info() -> PgTypeInfo {
        PgTypeInfo::with_oid(Oid(27))
    }
}

impl PgHasArrayType for Tid {
    fn array_type_info() -> PgTypeInfo {
        PgTypeInfo::with_oid(Oid(1010))
    }
}

impl Encode<'_, Postgres> for Tid {
    fn encode_by_ref(&self, buffer: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
        buffer.extend_from_slice(&self.0.to_be_bytes());
        buffer.extend_from_slice(&self.1.to_be_bytes());
        Ok(IsNull::No)
    }
}

impl Decode<'_, Postgres> for Tid {
    fn decode(value: PgValueRef<'_>) -> Result<Self, BoxDynError> {
        let [a, b, c, d, e, f] = value.as_bytes()?.try_into()?;
        Ok(Self(u32::from_be_bytes([a, b, c, d]), u16::from_be_bytes([e, f])))
    }
}
