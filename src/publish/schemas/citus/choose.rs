//! Chooses each table's distribution column.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::Distribution;
use crate::analysis::Analysis;
use crate::analysis::scan::Scan;
use crate::catalog::{Catalog, ColumnId, Placement, WireType};
use crate::config::Config;
use crate::model::{NO_VALUE, TableId};
use crate::rows::{ColumnStrategy, Strategies};

type At = (TableId, ColumnId);

struct Choice<'a> {
    catalog: &'a Catalog,
    strategies: &'a Strategies,
    growing: Vec<TableId>,
    /// For each table, the columns that Citus could go by: stored, and never NULL.
    usable: Vec<Vec<ColumnId>>,
}

impl Distribution {
    /// The config's column; else a Citus source's own placement; else the tenant column; else a key.
    pub fn choose(
        analysis: &Analysis,
        scan: &Scan,
        strategies: &Strategies,
        config: &Config,
    ) -> Result<Distribution> {
        let (catalog, schema) = (&analysis.catalog, &analysis.source.schema);
        let usable = catalog.tables.iter().enumerate().map(|(id, table)| {
            let is_usable = |&at: &ColumnId| {
                let (column, values) = (&table.columns[at], &scan[id].columns[at]);
                let is_tweaked = matches!(strategies.columns[id][at], ColumnStrategy::Attribute(_));
                column.generated.is_none() && (column.not_null || !is_tweaked && !values.contains(&NO_VALUE))
            };
            (0..table.columns.len()).filter(is_usable).collect()
        });
        let growing = schema.tables.iter().positions(|table| !table.lookup).collect();
        let choice = Choice { catalog, strategies, growing, usable: usable.collect() };
        let is_spread = catalog.tables.iter().any(|table| table.placement != Placement::Local);
        let tenants = choice.tenant_columns();

        let place = |id: TableId| {
            let table = &catalog.tables[id];
            let named =
                config.tables.get(&table.label).and_then(|own| table.column(own.distribute.as_ref()?));
            Ok(match named {
                Some(column) => {
                    ensure!(
                        choice.usable[id].contains(&column),
                        "Citus cannot distribute `{0}` by `{1}`, which is generated or has NULLs; name another column in \
                         the config's [tables.\"{0}\"] distribute",
                        table.label,
                        table.columns[column].name
                    );
                    Placement::Distributed(column)
                }
                None if is_spread => table.placement,
                None if schema.tables[id].lookup => Placement::Reference,
                None => {
                    let column = tenants[id].or_else(|| choice.key_column(id));
                    column.map_or(Placement::Reference, Placement::Distributed)
                }
            })
        };
        (0..catalog.tables.len()).map(place).collect::<Result<_>>().map(Distribution)
    }
}

impl Choice<'_> {
    fn name(&self, (table, column): At) -> &str {
        &self.catalog.tables[table].columns[column].name
    }

    /// The key whose values a column holds.
    fn origin(&self, at: At) -> At {
        self.strategies.origins(&self.catalog.links, at)[0]
    }

    fn columns(&self) -> impl Iterator<Item = At> + Clone {
        self.growing.iter().flat_map(|&table| self.usable[table].iter().map(move |&column| (table, column)))
    }

    /// Whether a column is called so, is shared by a link of several columns, or links most tables to one parent.
    fn may_name_tenant(&self, at: At) -> bool {
        let mut links = self.catalog.links.iter().filter(|link| link.child == at.0);
        let namesakes = || self.columns().filter(|&other| self.name(other) == self.name(at));
        let is_everywhere = || {
            let holders = namesakes().filter(|&other| self.origin(other) == self.origin(at)).count();
            holders >= 2 && 3 * holders >= 2 * (self.growing.len() - 1)
        };
        ["tenant", "tenant_id", "tenantid"].contains(&self.name(at).to_lowercase().as_str())
            || links.any(|link| link.columns.contains(&at.1) && (link.columns.len() > 1 || is_everywhere()))
    }

    /// For each table, the column that holds the tenant: the key that most tables' candidates hold.
    fn tenant_columns(&self) -> Vec<Option<ColumnId>> {
        let candidates = self.columns().filter(|&at| self.may_name_tenant(at)).collect_vec();
        // Without a table of tenants the columns have no common origin, and only their name ties them.
        let support = |&at: &At| {
            let is_kin =
                |&&other: &&At| self.origin(other) == self.origin(at) || self.name(other) == self.name(at);
            candidates.iter().filter(is_kin).copied().collect::<BTreeSet<_>>()
        };
        let chosen = candidates.iter().rev().map(support).max_by_key(BTreeSet::len).unwrap_or_default();
        let origins: BTreeSet<_> = chosen.iter().map(|&at| self.origin(at)).collect();
        let of_table = |table: TableId| {
            let own = || self.usable[table].iter().copied();
            own()
                .find(|&column| chosen.contains(&(table, column)))
                .or_else(|| own().find(|&column| origins.contains(&self.origin((table, column)))))
        };
        (0..self.catalog.tables.len()).map(of_table).collect()
    }

    /// A column of the primary key, else a link, else any with a plain hash. Times come last: few queries name one.
    fn key_column(&self, id: TableId) -> Option<ColumnId> {
        let table = &self.catalog.tables[id];
        let links = self
            .catalog
            .links
            .iter()
            .filter(|link| link.child == id)
            .filter_map(|link| link.columns.first().copied());
        let wire_type = |column: ColumnId| &table.columns[column].wire_type;
        let is_plain = |&column: &ColumnId| {
            !matches!(
                wire_type(column),
                WireType::Bool | WireType::Label | WireType::Opaque(_) | WireType::Printed
            )
        };
        let groups = [table.primary_key().unwrap_or_default(), links.collect(), self.usable[id].clone()];
        groups.into_iter().find_map(|columns| {
            let columns =
                columns.into_iter().filter(|column| self.usable[id].contains(column)).filter(is_plain);
            columns.min_by_key(|&column| wire_type(column).is_time())
        })
    }
}
