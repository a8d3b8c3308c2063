//! Finds a way to give each copy of a row a value of its own in one column.

use anyhow::Result;
use itertools::Itertools;

use super::trial::{applied, one_of, sample};
use super::{At, Preflight};
use crate::analysis::scan::distinct;
use crate::catalog::{Column, TimeForm, Times, WireType};
use crate::model::DAY;
use crate::rows::text::{Style, Texts};
use crate::rows::{ColumnStrategy, Strategies};
use crate::source::read::masked_rows;
use crate::spool::Values;
use crate::spool::{times, wire};
use crate::sql::{ident, literal};

/// A strategy, or why there is none.
pub type Found = Result<ColumnStrategy, String>;

pub struct Varying<'a> {
    pub preflight: &'a Preflight<'a>,
    pub at: At,
    /// The most further values that one row needs.
    pub most: u32,
    /// The column, and those that point at it.
    pub takers: &'a [At],
    pub strategies: &'a Strategies,
    /// Whether a constraint demands new values.
    pub is_key: bool,
}

/// Differs between a source and its copies, so that hashes in a copy of a copy do not repeat those of the first.
fn salt(values: &Values) -> u32 {
    values.iter().flatten().map(|bytes| xxhash_rust::xxh3::xxh3_64(bytes) as u32).fold(0, u32::wrapping_add)
}

