//! The rows that a smaller copy must keep.

use super::{Dataset, Edit, NULL, Row, Source, TableId};

impl Source {
    /// Pins some rows, and all the parents that they need.
    pub fn pin(&mut self, rows: &[(TableId, Row)]) {
        let mut open = rows.to_vec();
        while let Some((table, row)) = open.pop() {
            if self.pinned.insert((table, row)) {
                let links = self.schema.links_from(table);
                let parents =
                    links.map(|link| (self.schema.links[link].parent, self.fields[link][row as usize]));
                open.extend(parents.filter(|&(_, parent)| parent != NULL));
            }
        }
    }

    pub fn pinned_in(&self, table: TableId) -> impl Iterator<Item = Row> {
        self.pinned.range((table, 0)..(table + 1, 0)).map(|&(_, row)| row)
    }
}

impl Dataset {
    /// Whether an edit would change a pinned row. Its further copies are free.
    #[inline]
    pub(crate) fn changes_pinned(&self, edit: &Edit) -> bool {
        if self.source.pinned.is_empty() {
            return false;
        }
        let table = self.schema().field_table(edit.field);
        self.copy_index(table, edit.row) == 0
            && self.source.pinned.contains(&(table, self.template(table, edit.row) as Row))
    }
}
