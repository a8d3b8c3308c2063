//! Tables with a row for each day, such as the date dimension of a star schema.

use anyhow::Result;
use itertools::Itertools;

use crate::analysis::scan::Scan;
use crate::catalog::{Catalog, Link, Role};
use crate::model::{DAY, NO_VALUE};
use crate::spool::Spool;

/// The last day of the table that a link points at, if the link's key is a date and the table lacks no day.
pub fn calendar_end(catalog: &Catalog, scan: &Scan, spool: &Spool, link: &Link) -> Result<Option<i64>> {
    let (&[column], &[key]) = (&link.columns[..], &link.keys[..]) else { return Ok(None) };
    if !catalog.tables[link.parent].columns[key].is_date()
        || !catalog.tables[link.child].columns[column].is_date()
    {
        return Ok(None);
    }
    let days = super::of(catalog, scan, spool, (link.parent, key))?;
    let days = days.iter().copied().filter(|&day| day != NO_VALUE).sorted_unstable().collect_vec();
    // A first and a last row may stand for "unknown" and "never".
    let runs = days.chunk_by(|before, after| after.abs_diff(*before) == DAY as u64);
    Ok(runs.filter(|run| run.len() >= 28 && run.len() + 2 >= days.len()).map(|run| run[run.len() - 1]).next())
}

/// A calendar that was filled ahead of time is a lookup. Its last day is not the database's present.
pub fn keep_prefilled(catalog: &mut Catalog, scan: &Scan, spool: &Spool) -> Result<()> {
    for link in catalog.links.clone() {
        let Some(last_day) = calendar_end(catalog, scan, spool, &link)? else { continue };
        let used = super::of(catalog, scan, spool, (link.child, link.columns[0]))?;
        let last_used = used.iter().copied().filter(|&day| day <= last_day).max().unwrap_or(last_day);
        let role = &mut catalog.tables[link.parent].role;
        if *role == Role::Open && last_used < last_day - 28 * DAY {
            *role = Role::Kept;
        }
    }
    Ok(())
}
