//! What a rehearsal does to get past an outage that production would have, and how it says so.

use anyhow::{Context, Result};
use itertools::Itertools;
use tokio_postgres::Client;

use super::Survey;
use super::keys::widening_of;
use crate::text;

/// Gives a column more numbers in the database that the steps are grown from. Returns a note on that.
pub async fn widen(survey: &Survey, seed: &Client, column: &str, step: u32) -> Result<String> {
    let failure = || format!("`{column}` runs out of numbers, and cannot be widened");
    let commands = widening_of(survey, column).with_context(failure)?;
    seed.execute("select set_config('aspect.widening', $1, false)", &[&commands.join("; ")]).await?;
    seed.batch_execute(include_str!("../../sql/risks/widen.sql")).await.with_context(failure)?;
    Ok(format!(
        "{column} has too few numbers for step {step}, so it is a bigint from there on. A migration that widens it \
         has nothing to do in those steps."
    ))
}

/// A note for each table that has partitions in a copy which the source lacks.
pub async fn made_partitions(survey: &Survey, copy: &Client) -> Result<Vec<String>> {
    let tables = survey.own_tables().filter(|table| table.is_partitioned).collect_vec();
    let names = tables.iter().map(|table| &table.printed).collect_vec();
    let leaves = copy.query(include_str!("../../sql/risks/leaves.sql"), &[&names]).await?;
    let notes = tables.iter().filter_map(|table| {
        let own = leaves.iter().filter(|leaf| leaf.get::<_, &str>(0) == table.printed);
        let made = own.filter(|leaf| !table.partitions.contains(&leaf.get(1)));
        let which = match made.map(|leaf| leaf.get::<_, &str>(2)).collect_vec()[..] {
            [] => return None,
            [only] => format!("the partition {only}"),
            ref all @ [first, .., last] => {
                format!("{} partitions, from {first} to {last}", text::count(all.len() as u64))
            }
        };
        Some(format!("The rehearsal made {which}, which {} does not have in the source.", table.label))
    });
    Ok(notes.collect())
}
