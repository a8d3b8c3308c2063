//! Pieces of SQL that the checks of several conventions share.

use itertools::Itertools;

use super::routes::Route;
use crate::analysis::finding::{At, CopyTables};
use crate::catalog::{ColumnId, TreeCode};
use crate::model::{LinkId, TableId};
use crate::sql::{ident, literal};

impl dyn CopyTables + '_ {
    /// A column of the row `alias`.
    pub fn name(&self, alias: &str, (table, column): At) -> String {
        format!("{alias}.{}", ident(&self.catalog().tables[table].columns[column].name))
    }

    /// The condition under which a row has a parent, unless it would be true of all its ancestors.
    pub fn exact_join(&self, link: LinkId, child: &str, parent: &str) -> Option<String> {
        let link = &self.catalog().links[link];
        let is_exact = !matches!(link.tree, Some(TreeCode::NestedSet(_)));
        is_exact.then(|| self.catalog().join_sql(link, child, parent))
    }

    /// The columns that tell a link's parents apart.
    pub fn identity(&self, link: LinkId) -> Vec<ColumnId> {
        let link = &self.catalog().links[link];
        link.tree.map_or(link.keys.clone(), |code| code.columns())
    }

    /// Selects `output` from a table's rows `c`.
    pub fn over_table(&self, table: TableId, output: &str) -> String {
        format!("select {output} from {} c", self.joinable(table, output))
    }

    /// Selects `output` from the rows `c` that have a parent `p`.
    pub fn over_link(&self, link: LinkId, output: &str) -> Option<String> {
        let join = self.exact_join(link, "c", "p")?;
        let described = &self.catalog().links[link];
        let [children, parents] = [described.child, described.parent]
            .map(|table| self.joinable(table, &format!("{output} {join}")));
        Some(format!("select {output} from {children} c join {parents} p on {join}"))
    }

    /// The share of a link's parents `p` for which `broken`, an aggregate over their children `c`, is true. A parent
    /// without children has one whose columns are NULL.
    pub fn over_families(&self, link: LinkId, broken: &str) -> Option<String> {
        let described = &self.catalog().links[link];
        let groups =
            self.identity(link).into_iter().map(|key| self.name("p", (described.parent, key))).join(", ");
        let join = self.exact_join(link, "c", "p")?;
        let [parents, children] =
            [described.parent, described.child].map(|table| self.joinable(table, broken));
        Some(format!(
            "select avg(broken::int) from (select {broken} as broken from {parents} p left join {children} c on {join} \
             group by {groups}) t"
        ))
    }

    /// A subquery with some columns of the rows at a route's start, and as `"aspect 0"` and so on of those at its end.
    pub fn reach(&self, route: &Route, at_start: &[ColumnId], at_end: &[ColumnId]) -> Option<String> {
        let of_path = |path: &Vec<LinkId>| {
            let starts = at_start.iter().unique().map(|&column| self.name("t0", (route.from, column)));
            let last = format!("t{}", path.len());
            let end = |(n, &column)| format!("{} as \"aspect {n}\"", self.name(&last, (route.to, column)));
            let outputs = starts.chain(at_end.iter().enumerate().map(end)).join(", ");
            let mut joins = String::new();
            for (step, &link) in path.iter().enumerate() {
                let condition = self.exact_join(link, &format!("t{step}"), &format!("t{}", step + 1))?;
                let parents =
                    self.joinable(self.catalog().links[link].parent, &format!("{outputs} {condition}"));
                joins += &format!(" join {parents} t{} on {condition}", step + 1);
            }
            Some(format!(
                "select {outputs} from {} t0{joins}",
                self.joinable(route.from, &format!("{outputs} {joins}"))
            ))
        };
        let selects: Vec<String> = route.paths.iter().map(of_path).collect::<Option<_>>()?;
        Some(format!("({})", selects.join(" union all ")))
    }
}

/// The share of rows for which a condition is true, of those for which it is not NULL.
pub fn share(condition: &str) -> String {
    format!("avg(({condition})::int)")
}

/// The share of rows whose `columns` are those of an earlier row, of those that meet a condition.
pub fn repeated_share(columns: &str, condition: &str) -> String {
    format!(
        "1 - (count(distinct ({columns})) filter (where {condition}))::float8 / nullif(count(*) filter (where {condition}), 0)"
    )
}

/// SQL that is true where a column has one of some values.
pub fn is_among<'a>(column: &str, texts: impl IntoIterator<Item = &'a String>) -> String {
    format!("{column}::text in ({})", texts.into_iter().map(|text| literal(text)).join(", "))
}
