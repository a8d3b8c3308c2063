//! Finds a nested set: two columns in which a row's numbers lie between those of its ancestors.

use itertools::Itertools;

use crate::analysis::names::is_left_end;
use crate::analysis::scan::Digest;
use crate::catalog::{ColumnId, NestedSet, Table};
use crate::model::{NO_VALUE, NULL, Row};

/// A nested set with what its numbers say.
pub struct Nesting {
    pub set: NestedSet,
    pub parents: Vec<Row>,
    /// How often numbers are skipped, as where a row was deleted and the rest not numbered anew.
    gaps: usize,
}

pub fn find(table: &Table, digest: &Digest) -> Option<Nesting> {
    // Every pair of these is tried, which a wide table's many constant columns must not be.
    let varies =
        |&column: &ColumnId| digest.dictionaries[column].as_ref().is_none_or(|known| known.len() > 1);
    let numbers = (0..table.columns.len())
        .filter(|&column| table.columns[column].wire_type.is_integer())
        .filter(varies);
    let encloses = |&(left, right): &(ColumnId, ColumnId)| {
        let mut pairs = digest.columns[left].iter().zip(&digest.columns[right]);
        pairs.all(|(&left, &right)| left != NO_VALUE && left < right && right.wrapping_sub(left) % 2 == 1)
    };
    let has_leaves_and_branches = |&(left, right): &(ColumnId, ColumnId)| {
        let widths = digest.columns[left]
            .iter()
            .zip(&digest.columns[right])
            .map(|(left, right)| right.wrapping_sub(*left));
        widths.minmax().into_option().is_some_and(|(least, most)| least == 1 && most > 1)
    };
    let pairs = numbers.clone().cartesian_product(numbers);
    pairs
        .filter(encloses)
        .filter(has_leaves_and_branches)
        .find_map(|ends| with_best_scope(table, digest, ends))
}

/// A column that splits the trees into scraps also passes for their scope, but leaves more roots.
fn with_best_scope(table: &Table, digest: &Digest, (left, right): (ColumnId, ColumnId)) -> Option<Nesting> {
    let first = digest.values(left).min()?;
    let roots = |nesting: &Nesting| nesting.parents.iter().filter(|&&parent| parent == NULL).count();
    let scopes = std::iter::once(None).chain((0..table.columns.len()).map(Some));
    let best = scopes
        .filter_map(|scope| read(digest, NestedSet { left, right, scope, first }))
        .filter(|nesting| roots(nesting) < nesting.parents.len())
        .take_while_inclusive(|nesting| nesting.gaps > 0)
        .min_by_key(|nesting| (roots(nesting), nesting.gaps))?;
    // Ranges of addresses or of positions in a text nest too, but their ends rarely follow each other.
    let is_dense = 4 * best.gaps <= best.parents.len();
    (is_dense || is_left_end(&table.columns[left].name)).then_some(best)
}

/// Nothing if a number is used twice in a scope, or two rows' ranges cross.
pub fn read(digest: &Digest, set: NestedSet) -> Option<Nesting> {
    let scope = |row: usize| set.scope.map_or(0, |scope| digest.columns[scope][row]);
    let ends =
        |row: usize| [set.left, set.right].map(|column| (scope(row), digest.columns[column][row], row));
    let ends = (0..digest.rows as usize).flat_map(ends).sorted_unstable().collect_vec();
    let neighbours = ends.iter().tuple_windows().filter(|(a, b)| a.0 == b.0);
    let steps = neighbours.map(|(a, b)| b.1.abs_diff(a.1));
    if steps.clone().any(|step| step == 0) {
        return None;
    }
    let late_starts = ends.iter().dedup_by(|a, b| a.0 == b.0).filter(|end| end.1 != set.first).count();
    let gaps = late_starts + steps.filter(|&step| step > 1).count();

    let mut parents = vec![NULL; digest.rows as usize];
    let mut open: Vec<usize> = Vec::new();
    for (_, number, row) in ends {
        if number == digest.columns[set.left][row] {
            parents[row] = open.last().map_or(NULL, |&parent| parent as Row);
            open.push(row);
            continue;
        }
        let innermost = open.pop();
        if innermost != Some(row) {
            return None;
        }
    }
    Some(Nesting { set, parents, gaps })
}
