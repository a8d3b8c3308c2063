//! Settles how new values are made, and tries them against the source's constraints before anything is loaded.

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

use super::read::{masked_rows, search_path};
use crate::analysis::Analysis;
use crate::analysis::catalog::{Carrier, Column, ColumnId, Expression};
use crate::config::{Config, Mask};
use crate::error::explain;
use crate::model::{Layout, TableId};
use crate::report::text::{count, time};
use crate::sql::{ident, literal};
use crate::values::spool::{Spool, Values};
use crate::values::text::{Style, Texts};
use crate::values::{Recipe, Recipes, wire};

/// How many values are tried.
const SAMPLE: usize = 200;

type At = (TableId, ColumnId);

pub struct Preflight<'a> {
    /// To the source.
    pub client: &'a Client,
    pub analysis: &'a Analysis,
    pub config: &'a Config,
    pub spool: &'a Spool,
    pub layout: &'a Layout,
}

/// An expression that gives each row of a trial one of `values`.
fn one_of(values: &[String]) -> String {
    format!(
        "(array[{}]::text[])[1 + row_number() over () % {}]",
        values.iter().map(|v| literal(v)).join(", "),
        values.len().max(1)
    )
}

/// The largest whole number that a column can hold.
fn largest(column: &Column) -> i64 {
    let of_type = match column.carrier {
        Carrier::Int2 => i16::MAX.into(),
        Carrier::Int4 => i32::MAX.into(),
        _ => column.limit.and_then(|digits| 10i64.checked_pow(digits)).map_or(i64::MAX, |end| end - 1),
    };
    of_type.min(column.sequence_max.unwrap_or(i64::MAX))
}

