//! Rows by their physical address. Every table has one, whatever its key, and it is no personal data.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use sqlx::encode::IsNull;
use sqlx::error::BoxDynError;
use sqlx::postgres::types::Oid;
use sqlx::postgres::{PgArgumentBuffer, PgHasArrayType, PgTypeInfo, PgValueRef};
use sqlx::{Decode, Encode, Postgres, Type};

/// PostgreSQL's `tid`: a page, and a slot in it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Tid(pub(crate) u32, pub(crate) u16);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Address {
    pub(crate) tid: Tid,
    pub(crate) partition: u32,
}

/// Pairs up the two arrays that a query gives, in the table's order.
pub(crate) fn zip((partitions, tids): (Vec<Oid>, Vec<Tid>)) -> Vec<Address> {
    let address = |(Oid(partition), tid)| Address { tid, partition };
    let mut rows: Vec<_> = partitions.into_iter().zip(tids).map(address).collect();
    rows.sort_unstable();
    rows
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

/// Orders the rows so that each comes before its parent. Rows in a cycle, and above one, come last.
pub(crate) fn children_first(rows: &[Address], links: &[(Address, Address)]) -> Vec<Address> {
    let (mut parents, mut children) = (HashMap::<_, Vec<_>>::new(), HashMap::<_, usize>::new());
    for (child, parent) in
        links.iter().filter(|(child, parent)| child != parent && rows.binary_search(parent).is_ok())
    {
        parents.entry(child).or_default().push(*parent);
        *children.entry(*parent).or_default() += 1;
    }
    let mut order: Vec<_> =
        rows.iter().copied().filter(|row| !children.contains_key(row)).collect();
    let mut place = 0;
    while let Some(&row) = order.get(place) {
        for parent in parents.remove(&row).unwrap_or_default() {
            if *children.entry(parent).and_modify(|left| *left -= 1).or_default() == 0 {
                order.push(parent);
            }
        }
        place += 1;
    }
    order.extend(rows.iter().filter(|row| children.get(row).is_some_and(|left| *left > 0)));
    order
}
