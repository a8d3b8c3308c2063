//! Draws values for a parameter from the column that it meets.

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;

use super::Choice;
use super::places::{Column, Role};
use super::value::Value;
use crate::model::DAY;
use crate::sql::ident;
use crate::workload::input::{EXAMPLES, OWN_MARK};
use crate::workload::session::Session;
use crate::workload::tokens::names;

/// About so many rows of a table are read for one draw.
const SAMPLE_ROWS: f64 = 200_000.0;
/// A range of times is the last so many days.
const RECENT_DAYS: i64 = 7;
/// How many values an array for `= ANY` has.
const ARRAY_LENGTH: usize = 3;
/// How many letters of a value make a pattern for `LIKE`.
const PATTERN_LETTERS: usize = 4;

/// A column as the catalog has it.
struct Found {
    oid: u32,
    /// The sample of its table, for a `FROM` clause.
    sample: String,
    /// The whole table, likewise.
    whole: String,
    expression: String,
    is_time: bool,
    is_text: bool,
    type_name: String,
    /// Whether it is in a unique key, and is no link.
    is_unique: bool,
}

/// Values at even shares of the rows.
#[derive(Clone)]
struct Spread {
    /// From that of the middle row, when the rows are in order of their values' frequency, outwards.
    usual: Vec<String>,
    ascending: Vec<String>,
    most_frequent: String,
    has_repeats: bool,
}

/// Remembers its draws, since many statements meet the same columns.
#[derive(Default)]
pub struct Drawer {
    spreads: BTreeMap<String, Option<Spread>>,
    /// The equalities drawn for the current statement, by table, so that its values occur together in some row.
    conditions: BTreeMap<String, Vec<String>>,
    fresh_values: i64,
}

impl Drawer {
    pub(super) fn start_statement(&mut self) {
        self.conditions.clear();
    }

    /// None where the column is unknown or has no values.
    pub(super) async fn draw(
        &mut self,
        session: &Session<'_>,
        sql: &str,
        column: &Column,
        role: Role,
    ) -> Result<Option<Choice>> {
        let Some(found) = find(session, column).await? else { return Ok(None) };
        let Some(spread) = self.spread_given_others(session, &found, role).await? else { return Ok(None) };
        let usual = |nth: usize| spread.usual[nth % spread.usual.len()].clone();
        let at_tenths =
            |tenths: usize| Value::text(&spread.ascending[(spread.ascending.len() - 1) * tenths / 10]);
        let each_example =
            |value: &dyn Fn(usize) -> String| (0..EXAMPLES).map(|nth| Value::Text(value(nth))).collect();

        let choice = match role {
            Role::LowerBound if found.is_time => Choice::only(at_tenths(10).later(-RECENT_DAYS * DAY)),
            _ if found.is_time => Choice::only(at_tenths(10)),
            Role::LowerBound => Choice::only(at_tenths(5)),
            Role::UpperBound => Choice::only(at_tenths(6)),
            Role::Pattern => Choice { examples: each_example(&|nth| pattern(&usual(nth))), busiest: None },
            Role::Members => {
                let array_from = |first: usize| array((first..first + ARRAY_LENGTH).map(usual));
                Choice { examples: each_example(&array_from), busiest: None }
            }
            Role::Stored => Choice { examples: each_example(&usual), busiest: None },
            Role::Member(first @ 1..) => {
                Choice { examples: each_example(&|nth| usual(first + nth)), busiest: None }
            }
            Role::Equal | Role::Member(0) => {
                let busiest = match spread.has_repeats {
                    true => Some(spread.most_frequent.clone()),
                    false => with_most_children(session, &found, sql).await?,
                };
                Choice { examples: each_example(&usual), busiest: busiest.map(Value::Text) }
            }
        };
        if role == Role::Equal {
            let condition = format!("{} = {}", found.expression, choice.examples[0]);
            self.conditions.entry(found.sample).or_default().push(condition);
        }
        Ok(Some(choice))
    }

    /// A value that no row has at any size, if the column needs one to take a new row.
    pub(super) async fn fresh(
        &mut self,
        session: &Session<'_>,
        column: &Column,
        like: &Value,
    ) -> Result<Option<Value>> {
        let Some(found) = find(session, column).await?.filter(|found| found.is_unique) else {
            return Ok(None);
        };
        self.fresh_values += 1;
        let serial = self.fresh_values;
        Ok(match (found.type_name.as_str(), like) {
            ("int2", _) => Some(Value::number(i64::from(i16::MAX) - serial)),
            ("int4" | "numeric", _) => Some(Value::number(i64::from(i32::MAX) - serial)),
            ("int8", _) => Some(Value::number(i64::MAX - serial)),
            ("uuid", _) => Some(Value::Text(format!("ffffffff-ffff-4fff-bfff-{serial:012x}"))),
            // The end of a text, such as an address's domain, is what checks look at most.
            (_, Value::Text(text)) if found.is_text => {
                let start = format!("zq{serial}");
                Some(Value::Text(start.chars().chain(text.chars().skip(start.len())).collect()))
            }
            _ => None,
        })
    }