impl Varying<'_> {
    pub async fn strategy(&self) -> Result<Found> {
        let wire_type = &self.column().wire_type;
        let numbers = self
            .preflight
            .numbers
            .of_rows
            .get(&self.at)
            .filter(|_| !matches!(self.column().times, Times::Whole(_)));
        if let Some(of_rows) = numbers {
            return match &distinct(of_rows)[..] {
                [] => Ok(Ok(ColumnStrategy::Copy)),
                times if wire_type.is_time() => self.time(times).await,
                numbers => self.whole(of_rows, numbers).await,
            };
        }
        let values = self.preflight.spool.column(self.at.0, self.at.1)?;
        if let Times::Whole(form) = &self.column().times {
            return self.written_time(form, &values).await;
        }
        match wire_type {
            _ if values.iter().flatten().next().is_none() => Ok(Ok(ColumnStrategy::Copy)),
            WireType::Uuid => {
                let is_sorted = |at: &At| self.strategies.sorted.iter().any(|pair| (pair.0, pair.1) == *at);
                Ok(Ok(ColumnStrategy::Uuid {
                    ordered: self.takers.iter().any(is_sorted),
                    salt: salt(&values),
                }))
            }
            WireType::Text => self.text(&values).await,
            // Some of its times are infinite.
            _ if wire_type.is_time() => {
                let finite = values.iter().flatten().filter_map(|bytes| wire::number(wire_type, bytes));
                self.time(&distinct(&finite.collect_vec())).await
            }
            _ if self.is_key => self.in_sql(salt(&values)).await,
            WireType::Opaque(name) if name == "double precision" => Ok(Ok(ColumnStrategy::Stride(1))),
            _ => Ok(Err(String::new())),
        }
    }

    pub(super) fn column(&self) -> &Column {
        self.preflight.column(self.at)
    }

    /// Why one of the takers would refuse these values, if any would.
    pub(super) async fn try_all(&self, new: &[String]) -> Result<Result<(), String>> {
        for &taker in self.takers {
            if let Err(why) = self.preflight.trial(taker, &one_of(new), self.strategies).await? {
                return Ok(Err(why));
            }
        }
        Ok(Ok(()))
    }

    async fn text(&self, values: &Values) -> Result<Found> {
        let limit = self.takers.iter().filter_map(|&taker| self.preflight.column(taker).limit).min();
        let mut why = "its values leave no room for so many of their length".to_owned();
        let mut old = sample(values);
        // An empty text is mostly left as it is, so it says nothing about a style.
        if old.iter().any(|text| !text.is_empty()) {
            old.retain(|text| !text.is_empty());
        }
        // A column that gains values in time needs new ones, which its own few words may not give.
        let must_be_new = self.preflight.history.periods().is_some() && !self.is_key;
        let known = values
            .iter()
            .flatten()
            .take_while(|_| must_be_new)
            .map(wire::hash)
            .sorted_unstable()
            .collect_vec();
        let as_for_a_key = std::iter::once(())
            .filter(|()| must_be_new)
            .flat_map(|()| Style::candidates(values, limit, self.most, true));
        for style in Style::candidates(values, limit, self.most, self.is_key).chain(as_for_a_key) {
            let texts = Texts::new(style.clone(), values);
            let new =
                old.iter().flat_map(|text| [texts.make(text, 1), texts.make(text, self.most)]).collect_vec();
            let repeated =
                new.iter().filter(|text| known.binary_search(&wire::hash(text.as_bytes())).is_ok()).count();
            if 10 * repeated > 9 * new.len() {
                continue;
            }
            match self
                .try_all(&new)
                .await?
                .and(self.preflight.stays_apart(self.at, &[&old[0], &new[0]]).await?)
            {
                Ok(()) => return Ok(Ok(ColumnStrategy::Text(style))),
                Err(failed) => why = failed,
            }
        }
        Ok(Err(why))
    }

    /// The smallest step where that is enough, else the whole period.
    async fn time(&self, times: &[i64]) -> Result<Found> {
        let (column, most) = (self.column(), i64::from(self.most));
        let is_date = column.wire_type == WireType::Date;
        let unit = if is_date { DAY } else { 10i64.pow(6 - column.limit.unwrap_or(6).min(6)) };
        let table = &self.preflight.analysis.catalog.tables[self.at.0];
        // An expression such as the time's day may not tell a small step.
        let mut items = table.uniques.iter().flat_map(|unique| &unique.items);
        let is_rounded = items.any(|item| !item.plain && table.inputs(&item.expression).contains(&self.at.1));
        let has_gaps =
            !is_date && !is_rounded && times.windows(2).all(|pair| pair[1] - pair[0] > unit * most);
        let (true, [first, .., last] | [first @ last]) = (table.is_keyed_on(self.at.1) && !has_gaps, times)
        else {
            return Ok(Ok(ColumnStrategy::Stride(unit)));
        };
        if !self.is_key {
            return Ok(Err(String::new()));
        }
        let span = if is_rounded { ((last - first) / DAY + 2) * DAY } else { last - first + unit };
        let new = format!("t.{} + {most} * make_interval(secs => {span} / 1e6)", ident(&column.name));
        Ok(self.preflight.trial(self.at, &new, self.strategies).await?.map(|()| ColumnStrategy::Stride(span)))
    }

    /// Each copy of a number or a text that is a time lies the source's whole period further.
    async fn written_time(&self, form: &TimeForm, values: &Values) -> Result<Found> {
        let column = self.column();
        let times = values.iter().flatten().filter_map(|value| times::read(column, value));
        let Some((first, last)) = times.minmax().into_option() else { return Ok(Ok(ColumnStrategy::Copy)) };
        let stride = ((last - first + form.step() / 2) / form.step() + 1) * form.step();
        let latest = last.saturating_add(stride.saturating_mul(self.most.into()));
        let Some(text) = times::fitting_text(column, latest) else {
            return Ok(Err(format!("it cannot hold times up to {}", crate::text::date(latest))));
        };
        Ok(self.try_all(&[text]).await?.map(|()| ColumnStrategy::Stride(stride)))
    }

    /// For types whose bytes Aspect does not read: the first expression that the constraints take.
    async fn in_sql(&self, salt: u32) -> Result<Found> {
        let column = self.column();
        let mut why = format!("Aspect cannot make values of type {}", column.type_name);
        for sql in self.expressions(salt).await? {
            match self.preflight.trial(self.at, &applied(&sql, column, self.most), self.strategies).await? {
                Ok(()) => return Ok(Ok(ColumnStrategy::Sql(sql))),
                Err(failed) => why = failed,
            }
        }
        Ok(Err(why))
    }

    async fn expressions(&self, salt: u32) -> Result<Vec<String>> {
        let (column, table) = (self.column(), &self.preflight.analysis.catalog.tables[self.at.0]);
        let name =
            column.base_type.split('(').next().and_then(|name| name.rsplit('.').next()).unwrap_or_default();
        Ok(match name {
            "bytea" => {
                let hash = format!("substring(sha256(value || int4send(copy) || int8send({salt})) for 8)");
                vec![format!("substring(value for greatest(length(value) - 8, 0)) || {hash}")]
            }
            "macaddr" => vec![format!("left(md5(value::text || copy || ' {salt}'), 12)")],
            "ltree" => {
                vec![format!("value::text || '_' || copy + {}", self.last_suffix("value::text", '_').await?)]
            }
            "numeric" | "real" | "double precision" | "inet" | "money" | "interval" => {
                // Twice the width for floats, whose sums are rounded.
                let span = match name {
                    "numeric" | "inet" => "max(value) - min(value) + 1",
                    "money" => "max(value) - min(value) + 1::money",
                    "interval" => "max(value) - min(value) + '1 s'",
                    _ => "2 * ceil(max(value) - min(value) + 1)",
                };
                Vec::from_iter(self.constant(span).await?.map(|span| format!("value + copy * {span}")))
            }
            "int4range" | "int8range" | "numrange" | "daterange" | "tsrange" | "tstzrange" => {
                let bounds = "case when lower_inc(value) then '[' else '(' end || case when upper_inc(value) then ']' else ')' end";
                let span = self.constant("2 * (max(upper(value)) - min(lower(value)))").await?;
                let moved = |span| {
                    format!("{name}(lower(value) + copy * {span}, upper(value) + copy * {span}, {bounds})")
                };
                Vec::from_iter(span.map(moved))
            }
            "json" | "jsonb" => {
                let mut document = "value::jsonb".to_owned();
                for path in table.unique_members(self.at.1) {
                    let path = format!("array[{}]", path.iter().map(|name| literal(name)).join(", "));
                    let last = self.last_suffix(&format!("value #>> {path}"), '-').await?;
                    let new = format!("to_jsonb((value #>> {path}) || '-' || copy + 1 + {last})");
                    document = format!("jsonb_set_lax({document}, {path}, {new}, false, 'return_target')");
                }
                Vec::from_iter(Some(document).filter(|sql| sql != "value::jsonb"))
            }
            _ => Vec::new(),
        })
    }

    /// The largest number that follows `separator` at the end of a text. Suffixes above it give new values.
    async fn last_suffix(&self, text: &str, separator: char) -> Result<String> {
        let last = self
            .constant(&format!("max(substring({text} from '{separator}([0-9]{{1,18}})$')::bigint)"))
            .await?;
        Ok(last.unwrap_or("0".into()))
    }

    /// What an aggregate over each `value` of the column gives, as a typed constant.
    async fn constant(&self, aggregate: &str) -> Result<Option<String>> {
        let (column, table) = (self.column(), &self.preflight.analysis.catalog.tables[self.at.0]);
        let sql = format!(
            "select n::text, pg_typeof(n)::text from (select {aggregate} as n from (select {}::{} as value from {} t) t \
             where value::text not in ('NaN', 'Infinity', '-Infinity')) t",
            ident(&column.name),
            column.base_type,
            masked_rows(table, self.preflight.config)
        );
        let row = self.preflight.ask(&sql).await?.ok();
        Ok(row.and_then(|row| {
            Some(format!("{}::{}", literal(row.get::<_, Option<&str>>(0)?), row.get::<_, &str>(1)))
        }))
    }
}
