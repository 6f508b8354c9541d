//! Runs the ledger's own statements. A system test prepares every one, so a parameter whose type PostgreSQL can't
//! infer needs a cast.

use sqlx::postgres::{PgArguments, PgRow};
use sqlx::{Encode, FromRow, Postgres, SqlSafeStr as Sql, Type};

use super::error::Result;
use super::transaction::Tx;

/// A statement whose text names constants, as in `format!`.
macro_rules! sql {
    ($text:literal) => {
        sqlx::AssertSqlSafe(format!($text))
    };
}
pub(crate) use sql;

type Query = sqlx::query::Query<'static, Postgres, PgArguments>;

pub(crate) trait Row: for<'r> FromRow<'r, PgRow> {}
impl<T: for<'r> FromRow<'r, PgRow>> Row for T {}

/// A tuple with the values of `$1`, `$2` and so on.
pub(crate) trait Args {
    fn bind(self, sql: impl Sql) -> Query;
}

macro_rules! args_for_tuples {
    ($($name:ident)*) => {
        #[allow(non_snake_case, clippy::extra_unused_lifetimes)]
        impl<'v, $($name: Encode<'v, Postgres> + Type<Postgres>),*> Args for ($($name,)*) {
            fn bind(self, sql: impl Sql) -> Query {
                let ($($name,)*) = self;
                sqlx::query(sql)$(.bind($name))*
            }
        }
        args_for_tuples!(@shorter $($name)*);
    };
    (@shorter) => {};
    (@shorter $first:ident $($rest:ident)*) => { args_for_tuples!($($rest)*); };
}
args_for_tuples!(A B C D E F G H I J K L);

impl Tx {
    pub(crate) async fn run(&mut self, sql: impl Sql, args: impl Args) -> Result<()> {
        self.count(sql, args).await.map(drop)
    }

    /// Gives how many rows it changed or selected.
    pub(crate) async fn count(&mut self, sql: impl Sql, args: impl Args) -> Result<u64> {
        Ok(args.bind(sql).execute(&mut **self).await?.rows_affected())
    }

    pub(crate) async fn rows<T: Row>(&mut self, sql: impl Sql, args: impl Args) -> Result<Vec<T>> {
        let rows = args.bind(sql).fetch_all(&mut **self).await?;
        rows.iter().map(|row| Ok(T::from_row(row)?)).collect()
    }

    pub(crate) async fn row<T: Row>(&mut self, sql: impl Sql, args: impl Args) -> Result<T> {
        Ok(T::from_row(&args.bind(sql).fetch_one(&mut **self).await?)?)
    }

    /// For a statement with one column.
    pub(crate) async fn values<T>(&mut self, sql: impl Sql, args: impl Args) -> Result<Vec<T>>
    where
        (T,): Row,
    {
        Ok(self.rows(sql, args).await?.into_iter().map(|(value,)| value).collect())
    }

    pub(crate) async fn value<T>(&mut self, sql: impl Sql, args: impl Args) -> Result<T>
    where
        (T,): Row,
    {
        self.row(sql, args).await.map(|(value,)| value)
    }
}

/// One value of each item, as an array for `unnest`.
pub(crate) fn column<'a, Item, Value>(
    items: &'a [Item],
    value: impl Fn(&'a Item) -> Value,
) -> Vec<Value> {
    items.iter().map(value).collect()
}
