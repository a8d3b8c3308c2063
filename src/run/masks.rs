//! Masks the spooled rows, and searches them for what the masks were to hide.

use std::os::unix::ffi::OsStringExt;

use anyhow::{Result, ensure};

use super::Context;
use crate::analysis::personal::search::{Identifiers, Leak};
use crate::analysis::personal::sources::PersonalColumns;
use crate::analysis::scan::{Scan, scan};
use crate::catalog::Catalog;
use crate::config::Config;
use crate::rows::mask::{self, leaks};
use crate::source::personal::add_identifiers;
use crate::source::select::Finder;
use crate::spool::Spool;

pub const SECRET: &str = "ASPECT_MASK_SECRET";

/// The secret that makes masks the same in every run. It is never stored.
pub fn secret() -> Result<Option<Vec<u8>>> {
    let Some(secret) = std::env::var_os(SECRET) else { return Ok(None) };
    // A file or a CI setting often adds a line break, which would change every mask.
    let secret = secret.into_vec().trim_ascii().to_vec();
    ensure!(!secret.is_empty(), "{SECRET} is set but empty; give it a long random text, or unset it");
    Ok(Some(secret))
}

/// The real values to search for that the spool lacks: those of `mask_sql`, and if it `is_part` of the source,
/// those of the other rows.
pub async fn unspooled_identifiers(
    context: &Context,
    finder: Finder<'_>,
    config: &Config,
    spool: &Spool,
    is_part: bool,
) -> Result<Identifiers> {
    let catalog = finder.catalog;
    let tables = (0..catalog.tables.len()).filter(|&table| catalog.tables[table].readable);
    let lacks_values = |personal: &PersonalColumns| {
        let columns = &catalog.tables[personal.table].columns;
        personal.columns.iter().any(|&column| is_part || columns[column].mask.is_none())
    };
    let lacking: Vec<_> =
        tables.map(|table| PersonalColumns::masked(catalog, config, table)).filter(lacks_values).collect();
    let mut identifiers = Identifiers::default();
    if !lacking.is_empty() {
        context.progress.begin("masking", 1);
        let vocabulary = context.compute(|| leaks::vocabulary(catalog, spool))?;
        for personal in lacking {
            add_identifiers(finder, &personal, &vocabulary, &mut identifiers).await?;
        }
    }
    Ok(identifiers)
}

/// Masks the spool, brings `digests` up to date, and returns the leaks.
pub fn apply(
    catalog: &Catalog,
    config: &Config,
    spool: &Spool,
    mut identifiers: Identifiers,
    digests: &mut Scan,
) -> Result<Vec<Leak>> {
    if catalog.tables.iter().flat_map(|table| &table.columns).any(|column| column.mask.is_some()) {
        digests.clear();
        mask::apply(catalog, config, secret()?.as_deref(), spool, &mut identifiers)?;
        *digests = scan(catalog, spool)?;
    }
    mask::check(catalog, digests, config)?;
    leaks::find(catalog, config, spool, &identifiers)
}
