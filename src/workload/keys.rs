//! When each integer key and sequence runs out of numbers.

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;
use serde::Serialize;
use tokio_postgres::Client;

use super::moment::{Moment, as_date};
use crate::catalog::{Catalog, ColumnId, WireType};
use crate::model::TableId;
use crate::model::calendar::YEAR;
use crate::sql::ident;

/// A later date says no more than "never".
const HORIZON: i64 = 1000 * YEAR;

#[derive(Clone, Debug, Serialize)]
pub struct Key {
    /// `table.column`, or the name of a sequence that fills none.
    pub column: String,
    /// The last number that was used.
    pub at: i64,
    pub limit: i64,
    /// None where the schema has no times, or the key lasts a thousand years.
    #[serde(serialize_with = "as_date")]
    pub runs_out: Option<i64>,
    /// How many times today's rows the database has by then.
    pub runs_out_at_size: Option<f64>,
    /// The table whose new rows use up the numbers.
    #[serde(skip)]
    table: Option<String>,
    #[serde(skip)]
    numbers_per_row: f64,
}

/// A sequence of the source, and a column that it fills.
pub struct Sequence {
    name: String,
    last_value: i64,
    limit: i64,
    increment: i64,
    fills: Option<(TableId, ColumnId)>,
}

/// A copy's sequences follow its rows, so only the source knows how many numbers are gone.
pub async fn sequences(source: &Client, catalog: &Catalog) -> Result<Vec<Sequence>> {
    let rows = source.query(include_str!("../../sql/rehearse/sequences.sql"), &[&catalog.schemas]).await?;
    let sequence = |row: &tokio_postgres::Row| {
        let fills = match row.get::<_, Option<u32>>("table_oid") {
            Some(oid) => {
                let table = catalog.tables.iter().position(|table| table.oid == oid)?;
                Some((table, catalog.tables[table].column(row.get("column_name"))?))
            }
            None => None,
        };
        Some(Sequence {
            name: row.get("sequencename"),
            last_value: row.get::<_, Option<i64>>("last_value").unwrap_or(0),
            limit: row.get("max_value"),
            increment: row.get("increment_by"),
            fills,
        })
    };
    Ok(rows.iter().filter_map(sequence).collect())
}

/// Where each key stands today. `copy` has the source's tables under their own names.
pub async fn read(copy: &Client, catalog: &Catalog, sequences: &[Sequence]) -> Result<Vec<Key>> {
    let mut keys = Vec::new();
    for (id, table) in catalog.tables.iter().enumerate() {
        for (at, column) in table.columns.iter().enumerate() {
            let sequence = sequences.iter().find(|sequence| sequence.fills == Some((id, at)));
            let is_link = catalog.links.iter().any(|link| link.child == id && link.columns.contains(&at));
            let is_key = table.primary_key() == Some(vec![at]) && !is_link;
            let limit =
                [largest(&column.wire_type), sequence.map(|own| own.limit)].into_iter().flatten().min();
            let Some(limit) =
                limit.filter(|_| column.wire_type.is_integer() && (is_key || sequence.is_some()))
            else {
                continue;
            };
            let (highest, numbers_per_row) = usage(copy, &table.qualified(), &column.name).await?;
            let key = Key {
                column: catalog.column_name(id, at),
                at: highest.max(sequence.map_or(0, |own| own.last_value)),
                limit,
                runs_out: None,
                runs_out_at_size: None,
                table: Some(table.label.clone()),
                numbers_per_row: numbers_per_row.max(sequence.map_or(1, |own| own.increment) as f64),
            };
            let links = narrower_links(catalog, (id, at), &key);
            keys.push(key);
            keys.extend(links);
        }
    }
    keys.extend(sequences.iter().filter(|sequence| sequence.fills.is_none()).map(|sequence| Key {
        column: sequence.name.clone(),
        at: sequence.last_value,
        limit: sequence.limit,
        runs_out: None,
        runs_out_at_size: None,
        table: None,
        numbers_per_row: 1.0,
    }));
    Ok(keys)
}

