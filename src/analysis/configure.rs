//! Holds the config and the table lists against the catalog, before any row is read.

use anyhow::{Context, Result, anyhow, bail, ensure};
use itertools::Itertools;

use super::masks;
use crate::catalog::{Catalog, ColumnId, Link, Origin, Reference, Role, Table};
use crate::config::{ColumnConfig, Config, LinkConfig, Mask};
use crate::error::unknown;
use crate::model::TableId;
use crate::spool::embedded::Container;

pub fn table(catalog: &Catalog, name: &str) -> Result<TableId> {
    catalog
        .table(name)
        .ok_or_else(|| anyhow!(unknown("table", name, catalog.tables.iter().map(|table| &*table.label))))
}

/// Which tables a flag lists.
pub fn listed<'a>(
    catalog: &Catalog,
    flag: &str,
    names: impl IntoIterator<Item = &'a String>,
) -> Result<Vec<bool>> {
    let tables: Vec<_> =
        names.into_iter().map(|name| table(catalog, name)).try_collect().context(flag.to_owned())?;
    Ok((0..catalog.tables.len()).map(|table| tables.contains(&table)).collect())
}

/// Notes which tables `--rows` gives a size.
pub fn mark_sized<'a>(catalog: &mut Catalog, names: impl IntoIterator<Item = &'a String>) -> Result<()> {
    let is_sized = listed(catalog, "--rows", names)?;
    for (table, is_sized) in catalog.tables.iter_mut().zip(is_sized) {
        if is_sized && table.role == Role::Open {
            table.role = Role::Sized;
        }
    }
    Ok(())
}

fn column(table: &Table, name: &str) -> Result<ColumnId> {
    let what = format!("column of {} called", table.label);
    table
        .column(name)
        .ok_or_else(|| anyhow!(unknown(&what, name, table.columns.iter().map(|column| &*column.name))))
}

/// Adds the config's links and masks.
pub fn apply(catalog: &mut Catalog, config: &Config) -> Result<()> {
    for (name, own) in &config.tables {
        if let Some(keep) = own.keep {
            let table = table(catalog, name).context("in --also-keep or the config's [tables]")?;
            catalog.tables[table].role = if keep { Role::Kept } else { Role::Growing };
        }
        let check = || {
            let table = &catalog.tables[table(catalog, name)?];
            own.distribute.iter().try_for_each(|name| column(table, name).map(drop))?;
            own.time.iter().try_for_each(|name| {
                let is_time = super::times::may_hold_times(&table.columns[column(table, name)?]);
                ensure!(is_time, "`{name}` is no date or timestamp; name a column that is");
                Ok(())
            })
        };
        check().with_context(|| format!("in the config's [tables.\"{name}\"]"))?;
    }
    for (at, link) in config.links.iter().enumerate() {
        add_link(catalog, link).with_context(|| format!("in the config's [[links]] number {}", at + 1))?;
    }
    for (name, own) in &config.columns {
        check_column(catalog, name, own).with_context(|| format!("in the config's [columns.\"{name}\"]"))?;
    }
    masks::assign(catalog, config)?;
    spread_masks(catalog, config)
}

fn add_link(catalog: &mut Catalog, own: &LinkConfig) -> Result<()> {
    let child = table(catalog, &own.table)?;
    let ids = |table: &Table, names: &[String]| {
        names.iter().map(|name| column(table, name)).collect::<Result<Vec<_>>>()
    };
    let parents = match (&own.parent, &own.type_column) {
        (Some(parent), None) if own.parents.is_empty() => vec![(parent, None)],
        (None, Some(types)) if !own.parents.is_empty() => {
            let types = column(&catalog.tables[child], types)?;
            own.parents.iter().map(|(value, parent)| (parent, Some((types, value.clone())))).collect()
        }
        _ => bail!("give either `parent`, or `type_column` with `parents`"),
    };
    for (name, when) in parents {
        let parent = table(catalog, name)?;
        let keys = match own.keys.is_empty() {
            true => catalog.tables[parent]
                .primary_key()
                .with_context(|| format!("`{name}` has no primary key; give `keys`"))?,
            false => ids(&catalog.tables[parent], &own.keys)?,
        };
        let columns = ids(&catalog.tables[child], &own.columns)?;
        ensure!(
            columns.len() == keys.len(),
            "the key of `{name}` has {} columns; give as many `columns`",
            keys.len()
        );
        let link = Link { when, ..Link::new(Origin::Configured, (child, columns), (parent, keys)) };
        match reference(catalog, &link, &own.member)? {
            Some(reference) => catalog.references.push(reference),
            None => catalog.add_link(link),
        }
    }
    Ok(())
}

