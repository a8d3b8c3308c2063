//! Which rows a copy has, and their links, whichever scaler made them.

use std::ops::Range;

use anyhow::Result;
use itertools::Either;

use crate::history::replay::Continuation;
use crate::model::{CopyRow, FieldId, Layout, LinkId, NULL, Row, Source, TableId, firsts};
use crate::spool::paged::PagedList;

pub enum CopyRows {
    Scaled(Scaled),
    Continued(Box<Continuation>),
}

/// Plain replicas and a tweaked block.
pub struct Scaled {
    pub layout: Layout,
    /// By table.
    replicas: Vec<u32>,
    firsts: Vec<Vec<Row>>,
}

/// How far a copy goes beyond its source. Each list is by table.
#[derive(Clone, Debug, Default)]
pub struct Extent {
    pub rows: Vec<u64>,
    /// The rows of a copy index above 0.
    pub new_rows: Vec<u64>,
    pub last_copy_index: Vec<u32>,
    /// The time in which new rows are made, if they get new times.
    pub new_times: Option<Range<i64>>,
    pub continues: bool,
}

impl Extent {
    pub fn of_layout(source: &Source, layout: &Layout) -> Extent {
        let mut extent = Extent { new_times: layout.future.map(|f| f.last..f.until), ..Extent::default() };
        for (table, templates) in layout.templates.iter().enumerate() {
            let replicas = if source.schema.tables[table].lookup { 0 } else { layout.replicas };
            let copies = templates.chunk_by(|a, b| a == b).map(|copies| copies.len() as u32);
            let rows = u64::from(replicas) * u64::from(source.rows[table]) + templates.len() as u64;
            let kept = if replicas > 0 { source.rows[table].into() } else { copies.clone().count() as u64 };
            extent.rows.push(rows);
            extent.new_rows.push(rows - kept);
            extent.last_copy_index.push(copies.max().map_or(0, |copies| replicas + copies - 1));
        }
        extent
    }

    pub fn of_continuation(data: &Continuation) -> Extent {
        let tables = 0..data.source.rows.len();
        Extent {
            rows: tables.clone().map(|table| data.rows(table)).collect(),
            new_rows: tables.clone().map(|table| data.new_rows(table)).collect(),
            last_copy_index: tables.map(|table| data.last_copy_index(table)).collect(),
            new_times: Some(data.periods.last..data.periods.until),
            continues: true,
        }
    }
}

impl Scaled {
    pub fn replicas(&self, table: TableId) -> u32 {
        self.replicas[table]
    }

    pub fn copy_indexes(&self, table: TableId, template: Row) -> Range<u32> {
        let firsts = &self.firsts[table];
        0..self.replicas[table] + firsts[template as usize + 1] - firsts[template as usize]
    }

    /// The row's number in the block, unless it is of a plain replica.
    #[inline]
    fn block_row(&self, table: TableId, row: CopyRow) -> Option<Row> {
        Some(self.firsts[table][row.template as usize] + row.copy_index.checked_sub(self.replicas[table])?)
    }

    #[inline]
    fn copy_row(&self, table: TableId, block_row: Row) -> CopyRow {
        let template = self.layout.templates[table][block_row as usize];
        let copy_index = self.replicas[table] + block_row - self.firsts[table][template as usize];
        CopyRow { template, copy_index }
    }

    #[inline]
    fn parent(&self, source: &Source, field: FieldId, row: CopyRow) -> Option<CopyRow> {
        let block_row = self.block_row(source.schema.field_table(field), row);
        let value = match block_row {
            Some(block_row) => self.layout.fields[field][block_row as usize],
            None => source.fields[field][row.template as usize],
        };
        match (source.schema.links.get(field), block_row) {
            _ if value == NULL => None,
            (None, _) => Some(CopyRow { template: value, copy_index: 0 }),
            (Some(link), Some(_)) => Some(self.copy_row(link.parent, value)),
            (Some(link), None) => {
                Some(CopyRow { template: value, copy_index: row.copy_index.min(self.replicas[link.parent]) })
            }
        }
    }
}

impl CopyRows {
    pub fn scaled(source: &Source, layout: Layout) -> CopyRows {
        let replicas =
            source.schema.tables.iter().map(|table| if table.lookup { 0 } else { layout.replicas });
        let firsts = layout.templates.iter().zip(&source.rows).map(|(templates, &n)| firsts(templates, n));
        CopyRows::Scaled(Scaled { replicas: replicas.collect(), firsts: firsts.collect(), layout })
    }

    pub fn count(&self, source: &Source, table: TableId) -> u64 {
        match self {
            CopyRows::Scaled(scaled) => {
                let in_replicas = u64::from(scaled.replicas[table]) * u64::from(source.rows[table]);
                in_replicas + scaled.layout.templates[table].len() as u64
            }
            CopyRows::Continued(data) => data.rows(table),
        }
    }

    /// A row's parent on a link. For an attribute, `template` is the number of its value.
    #[inline]
    pub fn parent(&self, source: &Source, field: FieldId, row: CopyRow) -> Option<CopyRow> {
        match self {
            CopyRows::Scaled(scaled) => scaled.parent(source, field, row),
            CopyRows::Continued(data) => data.parent(field, row),
        }
    }

    /// Numbers the rows whose links or children may differ from their template's: all but those of plain replicas.
    #[inline]
    pub fn slot(&self, table: TableId, row: CopyRow) -> Option<u64> {
        match self {
            CopyRows::Scaled(scaled) => scaled.block_row(table, row).map(u64::from),
            CopyRows::Continued(data) => Some(match data.new_number(table, row) {
                Some(number) => u64::from(data.source.rows[table]) + number,
                None => row.template.into(),
            }),
        }
    }

    /// The rows that have a [`CopyRows::slot`], in its order.
    pub fn slots(&self, table: TableId) -> impl Iterator<Item = CopyRow> + '_ {
        match self {
            CopyRows::Scaled(scaled) => {
                let rows = 0..scaled.layout.templates[table].len() as Row;
                Either::Left(rows.map(move |row| scaled.copy_row(table, row)))
            }
            CopyRows::Continued(data) => {
                let old = (0..data.source.rows[table]).map(|template| CopyRow { template, copy_index: 0 });
                Either::Right(old.chain(data.each_new_row(table)))
            }
        }
    }

    /// Whether some row has no parent on a link.
    pub fn has_nulls(&self, source: &Source, link: LinkId) -> bool {
        self.slots(source.schema.links[link].child).any(|row| self.parent(source, link, row).is_none())
    }

    /// Whether some row's parent is no copy of its template's.
    pub fn has_moved(&self, source: &Source, link: LinkId) -> bool {
        let parent = |row| self.parent(source, link, row).map_or(NULL, |parent| parent.template);
        self.slots(source.schema.links[link].child)
            .any(|row| parent(row) != source.fields[link][row.template as usize])
    }

    /// An empty list for a number of each slot.
    pub fn list(&self) -> PagedList {
        match self {
            CopyRows::Scaled(_) => PagedList::in_memory(),
            CopyRows::Continued(_) => PagedList::scattered(),
        }
    }

    /// Fails if links were read from a temporary file that failed.
    pub fn check(&self) -> Result<()> {
        match self {
            CopyRows::Scaled(_) => Ok(()),
            CopyRows::Continued(data) => data.check(),
        }
    }
}
