//! Masks the spooled rows, and searches them for what the masks were to hide.

use std::os::unix::ffi::OsStringExt;
use std::sync::{Arc, Mutex};

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::open::open;
use super::{Context, Request};
use crate::analysis::masks::{all_columns, fits};
use crate::analysis::personal::identifiers::Identifiers;
use crate::analysis::personal::sources::PersonalColumns;
use crate::analysis::scan::{Scan, scan};
use crate::catalog::Catalog;
use crate::config::{Config, Mask, matches};
use crate::connect::Database;
use crate::rows::mask::definitions::Definitions;
use crate::rows::mask::{self, Masking, leaks};
use crate::source::personal::add_identifiers;
use crate::source::select::RowLocator;
use crate::spool::Spool;
use crate::workload::masked::StatementMasker;

pub const SECRET: &str = "ASPECT_MASK_SECRET";

/// The secret that makes masks the same in every run. It is never stored.
pub fn secret() -> Result<Option<Vec<u8>>> {
    let Some(secret) = std::env::var_os(SECRET) else { return Ok(None) };
    // A file or a CI setting often adds a line break, which would change every mask.
    let secret = secret.into_vec().trim_ascii().to_vec();
    ensure!(!secret.is_empty(), "{SECRET} is set but empty; give it a long random text, or unset it");
    Ok(Some(secret))
}

/// Where a run leaves its masks for a command that goes on to run statements. They take much memory, so other runs
/// drop them.
#[derive(Clone, Default)]
pub struct KeptMasks(Arc<Mutex<Kept>>);

#[derive(Default)]
enum Kept {
    #[default]
    Unwanted,
    Wanted,
    Masks(Box<Masking>),
}

impl KeptMasks {
    pub fn keep_next(&self) {
        *self.0.lock().expect("no holder panics") = Kept::Wanted;
    }

    fn offer(&self, masking: Masking) {
        let mut kept = self.0.lock().expect("no holder panics");
        if matches!(*kept, Kept::Wanted) {
            *kept = Kept::Masks(Box::new(masking));
        }
    }

    /// `None` if no run has masked anything since [`KeptMasks::keep_next`].
    pub fn take(&self, source: &Database) -> Option<StatementMasker> {
        match std::mem::take(&mut *self.0.lock().expect("no holder panics")) {
            Kept::Masks(masking) => Some(StatementMasker::new(*masking, source.clone())),
            _ => None,
        }
    }
}

/// The masks of a copy that an earlier run made of the whole source. `None` if the request has none.
pub async fn of_earlier_copy(context: &Context, request: &Request) -> Result<Option<StatementMasker>> {
    if request.config.has_masks() {
        context.masks.keep_next();
        open(context, request).await?;
    }
    Ok(context.masks.take(&context.source))
}

/// The config that a finished run has stored, as far as it can still hide values. It has lost its expressions, so
/// presets take their places and hold for all rows.
pub fn restored(catalog: &Catalog, stored: &Config) -> Config {
    let mut config = Config { strict: false, ..stored.clone() };
    for (name, entry) in &mut config.columns {
        entry.when = None;
        if entry.mask_sql.take().is_some() {
            let columns =
                all_columns(catalog).filter(|&(table, at)| matches(name, &catalog.column_name(table, at)));
            let columns = columns.map(|(table, at)| &catalog.tables[table].columns[at]).collect_vec();
            let mut presets = [Mask::Token, Mask::Date, Mask::Number].into_iter();
            entry.mask = presets.find(|&mask| columns.iter().any(|column| fits(mask, column)));
        }
    }
    config.columns.retain(|_, entry| entry.has_mask());
    config
}

/// The real values to search for that the spool lacks: those of `mask_sql`, those of tables that are left empty, and if
/// it `is_part` of the source, those of the other rows.
pub async fn unspooled_identifiers(
    context: &Context,
    locator: RowLocator<'_>,
    config: &Config,
    spool: &Spool,
    definitions: Option<&Definitions<'_>>,
    is_part: bool,
) -> Result<Identifiers> {
    let catalog = locator.catalog;
    let tables = (0..catalog.tables.len()).filter(|&table| catalog.tables[table].readable);
    let lacks_values = |personal: &PersonalColumns| {
        let is_unread = is_part || spool.rows(personal.table) == 0;
        personal.columns.iter().any(|column| is_unread || !column.is_spooled)
    };
    let lacking: Vec<_> =
        tables.map(|table| PersonalColumns::masked(catalog, config, table)).filter(lacks_values).collect();
    let mut identifiers = Identifiers::default();
    if !lacking.is_empty() {
        context.progress.begin("masking", 1);
        let mut vocabulary = context.compute(|| mask::vocabulary(catalog, spool))?;
        if let Some(definitions) = definitions {
            definitions.add_words(&mut vocabulary);
        }
        identifiers.sieve = Some(vocabulary);
        for personal in lacking {
            add_identifiers(locator, config, &personal, &mut identifiers).await?;
        }
        identifiers.sieve = None;
    }
    Ok(identifiers)
}

/// Masks the spool and the definitions, and brings `digests` up to date. Fails if a real value is left in either.
pub fn apply(
    context: &Context,
    catalog: &Catalog,
    config: &Config,
    (spool, mut definitions): (&Spool, Option<Definitions>),
    identifiers: Identifiers,
    digests: &mut Scan,
) -> Result<()> {
    let has_presets =
        catalog.tables.iter().flat_map(|table| &table.columns).any(|column| column.mask.is_some());
    if !has_presets && !config.has_masks() {
        return Ok(());
    }
    digests.clear();
    let mut masking = Masking::new(catalog, config, secret()?.as_deref(), spool, identifiers)?;
    let replaced = masking.apply(spool, definitions.as_mut())?;
    if let Some(definitions) = definitions {
        definitions.ddl.notes.extend(leaks::notes(&replaced));
    }
    *digests = scan(catalog, spool)?;
    mask::check(catalog, digests, config)?;
    if config.has_masks() {
        context.masks.offer(masking);
    }
    Ok(())
}