fn largest(wire_type: &WireType) -> Option<i64> {
    match wire_type {
        WireType::Int2 => Some(i16::MAX.into()),
        WireType::Int4 => Some(i32::MAX.into()),
        WireType::Int8 => Some(i64::MAX),
        _ => None,
    }
}

/// An `integer` that points at a `bigint` runs out long before that does.
fn narrower_links(catalog: &Catalog, (table, column): (TableId, ColumnId), key: &Key) -> Vec<Key> {
    let links = catalog.links.iter().filter(|link| link.parent == table);
    let narrower = links.filter_map(|link| {
        let own = link.columns[link.keys.iter().position(|&other| other == column)?];
        let limit = largest(&catalog.tables[link.child].columns[own].wire_type)?;
        (limit < key.limit).then(|| Key {
            column: catalog.column_name(link.child, own),
            limit,
            ..key.clone()
        })
    });
    narrower.unique_by(|key| key.column.clone()).collect()
}

/// A column's highest value, and how many numbers each of the newer rows took, with those that were skipped.
async fn usage(copy: &Client, table: &str, column: &str) -> Result<(i64, f64)> {
    let column = ident(column);
    let sql = format!(
        "select count({column}), percentile_disc(array[0.5, 0.6, 0.7, 0.8, 0.9, 1]) within group (order by {column}::bigint) from {table}"
    );
    let row = copy.query_one(&sql, &[]).await?;
    let Some(tenths) = row.get::<_, Option<Vec<i64>>>(1) else { return Ok((0, 1.0)) };
    // The median is not misled by one jump of the sequence.
    let spans = tenths.windows(2).map(|pair| pair[1].abs_diff(pair[0])).sorted().collect_vec();
    let rows_per_tenth = (row.get::<_, i64>(0) as f64 / 10.0).max(1.0);
    Ok((tenths[tenths.len() - 1], spans[spans.len() / 2] as f64 / rows_per_tenth))
}

impl Key {
    /// Sets when it runs out, from the rows of each table at some moments. After the last, rows come at the last rate.
    pub fn forecast(&mut self, moments: &[(Moment, BTreeMap<String, u64>)]) {
        let Some(end) = self.end(moments) else { return };
        let today = moments[0].0.until;
        self.runs_out =
            end.until.filter(|&until| today.is_some_and(|today| until.saturating_sub(today) < HORIZON));
        self.runs_out_at_size = Some(end.size);
    }

    fn end(&self, moments: &[(Moment, BTreeMap<String, u64>)]) -> Option<Moment> {
        let table = self.table.as_ref()?;
        let curve = moments
            .iter()
            .filter_map(|(moment, rows)| Some((*moment, *rows.get(table)? as f64)))
            .collect_vec();
        let most_rows =
            curve.first()?.1 + self.limit.saturating_sub(self.at).max(0) as f64 / self.numbers_per_row;
        let rising = curve.windows(2).filter(|pair| pair[1].1 > pair[0].1);
        let [(early, early_rows), (late, late_rows)] = *rising.find_or_last(|pair| pair[1].1 >= most_rows)?
        else {
            return None;
        };
        Some(early.towards(late, (most_rows - early_rows) / (late_rows - early_rows)))
    }

    pub fn share_used(&self) -> f64 {
        self.at as f64 / self.limit as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::DAY;

    #[test]
    fn a_key_runs_out_within_the_steps_or_at_their_last_rate() {
        let moment = |size: f64, day: i64| {
            let rows = 100 * size as u64;
            (Moment { size, rows, until: Some(day * DAY) }, [("t".to_owned(), rows)].into())
        };
        let day_for = |limit: i64| {
            let table = Some("t".into());
            let mut key = Key {
                column: "t.id".into(),
                at: 1000,
                limit,
                runs_out: None,
                runs_out_at_size: None,
                table,
                numbers_per_row: 2.0,
            };
            key.forecast(&[moment(1.0, 0), moment(2.0, 10), moment(4.0, 20)]);
            key.runs_out.map(|time| time / DAY)
        };
        assert_eq!([900, 1100, 1400, 2400].map(day_for), [0, 5, 15, 40].map(Some));
        assert_eq!(day_for(i64::MAX), None);
    }
}