/// The link as a reference, if its column is an array or JSON that holds the keys.
fn reference(catalog: &Catalog, link: &Link, member: &[String]) -> Result<Option<Reference>> {
    let (Some(&column), Some(&key)) = (link.columns.first(), link.keys.first()) else { return Ok(None) };
    let described = &catalog.tables[link.child].columns[column];
    let holds_keys = described.wire_type != catalog.tables[link.parent].columns[key].wire_type;
    let container = Container::of(described).filter(|_| holds_keys);
    ensure!(
        member.is_empty() || container.as_ref().is_some_and(Container::is_json),
        "`member` needs a json or jsonb column, and `{}` is of type {}",
        described.name,
        described.type_name
    );
    if container.is_none() {
        return Ok(None);
    }
    ensure!(
        link.columns.len() == 1 && link.when.is_none(),
        "keys in an array or in JSON need one column and one `parent`"
    );
    let name = catalog.embedded_name(link.child, column, member);
    let (child, parent) = (link.child, link.parent);
    Ok(Some(Reference {
        name,
        child,
        column,
        path: member.to_vec(),
        parent,
        key,
        origin: Origin::Configured,
    }))
}

fn check_column(catalog: &Catalog, name: &str, own: &ColumnConfig) -> Result<()> {
    let Some((table, at)) = catalog.column(name) else {
        if name.contains('*') {
            return Ok(());
        }
        let all = catalog
            .tables
            .iter()
            .flat_map(|t| t.columns.iter().map(|c| format!("{}.{}", t.label, c.name)))
            .collect_vec();
        bail!(unknown("column", name, all.iter().map(String::as_str)));
    };
    let column = &catalog.tables[table].columns[at];
    ensure!(
        column.generated.is_none(),
        "the column is generated; set this on the columns that it is made from"
    );
    let makes_null = own.null_share.is_some_and(|share| share > 0.0);
    ensure!(!(makes_null && column.not_null), "the column is NOT NULL; give it no `null_share`");
    let is_share = |share: &f64| (0.0..=1.0).contains(share);
    ensure!(own.null_share.iter().all(is_share), "`null_share` must be from 0 to 1");
    ensure!(
        own.frequencies.values().all(is_share) && own.frequencies.values().sum::<f64>() < 1.0 + 1e-6,
        "`frequencies` must be shares that add up to 1 or less"
    );
    Ok(())
}

/// Gives the columns of a link the mask of their key, or they would hold its real values.
pub fn spread_masks(catalog: &mut Catalog, config: &Config) -> Result<()> {
    let ends = |link: &Link| {
        link.columns.iter().zip(&link.keys).map(|(&c, &k)| [(link.child, c), (link.parent, k)]).collect_vec()
    };
    let is_masked = |&(table, column): &(TableId, ColumnId)| masks::is_masked(catalog, config, table, column);
    // A polymorphic link gets the preset of each key in the rows of that key's type, and none as a whole.
    let follows_by_row = |link: &Link, [own, key]: &[(TableId, ColumnId); 2]| {
        let has_preset = catalog.tables[key.0].columns[key.1].mask.is_some_and(|mask| mask != Mask::Null);
        link.when.is_some() && !is_masked(own) && has_preset
    };
    let whole = |link: &Link| ends(link).into_iter().filter(|pair| !follows_by_row(link, pair)).collect_vec();
    let pairs = catalog.links.iter().flat_map(whole).collect_vec();
    for held in catalog.references.iter().filter(|held| !is_masked(&(held.child, held.column))) {
        let key_name = catalog.column_name(held.parent, held.key);
        ensure!(
            config.mask_sql(&key_name).is_none(),
            "`{}` holds keys of `{key_name}`, whose `mask_sql` cannot reach them; give `{key_name}` a preset",
            held.name
        );
    }
    let mask =
        |catalog: &Catalog, (table, column): (TableId, ColumnId)| catalog.tables[table].columns[column].mask;
    while let Some(&[own, key]) =
        pairs.iter().find(|pair| mask(catalog, pair[0]).is_none() && mask(catalog, pair[1]).is_some())
    {
        catalog.tables[own.0].columns[own.1].mask = mask(catalog, key);
    }
    for [own, key] in pairs {
        let (own_name, key_name) = (catalog.column_name(own.0, own.1), catalog.column_name(key.0, key.1));
        let has_sql = |name: &String| config.mask_sql(name).is_some();
        let agree = mask(catalog, own) == mask(catalog, key) && has_sql(&own_name) == has_sql(&key_name);
        ensure!(
            mask(catalog, key) != Some(Mask::Null) && (agree || mask(catalog, own) == Some(Mask::Null)),
            "`{own_name}` points at `{key_name}`, so they must be masked alike; give `{key_name}` a preset other than \
             null, or both the same `mask_sql`"
        );
    }
    Ok(())
}
