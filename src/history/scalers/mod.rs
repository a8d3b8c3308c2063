//! Scalers give each table its size: they choose the source row that each row is modelled on, and link the rows.

mod auto;
mod choose;
mod dscaler;
mod place;
mod rand;
mod repair;
mod rex;
mod room;
mod twins;

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

pub use self::rex::{check as check_rex, replicas};
use crate::model::query::Query;
use crate::model::{Dataset, LinkId, Random, Source, TableId, Target, Targets};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Scaler {
    /// Repeats rows with their parents, and samples where the size is no whole multiple
    #[default]
    Auto,
    /// Samples each table by its rows' fan-outs, and links rows to parents like their own
    Dscaler,
    /// Repeats every row a whole number of times
    Rex,
    /// Draws valid links at random
    Rand,
    /// Keeps the source as it is, and adds rows that come later in time
    Continue,
}

/// The tweaked block to be made.
pub struct ScaleRequest<'a> {
    pub source: &'a Arc<Source>,
    /// The size of each table.
    pub rows: &'a [u32],
    /// The tables whose sizes the user gave. The others' give way to rules.
    pub named: &'a [TableId],
    /// Its fan-outs say how many rows should have a parent, and which lookup rows.
    pub targets: &'a Targets,
    pub replicas: u32,
    /// The user's queries, whose answers the choice of rows brings within reach.
    pub queries: &'a [Query],
}

impl ScaleRequest<'_> {
    /// Whether all tables grow by one factor, as far as whole rows can.
    fn is_uniform(&self) -> bool {
        let tables = (0..self.rows.len()).filter(|&table| !self.source.schema.tables[table].lookup);
        let sizes = tables.map(|table| (f64::from(self.source.rows[table]), f64::from(self.rows[table])));
        let (old, new) = sizes.clone().fold((0.0, 0.0), |sums, size| (sums.0 + size.0, sums.1 + size.1));
        sizes.clone().all(|size| (size.0 * new / old - size.1).abs() < 2.0 + 0.01 * size.1)
    }

    /// Whether some query is to have another answer than the source's rows give.
    fn has_target(&self) -> bool {
        self.queries.iter().any(|query| query.has_target)
    }

    fn fanout(&self, link: LinkId) -> Option<&Target> {
        self.targets.get(crate::tools::fanout::NAME, &self.source.schema.links[link].name)
    }
}

impl Scaler {
    pub fn name(self) -> &'static str {
        match self {
            Scaler::Auto => "auto",
            Scaler::Dscaler => "dscaler",
            Scaler::Rex => "rex",
            Scaler::Rand => "rand",
            Scaler::Continue => "continue",
        }
    }

    pub fn scale(self, order: &ScaleRequest, seed: u64) -> Result<Dataset> {
        let random = &mut Random::new(seed, "scale");
        let mut data = match self {
            Scaler::Auto => auto::scale(order, random)?,
            Scaler::Dscaler => dscaler::scale(order, random)?,
            Scaler::Rex => rex::scale(order),
            Scaler::Rand => rand::scale(order, random)?,
            Scaler::Continue => {
                anyhow::bail!("the scaler `continue` makes no block of its own; name another")
            }
        };
        data.reindex();
        Ok(data)
    }
}
