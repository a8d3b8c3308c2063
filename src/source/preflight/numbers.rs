//! The part of a scan that is still needed once the scaler has run. The rest would only raise the run's peak.

use std::collections::{BTreeMap, BTreeSet};

use super::At;
use crate::analysis::Analysis;
use crate::analysis::scan::Scan;
use crate::catalog::WireType;
use crate::model::{NO_VALUE, NULL};
use crate::rows::{ColumnStrategy, Strategies};

#[derive(Default)]
pub struct KeyNumbers {
    /// For the columns of whole numbers or times that get new values: each row's, or `NO_VALUE`.
    pub(super) of_rows: BTreeMap<At, Vec<i64>>,
    /// The columns of links in which some value points at no row.
    pub(super) with_orphans: BTreeSet<At>,
}

impl KeyNumbers {
    pub fn of(scan: Scan, analysis: &Analysis, strategies: &Strategies) -> KeyNumbers {
        let mut kept = KeyNumbers::default();
        for (table, digest) in scan.into_iter().enumerate() {
            for (column, values) in digest.columns.into_iter().enumerate() {
                let wire_type = &analysis.catalog.tables[table].columns[column].wire_type;
                match &strategies.columns[table][column] {
                    ColumnStrategy::Vary(_) if digest.numbers[column] && *wire_type != WireType::Bool => {
                        kept.of_rows.insert((table, column), values);
                    }
                    ColumnStrategy::Link(providers) => {
                        let fields = &analysis.source.fields;
                        let is_orphan = |(row, &value): (usize, &i64)| {
                            value != NO_VALUE && providers.iter().all(|&(link, _)| fields[link][row] == NULL)
                        };
                        kept.with_orphans
                            .extend(values.iter().enumerate().any(is_orphan).then_some((table, column)));
                    }
                    _ => {}
                }
            }
        }
        kept
    }
}
