//! Draws values for a parameter from the column that it meets.

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;

use super::column::{CatalogColumn, Indexed, SAMPLE_ROWS, sampled};
use super::fresh::Fresh;
use super::places::{Column, Member, Place, Role};
use super::syntax::fixed_conditions;
use super::value::{Value, Values};
use super::{Choice, RECENT_DAYS};
use crate::model::DAY;
use crate::sql::ident;
use crate::sql::tokens::names;
use crate::workload::input::{EXAMPLES, OWN_MARK};
use crate::workload::session::Session;
use crate::workload::unit::Unit;

/// How many values an array for `= ANY` has.
const ARRAY_LENGTH: usize = 3;
/// How many letters of a value make a pattern for `LIKE`.
const PATTERN_LETTERS: usize = 4;
/// How many documents are read for the names of their members.
const DOCUMENTS: usize = 2000;

/// Values at even shares of the rows.
#[derive(Clone)]
struct Spread {
    /// From that of the middle row, when the rows are in order of their values' frequency, outwards.
    usual: Vec<String>,
    ascending: Vec<String>,
    /// None where it is no more frequent than the usual ones.
    most_frequent: Option<String>,
    has_repeats: bool,
}

/// Remembers its draws, since many statements meet the same columns.
#[derive(Default)]
pub struct ParameterSampler {
    /// By the commands that make a session the viewer's, and the query.
    spreads: BTreeMap<(Vec<String>, String), Option<Spread>>,
    fresh_values: i64,
    unit: UnitDraw,
}

/// What has been drawn for the current unit.
#[derive(Default)]
struct UnitDraw {
    /// How many sets of values were drawn for it before.
    nth: usize,
    names: Vec<String>,
    /// Whose rows are drawn from. Policies may hide most rows from the unit's role, but they are slow to sample under,
    /// so that is tried only once a draw from all rows has matched none.
    viewer: Unit,
    /// What the statements ask of their rows besides the values. This too is heeded only from the second draw on.
    fixed_conditions: Vec<String>,
    settled: Values,
    /// The equalities by table, so that the values occur together in some row.
    conditions: BTreeMap<String, Vec<String>>,
    /// By key, the first statement that asks for one of its values, and those values.
    keys: BTreeMap<String, (usize, Choice)>,
}

impl ParameterSampler {
    pub(super) fn start(&mut self, unit: &Unit, nth: usize) {
        let names = unit.statements.iter().flat_map(|statement| names(&statement.sql)).collect();
        let viewer = if nth > 0 && unit.role.is_some() { unit.clone() } else { Unit::default() };
        let conditions =
            unit.statements.iter().filter(|_| nth > 0).flat_map(|own| fixed_conditions(&own.sql));
        self.unit =
            UnitDraw { nth, names, viewer, fixed_conditions: conditions.collect(), ..UnitDraw::default() };
    }

    /// Notes a value for the expressions that hold its parameter.
    pub(super) fn settle(&mut self, number: usize, value: Value) {
        self.unit.settled.insert(number, value);
    }

    /// None where the column is unknown or has no values.
    ///
    /// `statement` is given for a `$n`. The statements of a transaction are about the same rows, so it gets the values
    /// that an earlier one has for the same key.
    pub(super) async fn draw(
        &mut self,
        session: &Session<'_>,
        places: &[Place],
        statement: Option<usize>,
    ) -> Result<Option<Choice>> {
        let mut met = Vec::new();
        for place in places {
            match place {
                Place::JsonMember(column, member) => return self.member(session, column, *member).await,
                Place::Language => return language(session).await,
                Place::Meets(column, role) => {
                    met.extend(self.find(session, column).await?.map(|found| (found, *role)))
                }
                _ => {}
            }
        }
        // The largest table that it picks rows from decides what is typical, and what is busy.
        let weight = |(found, role): &(CatalogColumn, Role)| (*role == Role::Equal, found.rows as u64);
        let Some((found, role)) = met.into_iter().rev().max_by_key(weight) else { return Ok(None) };
        let statement = statement.filter(|_| role == Role::Equal && found.is_plain);
        let earlier =
            self.unit.keys.get(&found.key).filter(|(first, _)| statement.is_some_and(|own| own != *first));
        let choice = match earlier {
            Some((_, choice)) => Some(choice.clone()),
            None => self.choose(session, &found, role).await?,
        };
        if let Some(choice) = choice.as_ref().filter(|_| role == Role::Equal) {
            let condition = format!("{} = {}", found.expression, choice.examples[0]);
            self.unit.conditions.entry(found.table).or_default().push(condition);
            if let Some(statement) = statement {
                self.unit.keys.entry(found.key).or_insert_with(|| (statement, choice.clone()));
            }
        }
        Ok(choice)
    }

