//! One of the report's tables.

use lapse_policy::printable;

pub(super) struct Table {
    pub(super) headings: Vec<&'static str>,
    pub(super) rows: Vec<Vec<String>>,
}

pub(super) fn table<const N: usize>(
    headings: [&'static str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Table {
    let rows = rows.into_iter().map(|row| row.iter().map(|cell| printable(cell)).collect());
    Table { headings: headings.into(), rows: rows.collect() }
}
