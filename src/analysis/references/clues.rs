//! What the rows say about a candidate's parent, beyond that its values are keys there.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::candidate::Candidate;
use super::guess::{Clue, Weigher};
use super::keys::{Fit, MANY};
use crate::analysis::scan::Digest;
use crate::catalog::{ColumnId, Table};
use crate::model::{DAY, NO_VALUE, Row};

/// So many pairs of a row and its parent are compared.
const PAIRS: usize = 60;
/// Rows that are at most this far apart were made by one action.
const MOMENT: i64 = 2_000_000;

/// A longer way up is taken for a cycle.
const DEEPEST: usize = 100;

/// One reading of a candidate: that its values are keys of this table.
pub struct Reading<'a> {
    pub weigher: &'a Weigher<'a>,
    pub candidate: &'a Candidate,
    pub fit: &'a Fit<'a>,
}

/// What the values say by themselves. Small whole numbers are keys of every table, so that alone is nothing.
pub fn of_values(candidate: &Candidate, fit: &Fit) -> Vec<Clue> {
    let mut clues = Vec::new();
    if !fit.is_full() {
        clues.push(Clue::new(-0.5, "some of its values are of deleted rows"));
    }
    if fit.keys.are_uuids || candidate.are_tokens && !fit.keys.are_numbers {
        clues.push(Clue::new(10.0, "its values are too long to be keys by chance"));
    } else if !fit.keys.are_numbers {
        let weight = 0.5 * fit.hits.len().min(MANY) as f64;
        clues.extend(fit.is_full().then(|| Clue::new(weight, "its texts are keys")));
    } else {
        let gaps = (fit.surprise() / 4.0).min(10.0);
        clues.extend((gaps >= 0.25).then(|| Clue::new(gaps, "its values avoid the gaps between the keys")));
        let span = match fit.hits.len() {
            MANY.. => 1.5,
            3.. if candidate.is_marked() => 1.0,
            _ => 0.0,
        };
        clues.extend((fit.reach() >= 0.9 && span > 0.0).then(|| Clue::new(span, "its values span the keys")));
    }
    clues
}