impl Preflight<'_> {
    /// Replaces each [`Recipe::Vary`].
    pub async fn settle(&self, recipes: &mut Recipes) -> Result<()> {
        let catalog = &self.analysis.catalog;
        self.client.batch_execute(&format!("set search_path = {}", search_path(&catalog.schemas))).await?;
        self.check_config().await?;
        let all = catalog
            .tables
            .iter()
            .enumerate()
            .flat_map(|(id, table)| (0..table.columns.len()).map(move |at| (id, at)));
        let takers = all
            .clone()
            .flat_map(|at| recipes.origins(&catalog.links, at).into_iter().map(move |from| (from, at)));
        let takers = takers.unique().into_group_map();
        let most = (0..catalog.tables.len()).map(|table| self.last_ordinal(table)).collect_vec();
        for at in all {
            let (name, most) = (catalog.column_name(at.0, at.1), most[at.0]);
            recipes.columns[at.0][at.1] = match recipes.columns[at.0][at.1].clone() {
                Recipe::Vary(_) | Recipe::Sql(_) if most == 0 => Recipe::Copy,
                Recipe::Vary(None) => {
                    self.vary(at, most, &takers[&at], recipes, false).await?.unwrap_or_default()
                }
                Recipe::Vary(Some(constraint)) => {
                    match self.vary(at, most, &takers[&at], recipes, true).await? {
                        Ok(recipe) => recipe,
                        Err(why) => bail!(
                            "`{name}` needs new values to keep {constraint}, but {why}. Say how in the config, as in \
                         [columns.\"{name}\"] new_value = \"value || copy\", or add its table to --keep"
                        ),
                    }
                }
                Recipe::Sql(sql) => {
                    let new = format!(
                        "(select (\n{sql}\n) from (select t.{} as value, {most} as copy) x)",
                        ident(&self.column(at).name)
                    );
                    self.trial(at, &new, recipes).await?.map_err(|why| {
                        anyhow::anyhow!("the `new_value` of `{name}` fails: {why}; change it in the config")
                    })?;
                    Recipe::Sql(sql)
                }
                other => other,
            };
        }
        self.check_future(recipes).await
    }

    fn column(&self, (table, column): At) -> &Column {
        &self.analysis.catalog.tables[table].columns[column]
    }

    fn last_ordinal(&self, table: TableId) -> u32 {
        let replicas =
            if self.analysis.source.schema.tables[table].lookup { 0 } else { self.layout.replicas };
        let copies =
            self.layout.models[table].chunk_by(|a, b| a == b).map(|copies| copies.len() as u32).max();
        copies.map_or(0, |copies| replicas + copies - 1)
    }

    /// A recipe that makes `most` further values of each, fit for the column and for the `takers` that point at it.
    async fn vary(
        &self,
        at: At,
        most: u32,
        takers: &[At],
        recipes: &Recipes,
        is_key: bool,
    ) -> Result<Result<Recipe, String>> {
        let (column, values) = (self.column(at), self.spool.column(at.0, at.1)?);
        let numbers = || {
            values
                .iter()
                .flatten()
                .filter_map(|bytes| wire::number(&column.carrier, bytes))
                .sorted_unstable()
                .dedup()
        };
        let try_all = async |new: &[String]| {
            for &taker in takers {
                if let Err(why) = self.trial(taker, &one_of(new), recipes).await? {
                    return anyhow::Ok(Err(why));
                }
            }
            Ok(Ok(()))
        };
        Ok(match &column.carrier {
            _ if values.iter().flatten().next().is_none() => Ok(Recipe::Copy),
            Carrier::Uuid => {
                let is_sorted = |&(table, column): &At| recipes.sorted.iter().any(|pair| (pair.0, pair.1) == (table, column));
                Ok(Recipe::Uuid { ordered: takers.iter().any(is_sorted) })
            }
            Carrier::Opaque(name) if name == "double precision" => Ok(Recipe::Stride(1)),
            Carrier::Text => {
                let limit = takers.iter().filter_map(|&taker| self.column(taker).limit).min();
                let mut why = "its values leave no room for so many of their length".to_owned();
                for style in Style::candidates(&values, limit, most, is_key) {
                    let texts = Texts::new(style.clone(), &values);
                    let new = sample(&values).iter().flat_map(|text| [texts.make(text, 1), texts.make(text, most)]).collect_vec();
                    match try_all(&new).await?.and(self.stays_apart(at, &[&sample(&values)[0], &new[0]]).await?) {
                        Ok(()) => return Ok(Ok(Recipe::Text(style))),
                        Err(failed) => why = failed,
                    }
                }
                Err(why)
            }
            carrier if carrier.is_time() => {
                let unit = if *carrier == Carrier::Date { crate::model::DAY } else { 10i64.pow(6 - column.limit.unwrap_or(6).min(6)) };
                let times = numbers().collect_vec();
                let is_keyed = self.analysis.catalog.tables[at.0].is_keyed_on(at.1);
                if !is_keyed || times.windows(2).all(|pair| pair[1] - pair[0] > unit * i64::from(most)) && *carrier != Carrier::Date {
                    Ok(Recipe::Stride(unit))
                } else if let (true, Some(first), Some(last)) = (is_key, times.first(), times.last()) {
                    let (span, own) = (last - first + unit, ident(&column.name));
                    let new = format!("t.{own} + {most} * interval '{span} microseconds'");
                    self.trial(at, &new, recipes).await?.map(|()| Recipe::Stride(span))
                } else {
                    Err(String::new())
                }
            }
            _ if values.iter().flatten().all(|bytes| wire::number(&column.carrier, bytes).is_some()) && column.carrier != Carrier::Bool => {
                let numbers = numbers().collect_vec();
                let (least, greatest, distinct) = (numbers[0], numbers[numbers.len() - 1], numbers.len() as i64);
                let rows = i64::from(self.layout.replicas) * i64::from(self.analysis.source.rows[at.0]) + self.layout.models[at.0].len() as i64;
                let needed = rows.min(distinct * (i64::from(most) + 1));
                let last = (if self.layout.future.is_some() { greatest } else { least }).saturating_add(needed - 1);
                if !is_key && column.sequence_max.is_none() {
                    let is_sparse = greatest.saturating_sub(least) / distinct > 10 * i64::from(most);
                    let fits = is_sparse && greatest < largest(column) - i64::from(most);
                    return Ok(if fits { Ok(Recipe::Stride(1)) } else { Err(String::new()) });
                }
                if let Some(&small) = takers.iter().find(|&&taker| largest(self.column(taker)) < last) {
                    bail!(
                        "`{}` ({}) is too small for this size: it would need keys up to {} and holds {}; widen it or its \
                         sequence, ask for fewer rows, or add `{}` to --keep",
                        self.analysis.catalog.column_name(small.0, small.1),
                        self.column(small).type_name,
                        count(last as u64),
                        count(largest(self.column(small)) as u64),
                        self.analysis.catalog.tables[at.0].label,
                    );
                }
                let spread = (0..=20).map(|step| (i128::from(least) + i128::from(last - least) * step / 20).to_string());
                try_all(&spread.chain((1..needed.min(20)).map(|n| (least + n).to_string())).collect_vec()).await?.map(|()| Recipe::Dense)
            }
            Carrier::Opaque(name) if name == "bytea" => Ok(Recipe::Sql("substring(value for length(value) - 4) || substring(sha256(value || int4send(copy)) for 4) || substring(sha256(int4send(copy) || value) for 4)".into())),
            _ => Err(format!("Aspect cannot make values of type {}", column.type_name)),
        })
    }

    /// Puts `new` into a column of some source rows, and says which check or partition bound refuses it, if any.
    async fn trial(&self, at: At, new: &str, recipes: &Recipes) -> Result<Result<(), String>> {
        let (table, column) = (&self.analysis.catalog.tables[at.0], self.column(at));
        // A comparison of two keys is kept by a rule, and would fail if only one of them were new.
        let is_key = |&&other: &&ColumnId| {
            matches!(recipes.columns[at.0][other], Recipe::Link(_) | Recipe::Vary(Some(_)) | Recipe::Dense)
        };
        let applies =
            |e: &Expression| e.columns.contains(&at.1) && e.columns.iter().filter(is_key).count() < 2;
        let checks =
            table.checks.iter().map(|check| (format!("the check {}", check.name), &check.expression));
        let conditions = checks
            .chain(table.bounds.iter().map(|bounds| (format!("the partitions of {}", table.label), bounds)));
        let conditions = conditions.filter(|(_, expression)| applies(expression)).collect_vec();
        let is_typed = column.carrier == Carrier::Label || !column.domain_checks.is_empty();
        if self.analysis.source.rows[at.0] == 0
            || conditions.is_empty() && !is_typed && new.starts_with("(array[")
        {
            return Ok(Ok(()));
        }
        let own = ident(&column.name);
        let others = table
            .columns
            .iter()
            .filter(|other| other.name != column.name)
            .map(|other| format!(", {}", ident(&other.name)));
        let sql = format!(
            "select count({own}){} from (select ({new})::{} as {own}{} from \
             (select t.* from (select * from {} t where {own} is not null limit {SAMPLE}) t, generate_series(1, {SAMPLE}) limit {}) t) t",
            conditions.iter().map(|(_, e)| format!(", bool_or(not ({}))", e.sql)).format(""),
            column.type_name,
            others.format(""),
            masked_rows(table, self.config),
            2 * SAMPLE,
        );
        Ok(self.ask(&sql).await?.and_then(|row| {
            let refusing = (1..).zip(&conditions).find(|&(n, _)| row.get::<_, Option<bool>>(n) == Some(true));
            refusing.map_or(Ok(()), |(_, (name, _))| Err(format!("{name} would refuse them")))
        }))
    }

    /// Whether the expressions of the column's unique indexes tell two texts apart.
    async fn stays_apart(&self, at: At, texts: &[&String]) -> Result<Result<(), String>> {
        let (table, column) = (&self.analysis.catalog.tables[at.0], self.column(at));
        for unique in &table.uniques {
            for item in unique.items.iter().filter(|item| !item.plain && item.expression.columns == [at.1]) {
                let rows =
                    texts.iter().map(|text| format!("({}::{})", literal(text), column.type_name)).join(", ");
                let sql = format!(
                    "select count(distinct ({})::text) from (values {rows}) t ({})",
                    item.expression.sql,
                    ident(&column.name)
                );
                if !self.ask(&sql).await?.is_ok_and(|row| row.get::<_, i64>(0) == texts.len() as i64) {
                    return Ok(Err(format!("{} would not tell them apart", unique.name)));
                }
            }
        }
        Ok(Ok(()))
    }

    /// The row of a query, or the server's objection to it.
    async fn ask(&self, sql: &str) -> Result<Result<tokio_postgres::Row, String>> {
        match self.client.query_one(sql, &[]).await {
            Err(error)
                if error.code().is_some_and(|code| ["22", "23", "42", "P0"].contains(&&code.code()[..2])) =>
            {
                Ok(Err(explain(&error.into())))
            }
            other => Ok(Ok(other.context("cannot try new values on the source")?)),
        }
    }

    /// Masks and listed values must meet the column's constraints.
    async fn check_config(&self) -> Result<()> {
        let catalog = &self.analysis.catalog;
        let plain = Recipes {
            columns: catalog.tables.iter().map(|t| vec![Recipe::Copy; t.columns.len()]).collect(),
            sorted: Vec::new(),
        };
        for (name, own) in &self.config.columns {
            let Some(at) = catalog.column(name) else { continue };
            let column = self.column(at);
            let too_long = own.frequencies.keys().find(|text| {
                column.carrier == Carrier::Text
                    && column.limit.is_some_and(|l| text.chars().count() > l as usize)
            });
            ensure!(
                too_long.is_none(),
                "a value in the `frequencies` of `{name}` is too long for {}; shorten it",
                column.type_name
            );
            let masked = || Ok::<_, anyhow::Error>(sample(&self.spool.column(at.0, at.1)?));
            let new = [
                (own.mask == Some(Mask::Null) || own.null_share.is_some_and(|share| share > 0.0))
                    .then(|| "null".into()),
                own.mask
                    .filter(|&mask| mask != Mask::Null)
                    .map(|_| masked())
                    .transpose()?
                    .map(|texts| one_of(&texts)),
                own.mask_sql.as_ref().map(|_| ident(&column.name)),
                (!own.frequencies.is_empty()).then(|| one_of(&own.frequencies.keys().cloned().collect_vec())),
            ];
            for new in new.into_iter().flatten() {
                if let Err(why) = self.trial(at, &new, &plain).await? {
                    bail!(
                        "the config's values for `{name}` do not fit: {why}; change them, or use a `mask_sql` that does"
                    );
                }
            }
        }
        Ok(())
    }

    async fn check_future(&self, recipes: &Recipes) -> Result<()> {
        let Some(future) = self.layout.future else { return Ok(()) };
        let times =
            (1..=40).map(|step| time(future.last + (future.until - future.last) / 40 * step)).collect_vec();
        for (id, table) in
            self.analysis.catalog.tables.iter().enumerate().filter(|&(id, _)| self.last_ordinal(id) > 0)
        {
            let Some(column) =
                self.analysis.time_columns[id].filter(|column| table.partition_columns.contains(column))
            else {
                continue;
            };
            if let Err(why) = self.trial((id, column), &one_of(&times), recipes).await? {
                bail!(
                    "new rows get times up to {}, but {why}; add partitions, or a default one",
                    time(future.until)
                );
            }
        }
        Ok(())
    }
}

/// Texts from all over a column, with its longest and its greatest.
fn sample(values: &Values) -> Vec<String> {
    let step = values.texts().count().div_ceil(SAMPLE / 2 - 2).max(1);
    let extremes = [values.texts().max_by_key(|text| text.len()), values.texts().max()];
    values.texts().step_by(step).chain(extremes.into_iter().flatten()).map(String::from).collect()
}
