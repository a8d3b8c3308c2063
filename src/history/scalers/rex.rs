//! After Buda and others' ReX: every row is repeated a whole number of times, with its links mapped consistently.

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::ScaleRequest;
use crate::error::Usage;
use crate::model::{Dataset, Layout, NULL, Source, TableId};

/// Fails unless all growing tables grow by one whole factor.
pub fn check(source: &Source, rows: &[u64]) -> Result<()> {
    let growing =
        (0..rows.len()).filter(|&table| !source.schema.tables[table].lookup && source.rows[table] > 0);
    let mut factors = growing.map(|table| rows[table] as f64 / f64::from(source.rows[table]));
    ensure!(
        factors.clone().all_equal() && factors.all(|factor| factor >= 1.0 && factor.fract() == 0.0),
        Usage("the rex scaler repeats every table the same whole number of times; give --factor a whole number, or use --scaler auto".into())
    );
    Ok(())
}

pub fn scale(order: &ScaleRequest) -> Dataset {
    let source = order.source;
    let repeated = repeat(source, |table| order.rows[table] / source.rows[table].max(1));
    Dataset::new(source.clone(), Layout { replicas: order.replicas, ..repeated })
}

/// So many replicas of the growing tables, all in the layout's own lists.
pub fn replicas(source: &Source, times: u32) -> Layout {
    repeat(source, |table| if source.schema.tables[table].lookup { 1 } else { times })
}

fn repeat(source: &Source, times: impl Fn(TableId) -> u32) -> Layout {
    let schema = &source.schema;
    let templates = (0..source.rows.len()).map(|table| {
        (0..source.rows[table]).flat_map(|row| std::iter::repeat_n(row, times(table) as usize)).collect()
    });
    let fields = source.fields.iter().enumerate().map(|(field, values)| {
        let (own, theirs) =
            (times(schema.field_table(field)), schema.links.get(field).map_or(1, |l| times(l.parent)));
        let copy = move |value: u32| {
            (0..own).map(move |n| if value == NULL { NULL } else { value * theirs + n % theirs })
        };
        values.iter().copied().flat_map(copy).collect()
    });
    Layout { templates: templates.collect(), fields: fields.collect(), ..Layout::default() }
}
