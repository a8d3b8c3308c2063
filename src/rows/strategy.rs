//! How each column of a copy gets its values.

use serde::{Deserialize, Serialize};

use super::FreeNumbers;
use super::times::TimeHabits;
use crate::catalog::{Catalog, ColumnId};
use crate::model::{FieldId, LinkId, TableId};
use crate::rows::text::Style;

/// How a column's value follows from the source row that a row is modelled on, and from its copy index.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum ColumnStrategy {
    #[default]
    Copy,
    /// The key column of the parent on the first of these links that the row has.
    Link(Vec<(LinkId, ColumnId)>),
    /// Each copy of a row needs a value of its own; preflight replaces this by a strategy that gives one.
    /// Without the name of a constraint that demands it, it is only wished for.
    Vary(Option<String>),
    /// Whole numbers from the source's least on, in the order of the source's values.
    Dense,
    /// The source's rows keep their whole numbers, and further copies take these in turn.
    Append(FreeNumbers),
    /// The source's rows keep their whole numbers. A further copy gets a free one just above its template's, plus this
    /// for each microsecond that it is made later.
    Nearby {
        per_microsecond: f64,
    },
    /// In a row that is made later, a rare number gives way to one near it.
    NewNumbers,
    /// The value plus the copy index times this.
    Stride(i64),
    /// A hash of value and copy index, or with `ordered` their sum.
    Uuid {
        ordered: bool,
        /// Keeps the new values apart from those that an earlier run made, if the source is a copy itself.
        #[serde(default)]
        salt: u32,
    },
    Text(Style),
    /// An expression over `value` and `copy`.
    Sql(String),
    /// The row's position among those with the same parents.
    Renumber(Vec<LinkId>),
    Attribute(FieldId),
    /// What a finding computes.
    Derived,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Strategies {
    /// By table and column.
    pub columns: Vec<Vec<ColumnStrategy>>,
    /// Pairs of key columns that a check orders, and whose new values may come in either order.
    pub sorted: Vec<(TableId, ColumnId, ColumnId)>,
    /// The columns whose times move in a row that is made later.
    pub times: Vec<(TableId, ColumnId, TimeHabits)>,
}

impl Strategies {
    /// Under which every row has its template's values.
    pub fn unchanged(catalog: &Catalog) -> Strategies {
        let columns = catalog.tables.iter().map(|table| vec![ColumnStrategy::Copy; table.columns.len()]);
        Strategies { columns: columns.collect(), ..Strategies::default() }
    }

    pub fn time_habits(&self, table: TableId, column: ColumnId) -> Option<&TimeHabits> {
        self.times.iter().find(|moving| (moving.0, moving.1) == (table, column)).map(|moving| &moving.2)
    }

    /// The columns whose values a column takes: itself, or the keys at the end of its links.
    pub fn origins(
        &self,
        links: &[crate::catalog::Link],
        at: (TableId, ColumnId),
    ) -> Vec<(TableId, ColumnId)> {
        match &self.columns[at.0][at.1] {
            ColumnStrategy::Link(providers) => providers
                .iter()
                .flat_map(|&(link, key)| self.origins(links, (links[link].parent, key)))
                .collect(),
            _ => vec![at],
        }
    }
}
