//! Who takes over from each older parent when the window is replayed.
//!
//! A parent's children in the window followed from where it stood when the window began: how old it was, and how
//! busy. In the next period they go to the row that stands there now. So the busiest user stays the busiest if the
//! history shows that, and newcomers rise as fast as they did.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::Continuation;
use crate::model::{LinkId, NULL, Row, RuleKind, Source, TableId};
use crate::spool::wire::combine;

/// What a row is ranked by at some time.
#[derive(Clone, Copy)]
struct Standing {
    row: Row,
    activity: f32,
    born: i64,
}

impl Continuation {
    /// For each row that is older than the window, the row that takes its place a period later.
    pub(super) fn successors(&self, table: TableId) -> Vec<Row> {
        let mut successors = (0..self.source.rows[table]).collect_vec();
        if is_tenant(&self.source, table) {
            return successors;
        }
        let classes = classes(&self.source, table);
        let then = self.standings(table, &classes, self.periods.start(table));
        let now = self.standings(table, &classes, self.periods.last);
        for (class, old) in &then {
            let Some(new) = now.get(class) else { continue };
            let stretch = (new.len() as f64 / old.len() as f64).powf(super::knob("ST", 0.0));
            for (rank, standing) in old.iter().enumerate() {
                let rank = (rank as f64 * stretch) as usize;
                if (crate::spool::wire::hash(&standing.row.to_le_bytes()) as u64 % 1000) as f64
                    >= 1000.0 * super::knob("S", 0.0)
                {
                    successors[standing.row as usize] = new[rank % new.len()].row;
                }
            }
        }
        successors
    }

    /// The rows that exist at `time`, by class and by whether they are new, the busiest first.
    fn standings(&self, table: TableId, classes: &[i64], time: i64) -> FxHashMap<(i64, i64), Vec<Standing>> {
        let activity = self.activity(table, time);
        let ages = super::knob("AG", 1.0) as i64;
        let mut standings = FxHashMap::<_, Vec<_>>::default();
        for (row, &born) in self.timeline.times[table].iter().enumerate().filter(|row| *row.1 <= time) {
            let is_new = (time.saturating_sub(born) / self.periods.length).min(ages);
            let standing = Standing { row: row as Row, activity: activity[row], born };
            standings.entry((classes[row], is_new)).or_default().push(standing);
        }
        for rows in standings.values_mut() {
            rows.sort_by(|a, b| b.activity.total_cmp(&a.activity).then(b.born.cmp(&a.born)));
        }
        standings
    }

    /// Each row's children up to `time`, of which the older count less.
    fn activity(&self, table: TableId, time: i64) -> Vec<f32> {
        let mut activity = vec![0.0; self.source.rows[table] as usize];
        let decay = super::knob("DE", 1.0) as f32;
        for link in self.source.schema.links_into(table) {
            let children = &self.timeline.times[self.source.schema.links[link].child];
            for (&parent, &born) in self.source.fields[link].iter().zip(children) {
                if parent != NULL && born <= time {
                    let age = time.saturating_sub(born) as f32 / self.periods.length as f32;
                    activity[parent as usize] += (-age * decay).exp();
                }
            }
        }
        activity
    }
}

/// Whether some row has two parents that must belong to one row of this table. Its rows then stay themselves, since
/// all that belongs to one would have to give way together.
fn is_tenant(source: &Source, table: TableId) -> bool {
    let long_paths = source.rules.iter().flat_map(|rule| match &rule.kind {
        RuleKind::SameRow { left, right } if !left.is_empty() && !right.is_empty() => vec![left, right],
        _ => Vec::new(),
    });
    let links = &source.schema.links;
    let first_links = long_paths.filter(|path| path.len() > 1 && links[path[path.len() - 1]].parent == table);
    !first_links.map(|path| path[0]).unique().map(|link| links[link].child).all_unique()
}

/// Rows of one class look alike to every rule, so that one can stand in for another.
fn classes(source: &Source, table: TableId) -> Vec<i64> {
    let links = &source.schema.links;
    let mut classes = vec![0; source.rows[table] as usize];
    let mut divide = |of_row: &dyn Fn(usize) -> i64| {
        for (row, class) in classes.iter_mut().enumerate() {
            *class = combine(*class, of_row(row) | 1);
        }
    };
    let follow = |rest: &[LinkId], row: usize| {
        rest.iter().try_fold(row, |row, &link| {
            Some(source.fields[link][row]).filter(|&parent| parent != NULL).map(|parent| parent as usize)
        })
    };
    let passes = |path: &[LinkId]| path.iter().position(|&link| links[link].parent == table).map(|at| at + 1);
    for rule in &source.rules {
        match &rule.kind {
            RuleKind::MayBeParent { link, allowed } if links[*link].parent == table => {
                divide(&|row| 2 * i64::from(allowed[row]));
            }
            RuleKind::SameValue { left, right, left_values, right_values } => {
                for (path, values) in [(left, left_values), (right, right_values)] {
                    let Some(at) = passes(path) else { continue };
                    let value = |row| follow(&path[at..], row).map_or(0, |end| values[end].wrapping_mul(2));
                    divide(&value);
                }
            }
            RuleKind::SameRow { left, right } => {
                for path in [left, right] {
                    let Some(at) = passes(path).filter(|&at| at < path.len()) else { continue };
                    let end = links[path[path.len() - 1]].parent;
                    if source.schema.tables[end].lookup || is_tenant(source, end) {
                        divide(&|row| follow(&path[at..], row).map_or(-2, |end| 2 * end as i64));
                    }
                }
            }
            _ => {}
        }
    }
    classes
}
