//! Reads what the database says about the application's tables.

mod features;
mod members;
mod tables;

use lapse_ledger::{Result, Tx};
use lapse_planner::catalog::Catalog;

#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// What a worker needs, including everything that can stop its work.
    Work,
    /// Also what only advice on indexes, the draft and the guard need.
    Full,
}

pub async fn read(tx: &mut Tx, depth: Depth) -> Result<Catalog> {
    let mut catalog = tables::read(tx, depth == Depth::Full).await?;
    features::add(tx, &mut catalog, depth == Depth::Full).await?;
    Ok(catalog)
}
