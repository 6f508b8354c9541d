//! Runs the ledger's own statements.

use sqlx::postgres::{PgArguments, PgRow};
use sqlx::{Encode, FromRow, PgConnection, Postgres, Type};

use super::error::Result;

/// A statement whose text may name constants, as in `format!`. A system test prepares every one, so a parameter
/// whose type PostgreSQL can't infer needs a cast.
macro_rules! sql {
    ($text:literal) => {
        $crate::database::query::Query(sqlx::query(sqlx::AssertSqlSafe(format!($text))))
    };
}
pub(crate) use sql;

pub(crate) struct Query(pub(crate) sqlx::query::Query<'static, Postgres, PgArguments>);

pub(crate) trait Row: for<'r> FromRow<'r, PgRow> {}
impl<T: for<'r> FromRow<'r, PgRow>> Row for T {}

/// A tuple with the values of `$1`, `$2` and so on.
pub(crate) trait Values {
    fn bind_to(self, query: Query) -> Query;
}

macro_rules! values_for_tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        #[expect(non_snake_case)]
        impl<'v, $first: Encode<'v, Postgres> + Type<Postgres>, $($rest: Encode<'v, Postgres> + Type<Postgres>),*> Values for ($first, $($rest),*) {
            fn bind_to(self, query: Query) -> Query {
                let ($first, $($rest),*) = self;
                query.bind($first)$(.bind($rest))*
            }
        }
        values_for_tuples!($($rest)*);
    };
}
values_for_tuples!(A B C D E F G H I J K L);

impl Query {
    pub(crate) fn bind<'v>(self, value: impl Encode<'v, Postgres> + Type<Postgres>) -> Self {
        Self(self.0.bind(value))
    }

    pub(crate) fn bind_all(self, values: impl Values) -> Self {
        values.bind_to(self)
    }

    pub(crate) async fn run(self, tx: &mut PgConnection) -> Result<()> {
        self.count(tx).await.map(drop)
    }

    /// Gives how many rows it changed or selected.
    pub(crate) async fn count(self, tx: &mut PgConnection) -> Result<u64> {
        Ok(self.0.execute(tx).await?.rows_affected())
    }

    pub(crate) async fn rows<T: Row>(self, tx: &mut PgConnection) -> Result<Vec<T>> {
        self.0.fetch_all(tx).await?.iter().map(|row| Ok(T::from_row(row)?)).collect()
    }

    pub(crate) async fn row<T: Row>(self, tx: &mut PgConnection) -> Result<T> {
        Ok(T::from_row(&self.0.fetch_one(tx).await?)?)
    }

    pub(crate) async fn optional_row<T: Row>(self, tx: &mut PgConnection) -> Result<Option<T>> {
        Ok(self.rows(tx).await?.pop())
    }

    /// For a statement with one column.
    pub(crate) async fn values<T>(self, tx: &mut PgConnection) -> Result<Vec<T>>
    where
        (T,): Row,
    {
        Ok(self.rows(tx).await?.into_iter().map(|(value,)| value).collect())
    }

    pub(crate) async fn value<T>(self, tx: &mut PgConnection) -> Result<T>
    where
        (T,): Row,
    {
        self.row(tx).await.map(|(value,)| value)
    }

    pub(crate) async fn optional_value<T>(self, tx: &mut PgConnection) -> Result<Option<T>>
    where
        (T,): Row,
    {
        Ok(self.values(tx).await?.pop())
    }
}

/// One value of each item, as an array for `unnest`.
pub(crate) fn column<'a, Item, Value>(
    items: &'a [Item],
    value: impl Fn(&'a Item) -> Value,
) -> Vec<Value> {
    items.iter().map(value).collect()
}