    /// Values for a parameter that is stored in a unique key.
    pub(super) async fn fresh(
        &mut self,
        session: &Session<'_>,
        places: &[Place],
        like: &Value,
    ) -> Result<Option<Fresh>> {
        for place in places {
            if let Place::Meets(column, Role::Stored) = place
                && let Some(found) = self.find(session, column).await?.filter(|found| found.is_unique)
            {
                self.fresh_values += 1;
                return Ok(Fresh::new(&found, like, self.fresh_values));
            }
        }
        Ok(None)
    }

    async fn find(&self, session: &Session<'_>, column: &Column) -> Result<Option<CatalogColumn>> {
        CatalogColumn::find(session, column, &self.unit.names, &self.unit.settled).await
    }

    /// A partial index says which values the application asks for.
    async fn choose(
        &mut self,
        session: &Session<'_>,
        found: &CatalogColumn,
        role: Role,
    ) -> Result<Option<Choice>> {
        let compares = matches!(role, Role::Equal | Role::Unequal(_) | Role::Member(_) | Role::Members);
        let Some(Indexed { mut values, are_left_out, serves }) = found.indexed_values().filter(|_| compares)
        else {
            return self.choose_among(session, found, role, None).await;
        };
        let from_all = self.choose_among(session, found, role, None).await?;
        if are_left_out && !matches!(role, Role::Unequal(_)) {
            let condition = format!("{} not in ({})", found.expression, values.iter().join(", "));
            let from_index = self.choose_among(session, found, role, Some(condition)).await?;
            return Ok(from_index.filter(|_| serves).or(from_all));
        }
        match role {
            Role::Unequal(_) if !are_left_out => return Ok(from_all),
            Role::Members => values = vec![Value::Text(array(values.iter().map(Value::plain)))],
            _ => {
                let first =
                    self.unit.nth + if let Role::Member(nth) | Role::Unequal(nth) = role { nth } else { 0 };
                let first = first % values.len();
                values.rotate_left(first);
            }
        }
        let busiest = from_all.and_then(|choice| choice.busiest).filter(|_| !serves);
        Ok(Some(Choice { busiest, ..Choice::of(values) }))
    }

    async fn choose_among(
        &mut self,
        session: &Session<'_>,
        found: &CatalogColumn,
        role: Role,
        condition: Option<String>,
    ) -> Result<Option<Choice>> {
        let Some(spread) = self.spread_given_others(session, found, role, condition).await? else {
            return Ok(None);
        };
        let usual = |nth: usize| spread.usual[(self.unit.nth + nth) % spread.usual.len()].clone();
        let at_tenths =
            |tenths: usize| Value::text(&spread.ascending[(spread.ascending.len() - 1) * tenths / 10]);
        let each_example = |value: &dyn Fn(usize) -> String| {
            Choice::of((0..EXAMPLES).map(|nth| Value::Text(value(nth))).collect())
        };

        Ok(Some(match role {
            Role::LowerBound if found.is_time => Choice::only(at_tenths(10).later(-RECENT_DAYS * DAY)),
            _ if found.is_time => Choice::only(at_tenths(10)),
            Role::LowerBound => Choice::only(at_tenths(5)),
            Role::UpperBound => Choice::only(at_tenths(6)),
            Role::Pattern => each_example(&|nth| pattern(&usual(nth))),
            Role::Members => each_example(&|first| array((first..first + ARRAY_LENGTH).map(usual))),
            Role::Stored => each_example(&usual),
            Role::Member(first @ 1..) | Role::Unequal(first) => each_example(&|nth| usual(first + nth)),
            Role::Equal | Role::Member(0) => {
                let busiest = match spread.has_repeats {
                    true => spread.most_frequent.clone(),
                    false => with_most_children(session, found, &self.unit.names).await?,
                };
                Choice { busiest: busiest.map(Value::Text), ..each_example(&usual) }
            }
        }))
    }

