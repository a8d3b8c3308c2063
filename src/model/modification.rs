//! The paper's three operations, and what a dataset would be after them.

use smallvec::SmallVec;

use super::{Dataset, EMPTY, FieldId, NULL, Row};

/// Operations that are validated and applied together, or not at all.
///
/// A deleted entry is empty until a value is inserted into it, which the same modification must do.
/// Rows are never added or removed, so tools leave the sizes as the scaler set them.
#[derive(Clone, Debug, Default)]
pub struct Modification {
    operations: SmallVec<[(Operation, FieldId, Row, u32); 4]>,
    /// Whether it is a step on a longer way, and worth making even if no error falls yet.
    pub(crate) is_step: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Operation {
    Delete,
    Insert,
    Replace,
}

/// One entry that a modification changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Edit {
    /// The link or attribute.
    pub field: FieldId,
    /// The row of the table that holds the field.
    pub row: Row,
    /// What it holds now.
    pub old: u32,
    /// What it would hold.
    pub new: u32,
}

pub type Edits = SmallVec<[Edit; 4]>;

impl Modification {
    /// Empties an entry.
    pub fn delete(&mut self, field: FieldId, row: Row) -> &mut Self {
        self.operations.push((Operation::Delete, field, row, EMPTY));
        self
    }

    /// Fills an entry that was emptied.
    pub fn insert(&mut self, field: FieldId, row: Row, value: u32) -> &mut Self {
        self.operations.push((Operation::Insert, field, row, value));
        self
    }

    /// Overwrites an entry that is not empty.
    pub fn replace(&mut self, field: FieldId, row: Row, value: u32) -> &mut Self {
        self.operations.push((Operation::Replace, field, row, value));
        self
    }

    pub(crate) fn step(is_step: bool) -> Modification {
        Modification { is_step, ..Modification::default() }
    }

    pub(crate) fn of(field: FieldId, row: Row, value: u32) -> Modification {
        let mut modification = Modification::default();
        modification.replace(field, row, value);
        modification
    }

    /// The entries that end up different, or the invariant that an operation breaks.
    pub(crate) fn edits(&self, data: &Dataset) -> Result<Edits, String> {
        let schema = data.schema();
        let mut edits = Edits::new();
        for &(operation, field, row, value) in &self.operations {
            if field >= schema.field_count() {
                return Err(format!("it named field {field}, which does not exist"));
            }
            let fault = |what: &str| Err(format!("it {what} (row {row} of {})", schema.field_name(field)));
            let Some(&old) = data.column(field).get(row as usize) else {
                return fault("named a row that does not exist");
            };
            let known = edits.iter().position(|edit| edit.row == row && edit.field == field);
            let is_empty = known.is_some_and(|at| edits[at].new == EMPTY);
            match operation {
                Operation::Insert if !is_empty => return fault("inserted into an entry that is not empty"),
                Operation::Delete | Operation::Replace if is_empty => return fault("changed an empty entry"),
                Operation::Delete => {}
                _ if value != NULL && value >= data.values(field) => return fault("pointed at nothing"),
                _ if (value == NULL) != (old == NULL) && !schema.is_optional(field) => {
                    return fault("set or cleared NULL in a field that is not optional");
                }
                _ => {}
            }
            match known {
                Some(at) => edits[at].new = value,
                None => edits.push(Edit { field, row, old, new: value }),
            }
        }
        if let Some(edit) = edits.iter().find(|edit| edit.new == EMPTY) {
            return Err(format!("it left row {} of {} empty", edit.row, schema.field_name(edit.field)));
        }
        edits.retain(|edit| edit.old != edit.new);
        Ok(edits)
    }
}

/// A modification seen against the dataset that it has not yet been applied to.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Change<'a> {
    /// The dataset before the modification.
    pub data: &'a Dataset,
    /// The entries that change, each once.
    pub edits: &'a [Edit],
}

impl<'a> Change<'a> {
    /// What a row would hold in a field.
    #[inline]
    pub fn after(&self, field: FieldId, row: Row) -> u32 {
        let edit = self.edits.iter().find(|edit| edit.row == row && edit.field == field);
        edit.map_or_else(|| self.data.get(field, row), |edit| edit.new)
    }

    #[inline]
    pub(crate) fn on(&self, field: FieldId) -> impl Iterator<Item = &'a Edit> + use<'a> {
        self.edits.iter().filter(move |edit| edit.field == field)
    }

    /// The rows that change in any of `fields`, which are of one table.
    #[inline]
    pub(crate) fn rows(&self, fields: &[FieldId]) -> SmallVec<[Row; 8]> {
        let mut rows = SmallVec::new();
        for edit in self.edits {
            if fields.contains(&edit.field) && !rows.contains(&edit.row) {
                rows.push(edit.row);
            }
        }
        rows
    }

    /// The same dataset with nothing changed.
    #[inline]
    pub(crate) fn undone(&self) -> Change<'a> {
        Change { data: self.data, edits: &[] }
    }
}