    async fn spread_given_others(
        &mut self,
        session: &Session<'_>,
        found: &Found,
        role: Role,
    ) -> Result<Option<Spread>> {
        let conditions = self.conditions.get(&found.sample).filter(|_| role == Role::Equal);
        if let Some(condition) = conditions.map(|all| all.join(" and "))
            && let Some(spread) = self.spread(session, spread_sql(found, role, &condition)).await?
        {
            return Ok(Some(spread));
        }
        self.spread(session, spread_sql(found, role, "true")).await
    }

    async fn spread(&mut self, session: &Session<'_>, sql: String) -> Result<Option<Spread>> {
        if let Some(known) = self.spreads.get(&sql) {
            return Ok(known.clone());
        }
        let spread = session.row_if_possible(&sql, &[]).await?.map(|row| Spread {
            usual: row.get::<_, Vec<String>>("usual").into_iter().unique().collect(),
            ascending: row.get("ascending"),
            most_frequent: row.get("most_frequent"),
            has_repeats: row.get("has_repeats"),
        });
        self.spreads.insert(sql, spread.clone());
        Ok(spread)
    }
}

async fn find(session: &Session<'_>, column: &Column) -> Result<Option<Found>> {
    let tables = column.tables.iter().map(|table| &table.name).collect_vec();
    let sql = include_str!("../../../sql/workload/column.sql");
    let row = session.row_if_possible(sql, &[&tables, &column.name, &(column.position as i64)]).await?;
    Ok(row.map(|row| {
        let alias = &column.tables[row.get::<_, i32>("nth") as usize].alias;
        let whole = format!("{} as {}", row.get::<_, &str>("relation"), ident(alias));
        Found {
            oid: row.get("oid"),
            sample: sampled(&whole, row.get("rows")),
            whole,
            expression: column.expression.clone().unwrap_or_else(|| ident(row.get("name"))),
            is_time: row.get("is_time"),
            is_text: row.get("is_text"),
            type_name: row.get("type_name"),
            is_unique: row.get("is_unique"),
        }
    }))
}

fn sampled(table: &str, rows: f64) -> String {
    if rows <= SAMPLE_ROWS {
        return table.into();
    }
    format!("{table} tablesample system ({}) repeatable (0)", 100.0 * SAMPLE_ROWS / rows)
}

fn spread_sql(found: &Found, role: Role, condition: &str) -> String {
    let Found { sample, expression, .. } = found;
    // What is only stored need not have an order, as `json` has none.
    let cast = if role == Role::Stored && !found.is_time { "::text" } else { "" };
    let last = EXAMPLES - 1;
    format!(
        "with {OWN_MARK} sample as (
             select ({expression}){cast} as value from {sample} where ({expression}) is not null and {condition} limit {most}),
         counted as (select value, count(*) as n from sample group by value),
         placed as (
             select value::text, n, sum(n) over (order by n, value) / sum(n) over () as by_frequency,
                    sum(n) over (order by value) / sum(n) over () as by_value
             from counted)
         select array(select (select value from placed where by_frequency >= nth / {EXAMPLES}.0 order by by_frequency limit 1)
                      from generate_series(1, {EXAMPLES}) nth order by abs(nth - {EXAMPLES} / 2), nth) as usual,
                array(select (select value from placed where by_value >= nth / {last}.0 order by by_value limit 1)
                      from generate_series(0, {last}) nth order by nth) as ascending,
                value as most_frequent, n > 1 as has_repeats
         from (select * from placed order by by_frequency desc limit 1) top",
        most = 2.0 * SAMPLE_ROWS,
    )
}

/// The value of the row that most rows of another table point at.
async fn with_most_children(session: &Session<'_>, found: &Found, statement: &str) -> Result<Option<String>> {
    let named = names(statement).into_iter().collect_vec();
    let sql = include_str!("../../../sql/workload/children.sql");
    let Some(children) = session.row_if_possible(sql, &[&found.oid, &named]).await? else { return Ok(None) };
    let sample = sampled(children.get("relation"), children.get("rows"));
    let link = ident(children.get("link"));
    let sql = format!(
        "select {OWN_MARK} ({})::text from {} where {} =
             (select {link} from {sample} where {link} is not null group by 1 order by count(*) desc, 1 limit 1)",
        found.expression,
        found.whole,
        ident(children.get("key")),
    );
    Ok(session.row_if_possible(&sql, &[]).await?.and_then(|row| row.get(0)))
}

fn pattern(value: &str) -> String {
    value.chars().take_while(|letter| *letter != '\\').take(PATTERN_LETTERS).chain(['%']).collect()
}

fn array(values: impl Iterator<Item = String>) -> String {
    let quoted =
        values.unique().map(|value| format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"")));
    format!("{{{}}}", quoted.format(","))
}