    /// The member that an index is on, or else the one that most documents have. Later draws take the next.
    async fn member(&self, session: &Session<'_>, column: &Column, member: Member) -> Result<Option<Choice>> {
        let Some(found) = self.find(session, column).await? else { return Ok(None) };
        let (expression, sample) = (&found.expression, found.sample());
        let sql = format!(
            "select {OWN_MARK} key
             from (select ({expression})::jsonb as document from {sample}
                   where jsonb_typeof(({expression})::jsonb) = 'object' limit {DOCUMENTS}) sample, jsonb_each(document)
             group by key
             order by key = any ($1) desc, bool_or(jsonb_typeof(value) = 'object') = $2 desc, count(*) desc, key
             limit 1 offset {nth}",
            nth = self.unit.nth.saturating_sub(1),
        );
        let row =
            session.row_if_possible(&sql, &[&found.indexed_strings(), &(member == Member::Object)]).await?;
        let name = row.map(|row| row.get::<_, String>(0));
        let text = name.map(|name| if member == Member::InArray { array([name].into_iter()) } else { name });
        Ok(text.map(|text| Choice::only(Value::Text(text))))
    }

    async fn spread_given_others(
        &mut self,
        session: &Session<'_>,
        found: &CatalogColumn,
        role: Role,
        condition: Option<String>,
    ) -> Result<Option<Spread>> {
        let condition = condition.unwrap_or_else(|| "true".into());
        let equalities = self.unit.conditions.get(&found.table).filter(|_| role == Role::Equal);
        let mut others = equalities.cloned().unwrap_or_default();
        for fixed in self.unit.fixed_conditions.iter().map(|fixed| session.site.rewrite(fixed)) {
            // The server knows whether a condition is about this table alone.
            let question = format!("select {OWN_MARK} count(*) from {} where false and {fixed}", found.table);
            others.extend(session.row_if_possible(&question, &[]).await?.map(|_| fixed));
        }
        let with_others = format!("{condition} and {}", others.join(" and "));
        if !others.is_empty()
            && let Some(spread) = self.spread(session, spread_sql(found, role, &with_others)).await?
        {
            return Ok(Some(spread));
        }
        self.spread(session, spread_sql(found, role, &condition)).await
    }

    async fn spread(&mut self, session: &Session<'_>, sql: String) -> Result<Option<Spread>> {
        let viewer = &self.unit.viewer;
        let key = (session.site.entry(viewer, &[]), sql);
        if let Some(known) = self.spreads.get(&key) {
            return Ok(known.clone());
        }
        let spread = session.row_as(viewer, &key.1, &[]).await?.map(|row| Spread {
            usual: row.get::<_, Vec<String>>("usual").into_iter().unique().collect(),
            ascending: row.get("ascending"),
            most_frequent: row.get("most_frequent"),
            has_repeats: row.get("has_repeats"),
        });
        self.spreads.insert(key, spread.clone());
        Ok(spread)
    }
}

fn spread_sql(found: &CatalogColumn, role: Role, condition: &str) -> String {
    let (sample, expression) = (found.sample(), &found.expression);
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
                case when n > (select min(n) from placed where by_frequency >= 0.5) then value end as most_frequent,
                n > 1 as has_repeats
         from (select * from placed order by by_frequency desc limit 1) top",
        most = 2.0 * SAMPLE_ROWS,
    )
}

async fn language(session: &Session<'_>) -> Result<Option<Choice>> {
    let row = session.row_if_possible(include_str!("../../../sql/workload/language.sql"), &[]).await?;
    Ok(row.map(|row| Choice::only(Value::Text(row.get(0)))))
}

/// The value of the row that most rows of another table point at.
async fn with_most_children(
    session: &Session<'_>,
    found: &CatalogColumn,
    names: &[String],
) -> Result<Option<String>> {
    let sql = include_str!("../../../sql/workload/children.sql");
    let Some(children) = session.row_if_possible(sql, &[&found.oid, &names]).await? else { return Ok(None) };
    let sample = sampled(children.get("relation"), children.get("rows"));
    let link = ident(children.get("link"));
    let sql = format!(
        "select {OWN_MARK} ({})::text from {} where {} =
             (select {link} from {sample} where {link} is not null group by 1 order by count(*) desc, 1 limit 1)",
        found.expression,
        found.table,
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
