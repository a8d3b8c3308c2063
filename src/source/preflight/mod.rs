//! Settles how new values are made, and tries them against the source's constraints before anything is loaded.

mod numbers;
mod trial;
mod vary;
mod whole;

use anyhow::{Result, anyhow, bail, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

pub use self::numbers::KeyNumbers;
use self::trial::{applied, one_of, sample};
use self::vary::Varying;
use crate::analysis::Analysis;
use crate::analysis::masks::all_columns;
use crate::catalog::{Column, ColumnId, Times, WireType};
use crate::config::{Config, Mask};
use crate::history::History;
use crate::model::TableId;
use crate::rows::{ColumnStrategy, Strategies};
use crate::spool::{Spool, times};
use crate::sql::ident;
use crate::text::date;

type At = (TableId, ColumnId);

pub struct Preflight<'a> {
    /// To the source, in a read-only transaction, since the config's expressions are tried on it.
    pub client: &'a Client,
    pub analysis: &'a Analysis,
    pub config: &'a Config,
    pub spool: &'a Spool,
    pub numbers: KeyNumbers,
    pub history: &'a dyn History,
    pub renumber: bool,
    /// The tables whose copy has partitions for the new rows' times.
    pub with_new_partitions: &'a [TableId],
}

impl Preflight<'_> {
    /// Replaces each [`ColumnStrategy::Vary`].
    pub async fn settle(&self, strategies: &mut Strategies) -> Result<()> {
        let catalog = &self.analysis.catalog;
        let path = catalog.search_path(&catalog.schemas);
        self.client.batch_execute(&format!("set local search_path = {path}; savepoint trial")).await?;
        self.check_config().await?;
        let all = catalog
            .tables
            .iter()
            .enumerate()
            .flat_map(|(id, table)| (0..table.columns.len()).map(move |at| (id, at)));
        let takers = all
            .clone()
            .flat_map(|at| strategies.origins(&catalog.links, at).into_iter().map(move |from| (from, at)));
        let takers = takers.unique().into_group_map();
        let most = (0..catalog.tables.len()).map(|table| self.last_copy_index(table)).collect_vec();
        for at in all {
            let (name, most) = (catalog.column_name(at.0, at.1), most[at.0]);
            strategies.columns[at.0][at.1] = match strategies.columns[at.0][at.1].clone() {
                // The load gives each row a large object of its own.
                _ if self.column(at).holds_large_objects => ColumnStrategy::Copy,
                ColumnStrategy::Vary(_) | ColumnStrategy::Sql(_) if most == 0 => ColumnStrategy::Copy,
                // A dry run lacks the ends of long values, and the checks might refuse what is left of them.
                ColumnStrategy::Vary(_) if self.is_abridged(at) => ColumnStrategy::Copy,
                ColumnStrategy::Vary(constraint) => {
                    let is_key = constraint.is_some();
                    let varying =
                        Varying { preflight: self, at, most, takers: &takers[&at], strategies, is_key };
                    match (varying.strategy().await?, constraint) {
                        (Err(why), Some(constraint)) if self.is_declared(at.0, &constraint) => bail!(
                            "`{name}` needs new values to keep {constraint}, but {why}. Say how in the config, with \
                             [columns.\"{name}\"] new_value = \"SQL over value and copy\", or add its table to --keep"
                        ),
                        (strategy, _) => strategy.unwrap_or_default(),
                    }
                }
                ColumnStrategy::Sql(sql) => {
                    let tried = self.trial(at, &applied(&sql, self.column(at), most), strategies).await?;
                    tried.map_err(|why| {
                        anyhow!("the `new_value` of `{name}` fails: {why}; change it in the config")
                    })?;
                    ColumnStrategy::Sql(sql)
                }
                other => other,
            };
        }
        self.check_future(strategies).await
    }

    fn column(&self, (table, column): At) -> &Column {
        &self.analysis.catalog.tables[table].columns[column]
    }

    /// A key that was only found is no reason to refuse here. The check of the copy shows whether it holds.
    fn is_declared(&self, table: TableId, key: &str) -> bool {
        self.analysis.catalog.tables[table].uniques.iter().any(|unique| unique.name == key)
    }

    fn is_abridged(&self, at: At) -> bool {
        self.spool.omitted_of(at.0) > 0 && !self.column(at).wire_type.is_integer()
    }

    fn last_copy_index(&self, table: TableId) -> u32 {
        self.history.last_copy_index(table)
    }

    /// Masks and listed values must meet the column's constraints.
    async fn check_config(&self) -> Result<()> {
        let catalog = &self.analysis.catalog;
        let plain = Strategies {
            columns: catalog.tables.iter().map(|t| vec![ColumnStrategy::Copy; t.columns.len()]).collect(),
            ..Strategies::default()
        };
        for at in all_columns(catalog) {
            let name = catalog.column_name(at.0, at.1);
            let Some(own) = self.config.columns.get(&name).or(self.config.mask_entry(&name)) else {
                continue;
            };
            let column = self.column(at);
            let too_long = own.frequencies.keys().find(|text| {
                column.wire_type == WireType::Text
                    && column.limit.is_some_and(|l| text.chars().count() > l as usize)
            });
            ensure!(
                too_long.is_none(),
                "a value in the `frequencies` of `{name}` is too long for {}; shorten it",
                column.type_name
            );
            let masked = || Ok::<_, anyhow::Error>(sample(&self.spool.column(at.0, at.1)?));
            let new = [
                (column.mask == Some(Mask::Null) || own.null_share.is_some_and(|share| share > 0.0))
                    .then(|| "null".into()),
                column
                    .mask
                    .filter(|&mask| mask != Mask::Null && column.wire_type == WireType::Text)
                    .map(|_| masked())
                    .transpose()?
                    .map(|texts| one_of(&texts)),
                self.config.mask_sql(&name).map(|_| ident(&column.name)),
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

    /// The times at which new rows are made must fit their columns, checks and partitions, and so must their parts.
    async fn check_future(&self, strategies: &Strategies) -> Result<()> {
        let Some(future) = self.history.periods() else { return Ok(()) };
        let times = (1..=40).map(|step| future.last + (future.until - future.last) / 40 * step).collect_vec();
        let until = date(future.until);
        for &(table, column, _) in &strategies.times {
            let (described, birth) = (self.column((table, column)), self.analysis.time_columns[table]);
            let is_of_birth = match &described.times {
                Times::Part(part) => Some(part.of) == birth,
                Times::Inside(_) => continue,
                _ if !described.is_time() => continue,
                _ => Some(column) == birth,
            };
            if self.history.new_rows(table) == 0 {
                continue;
            }
            let name = self.analysis.catalog.column_name(table, column);
            let texts: Option<Vec<_>> =
                times.iter().map(|&time| times::fitting_text(described, time)).collect();
            let Some(texts) = texts else {
                bail!(
                    "`{name}` ({}) cannot hold times up to {until}; widen it, or ask for an earlier date",
                    described.type_name
                );
            };
            if is_of_birth && let Err(why) = self.trial((table, column), &one_of(&texts), strategies).await? {
                bail!(
                    "new rows get times up to {until} in `{name}`, but {why}; add partitions or a default one, \
                     change the check, or ask for an earlier date"
                );
            }
        }
        Ok(())
    }
}