impl Reading<'_> {
    pub fn clues(&self) -> impl Iterator<Item = Clue> {
        let clues =
            [self.kind(), self.twin(), self.counter(), self.shared_column(), self.births(), self.tree()];
        clues.into_iter().flatten()
    }

    fn child(&self) -> (&Table, &Digest) {
        (&self.weigher.catalog.tables[self.candidate.table], &self.weigher.scan[self.candidate.table])
    }

    fn parent(&self) -> (&Table, &Digest) {
        (&self.weigher.catalog.tables[self.fit.keys.table], &self.weigher.scan[self.fit.keys.table])
    }

    /// Whether the fit has every value, and every key of the source.
    fn is_complete(&self) -> bool {
        self.candidate.values_for(self.fit.keys).is_complete && !self.fit.keys.are_sampled()
    }

    /// Each row with the row that it would point at, unless that is itself.
    fn pairs(&self) -> impl Iterator<Item = (usize, usize)> + Clone {
        let is_self_link = self.fit.keys.table == self.candidate.table;
        let values = self.candidate.values_for(self.fit.keys).by_row.iter();
        let pairs = values.filter_map(|&(row, value)| Some((row, self.fit.keys.row(value)? as usize)));
        pairs.filter(move |(row, parent)| !is_self_link || row != parent)
    }

    /// The first child of each of some parents.
    fn first_children(&self) -> Vec<(usize, usize)> {
        let firsts = self.pairs().unique_by(|pair| pair.1).collect_vec();
        firsts.iter().step_by((firsts.len() / PAIRS) | 1).copied().collect()
    }

    fn named_rows(&self) -> impl Iterator<Item = Row> + Clone {
        self.fit.hits.iter().filter_map(|&hit| self.fit.keys.row(hit))
    }

    /// The values name the rows of one kind, as those of `org_id` name the users that are organisations.
    fn kind(&self) -> Option<Clue> {
        let (_, parents) = self.parent();
        let all_have = |column: ColumnId, digest: i64| {
            self.named_rows().all(|row| parents.columns[column][row as usize] == digest)
        };
        let mut called = self.weigher.names.kinds(self.candidate).iter();
        if called.any(|kind| kind.table == self.fit.keys.table && all_have(kind.column, kind.digest)) {
            return Some(Clue::new(6.0, "it is called after the type of the rows that it names"));
        }
        let first = self.named_rows().next()? as usize;
        let is_exactly = |column: ColumnId| {
            let (values, digest) = (&parents.columns[column], parents.columns[column][first]);
            parents.dictionaries[column].is_some()
                && all_have(column, digest)
                && values.iter().filter(|&&value| value == digest).count() == self.fit.hits.len()
        };
        let is_kind =
            self.is_complete() && self.fit.hits.len() >= 3 && (0..parents.columns.len()).any(is_exactly);
        // One edge is where both happen to end, as the numbers 1 to 5 and the first five rows do.
        let edges = is_kind.then(|| self.fit.edges()).filter(|&edges| edges > 1)?;
        Some(Clue::new(edges.min(6) as f64, "it names exactly the rows of one kind"))
    }

    /// Another link names the same rows, and leaves out the same.
    fn twin(&self) -> Option<Clue> {
        let Weigher { catalog, scan, .. } = self.weigher;
        if !self.is_complete() || self.fit.hits.len() < 3 {
            return None;
        }
        let is_twin = |link: &&crate::catalog::Link| {
            let &[column] = &link.columns[..] else { return false };
            let named =
                || scan[link.child].values(column).filter(|&value| self.fit.keys.row(value).is_some());
            link.parent == self.fit.keys.table
                && link.when.is_none()
                && named().all(|value| self.fit.hits.binary_search(&value).is_ok())
                && named().unique().count() == self.fit.hits.len()
        };
        let twins = catalog.links.iter().filter(is_twin).collect_vec();
        // `issue_index` is about issues, and so about what they point at.
        let own = &self.child().0.name;
        let is_kin =
            twins.iter().any(|twin| crate::analysis::names::mentions(own, &catalog.tables[twin.child].name));
        let edges = (!twins.is_empty()).then(|| self.fit.edges())?;
        let weight = 0.5 * edges.min(8) as f64 + if is_kin { 2.0 } else { 0.0 };
        (weight >= 1.0).then(|| Clue::new(weight, "another link names the same rows"))
    }

    /// A column of the parent holds the number of rows that name it.
    fn counter(&self) -> Option<Clue> {
        let (table, parents) = self.parent();
        let mut degrees = vec![0; Some(parents.rows as usize).filter(|_| self.is_complete())?];
        self.pairs().for_each(|(_, parent)| degrees[parent] += 1);
        let changes = degrees.iter().dedup().count() - 1;
        let counts = |column: ColumnId| {
            let pairs = parents.columns[column].iter().zip(&degrees);
            let mut wrong = pairs.filter(|&(&stored, &degree)| stored.max(0) != degree);
            table.columns[column].wire_type.is_integer() && wrong.nth(changes / 10).is_none()
        };
        (changes >= 4 && (0..table.columns.len()).any(counts))
            .then(|| Clue::new(changes.min(8) as f64, "a column of the parent counts these rows"))
    }

    /// A column of the row agrees with one of its parent's, and not with that of the parent's neighbour.
    fn shared_column(&self) -> Option<Clue> {
        let ((own, rows), (other, parents)) = (self.child(), self.parent());
        let pairs = self.first_children();
        // Two tables that were filled side by side have the same keys by chance.
        let own_columns =
            (0..own.columns.len()).filter(|&at| at != self.candidate.column && !own.is_key(&[at]));
        let other_columns = (0..other.columns.len()).filter(|&at| at != self.fit.keys.column);
        let telling_pairs = |(column, original): (ColumnId, ColumnId)| {
            let (values, originals) = (&rows.columns[column], &parents.columns[original]);
            let known = pairs
                .iter()
                .filter(|&&(row, parent)| values[row] != NO_VALUE && originals[parent] != NO_VALUE);
            let mut differing = known.clone().filter(|&&(row, parent)| values[row] != originals[parent]);
            if differing.nth(pairs.len() / 20).is_some() {
                return 0;
            }
            let is_telling = |&&(row, parent): &&(usize, usize)| {
                let next = originals[(parent + 1) % originals.len()];
                values[row] == originals[parent] && ![values[row], NO_VALUE].contains(&next)
            };
            known.filter(is_telling).count()
        };
        let is_alike = |&(column, original): &(ColumnId, ColumnId)| {
            own.columns[column].wire_type == other.columns[original].wire_type
        };
        let best = own_columns.cartesian_product(other_columns).filter(is_alike).map(telling_pairs).max()?;
        (best >= 5)
            .then(|| Clue::new((0.4 * best as f64).min(5.0), "a column of the row agrees with the parent's"))
    }

    /// The rows of one table form trees, in which few rows are roots.
    fn tree(&self) -> Option<Clue> {
        let is_self_link = self.fit.keys.table == self.candidate.table && self.candidate.is_column();
        let parents: FxHashMap<usize, usize> = is_self_link.then(|| self.pairs())?.collect();
        let reaches_root = |&row: &usize| {
            let mut ancestors = std::iter::successors(Some(row), |row| parents.get(row).copied());
            ancestors.nth(DEEPEST).is_none()
        };
        // Numbers that are the keys of some first rows by chance would point those at each other too.
        let has_levels = parents.values().any(|parent| parents.contains_key(parent));
        (has_levels && parents.keys().all(reaches_root)).then(|| Clue::new(1.5, "its rows form a tree"))
    }

    /// Rows are made with their parents, or after them.
    fn births(&self) -> Option<Clue> {
        let times = &self.weigher.time_columns;
        let own = &self.child().1.columns[times[self.candidate.table]?];
        let other = &self.parent().1.columns[times[self.fit.keys.table]?];
        let pairs = self.first_children().into_iter().map(|(row, parent)| (own[row], other[parent]));
        let pairs =
            pairs.filter(|pair| pair.0 != NO_VALUE && pair.1 != NO_VALUE).unique_by(|pair| pair.1 / DAY);
        let delays = pairs.map(|(own, other)| own.saturating_sub(other)).collect_vec();
        let is_usual =
            |test: fn(i64) -> bool| 2 * delays.iter().filter(|&&delay| test(delay)).count() > delays.len();
        if delays.len() < 5 {
            None
        } else if is_usual(|delay| (-MOMENT..MOMENT).contains(&delay)) {
            Some(Clue::new(2.0, "the first row is made with its parent"))
        } else {
            is_usual(|delay| delay < -DAY).then(|| Clue::new(-1.0, "many rows are older than their parents"))
        }
    }
}
