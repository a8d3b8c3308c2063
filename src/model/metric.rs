//! How a tool says what its feature is, apart from how it tweaks it.

use super::counting::{Counted, CountingPlan, Part};
use super::{Cell, Cells, Counts, Dataset, LinkId, Past, Schema, Sizes, Target};

/// A tool's feature as Aspect measures it: its part of a profile, its targets, its forecast and its SQL.
///
/// A feature has *instances*, such as one for each link. Methods name one by its position in
/// [`Metric::instances`]. Only that method and [`Metric::count`] are required.
pub trait Metric: Send + Sync {
    /// The name of each instance, as the profile, the config and the report show it.
    fn instances(&self, schema: &Schema) -> Vec<String>;

    /// The counts of each instance. This is the tool's part of a profile.
    fn count(&self, data: &Dataset) -> Vec<Counts>;

    /// Refuses a cell that a profile or the config names and the instance cannot have. The error says
    /// what to write instead.
    fn check_cell(&self, _instance: usize, _cell: &Cell) -> Result<(), String> {
        Ok(())
    }

    /// The target for a copy of other sizes. `base` has the counts of the source, of a profile or of a
    /// forecast, if that knows the instance. By default they grow with the number of all rows.
    fn target(&self, _instance: usize, base: Option<&Cells>, sizes: &Sizes) -> Option<Target> {
        let growth = sizes.total_growth();
        let cells = base?.iter().map(|(cell, count)| (cell.clone(), count * growth));
        Some(Target::new(cells.collect()))
    }

    /// Changes a target that no copy of these sizes could meet, and names the conditions that it broke.
    fn repair(&self, _instance: usize, _target: &mut Target, _sizes: &Sizes) -> Vec<&'static str> {
        Vec::new()
    }

    /// The counts of a later, larger database. By default each cell is fitted against the number of all rows.
    fn forecast(&self, _instance: usize, past: &Past) -> Cells {
        past.by_cell(|_| past.schema().growing_tables().collect())
    }

    /// How far counts are from a target; 0 is on target. By default it is the sum of the differences over
    /// the sum of the target.
    fn error(&self, target: &Target, counts: &Counts) -> f64 {
        target.share_missed(counts)
    }

    /// A query that counts an instance in the published copy, for the report. Each of its rows has a cell, as
    /// text such as `'1,0'`, and that cell's count. Without it, the report has only the tool's own count.
    fn sql(&self, _instance: usize, _tables: &dyn SqlTables) -> Option<String> {
        None
    }

    /// Adds the statements that count all instances. A built-in feature lets its instances share work.
    #[doc(hidden)]
    fn plan_counting(&self, tool: &str, plan: &mut CountingPlan) {
        for instance in 0..self.instances(plan.schema).len() {
            if let Some(query) = self.sql(instance, plan.tables) {
                plan.add(1).add_up(Part::new(tool, &[instance]), &query);
            }
        }
    }

    /// An instance's counts from what those statements gave.
    #[doc(hidden)]
    fn counted(&self, tool: &str, instance: usize, counted: &Counted) -> Option<Counts> {
        counted.0.get(&Part::new(tool, &[instance])).cloned()
    }

    /// Whether counting nothing is a value like any other. If not, such an instance has no entry in a
    /// profile and no target.
    #[doc(hidden)]
    fn keeps_zeros(&self) -> bool {
        true
    }

    /// What `factor` plain replicas of a dataset with these counts would measure.
    #[doc(hidden)]
    fn replicated(&self, _instance: usize, counts: &Counts, factor: f64, _schema: &Schema) -> Target {
        Target::scaled(counts, factor)
    }
}

/// The tables that [`Metric::sql`] measures, whatever their names and the types of their keys.
pub trait SqlTables {
    /// A subquery, in parentheses, over the rows of one table that have a parent on each of `links`. It has
    /// the [`SqlTables::columns`] of each link.
    fn linked_rows(&self, links: &[LinkId]) -> String;

    /// The columns that hold a link's key in the [`SqlTables::linked_rows`] called `alias`, with commas
    /// between. Put in parentheses, two links to one key can be compared with `=`.
    fn columns(&self, link: LinkId, alias: &str) -> String;
}
