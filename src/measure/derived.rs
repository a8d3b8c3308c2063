//! SQL for the share of rows in which a derived column differs from its formula.

use itertools::Itertools;

use super::Tables;
use crate::analysis::derived::{
    ChosenChild, CountedRows, Derived, Filter, Formula, Pick, Route, TreePart, Wanted,
};
use crate::catalog::{ColumnId, TreeCode};
use crate::model::{LinkId, TableId};
use crate::sql::{ident, literal};

/// Nothing where the rows that it compares cannot be joined.
pub fn statement(tables: Tables, derived: &Derived) -> Option<String> {
    let writer = Writer { tables, table: derived.table, column: derived.column };
    let own = writer.name("c", derived.table, derived.column);
    match &derived.formula {
        &Formula::Repeat { link, column } => {
            let original = writer.name("p", tables.catalog.links[link].parent, column);
            writer.over_link(link, &format!("case when {own} is not null then to_jsonb({own}) is distinct from to_jsonb({original}) end"))
        }
        Formula::Product(factors) => {
            let broken = differs(&own, &writer.product("c", derived.table, factors));
            Some(format!("select avg(({broken})::int) from {} c", tables.relation(derived.table)))
        }
        Formula::Sum { link, factors, plus } => {
            let sum = format!("sum({})", writer.product("c", tables.catalog.links[*link].child, factors));
            total(tables, *link, derived.column, &sum, *plus)
        }
        Formula::Count(counted) => Some(writer.count(counted)),
        Formula::Child(chosen) => Some(writer.child(chosen)),
        Formula::Member { path, route, column } => {
            let members =
                tables.catalog.tables[derived.table].columns[derived.column].embedded_sql("r", path);
            let pairs = writer.reach(route, &[derived.column], &[*column]);
            Some(format!(
                "select avg((member is distinct from original::text)::int) \
                 from (select {members} as member, \"aspect 0\" as original from {pairs} r) t where member is not null"
            ))
        }
        Formula::Tree { link, part } => writer.tree(*link, part),
    }
}

/// The share of a link's parents whose `column` is not an aggregate over their children `c`.
pub fn total(
    tables: Tables,
    link: LinkId,
    column: ColumnId,
    aggregate: &str,
    plus: Option<ColumnId>,
) -> Option<String> {
    let described = &tables.catalog.links[link];
    let writer = Writer { tables, table: described.parent, column };
    let name = |column: ColumnId| writer.name("p", described.parent, column);
    let extra = plus.map_or("0".into(), |plus| format!("coalesce({}, 0)", name(plus)));
    let broken = differs(&name(column), &format!("(coalesce({aggregate}, 0) + {extra})"));
    let groups = itertools::chain!(identity(tables, link), [column], plus).unique().map(name).join(", ");
    let join = exact_join(tables, link, "c", "p")?;
    let named = format!("{broken} {join} {groups}");
    Some(format!(
        "select avg(broken::int) from (select {broken} as broken from {} p left join {} c on {join} group by {groups}) t",
        tables.joinable(described.parent, &named),
        tables.joinable(described.child, &named),
    ))
}

/// The condition under which a row has a parent, unless it would be true of all its ancestors.
pub fn exact_join(tables: Tables, link: LinkId, child: &str, parent: &str) -> Option<String> {
    let link = &tables.catalog.links[link];
    (!matches!(link.tree, Some(TreeCode::NestedSet(_)))).then(|| tables.catalog.join_sql(link, child, parent))
}

/// The columns that tell a link's parents apart.
pub fn identity(tables: Tables, link: LinkId) -> Vec<ColumnId> {
    let link = &tables.catalog.links[link];
    link.tree.map_or(link.keys.clone(), |code| code.columns())
}

/// SQL that is true where a stored number is not another, as far as its places go.
fn differs(stored: &str, computed: &str) -> String {
    let stored = format!("coalesce({stored}, 0)::numeric");
    format!(
        "abs({stored} - {computed}::numeric) > 0.5001 / 10 ^ least(scale({stored}), 6) + 1e-9 * abs({stored})"
    )
}

fn repeated_share(columns: &str) -> String {
    format!("1 - count(distinct ({columns}))::float8 / nullif(count(*), 0)")
}

struct Writer<'a> {
    tables: Tables<'a>,
    table: TableId,
    column: ColumnId,
}

impl Writer<'_> {
    fn name(&self, alias: &str, table: TableId, column: ColumnId) -> String {
        format!("{alias}.{}", ident(&self.tables.catalog.tables[table].columns[column].name))
    }

    fn product(&self, alias: &str, table: TableId, factors: &[ColumnId]) -> String {
        let factor =
            |&column: &ColumnId| format!("coalesce({}, 0)::numeric", self.name(alias, table, column));
        format!("({})", factors.iter().map(factor).join(" * "))
    }

    /// The share of the rows `c` with a parent `p` for which `broken` is true.
    fn over_link(&self, link: LinkId, broken: &str) -> Option<String> {
        self.select_over_link(link, &format!("avg(({broken})::int)"))
    }

    fn select_over_link(&self, link: LinkId, output: &str) -> Option<String> {
        let join = exact_join(self.tables, link, "c", "p")?;
        let described = &self.tables.catalog.links[link];
        let [children, parents] = [described.child, described.parent]
            .map(|table| self.tables.joinable(table, &format!("{output} {join}")));
        Some(format!("select {output} from {children} c join {parents} p on {join}"))
    }

    /// A subquery with some columns of the rows at a route's start, and as `"aspect 0"` and so on of those at its end.
    fn reach(&self, route: &Route, at_start: &[ColumnId], at_end: &[ColumnId]) -> String {
        let catalog = self.tables.catalog;
        let of_path = |path: &Vec<LinkId>| {
            let starts = at_start.iter().unique().map(|&column| self.name("t0", route.from, column));
            let end = |(n, &column)| {
                format!("{} as \"aspect {n}\"", self.name(&format!("t{}", path.len()), route.to, column))
            };
            let outputs = starts.chain(at_end.iter().enumerate().map(end)).join(", ");
            let join = |(step, &link): (usize, &LinkId)| {
                let link = &catalog.links[link];
                let condition = catalog.join_sql(link, &format!("t{step}"), &format!("t{}", step + 1));
                format!(" join {} t{} on {condition}", self.tables.joinable(link.parent, &outputs), step + 1)
            };
            let joins = path.iter().enumerate().map(join).join("");
            format!("select {outputs} from {} t0{joins}", self.tables.joinable(route.from, &outputs))
        };
        format!("({})", route.paths.iter().map(of_path).join(" union all "))
    }

    fn count(&self, counted: &CountedRows) -> String {
        let CountedRows { route, holder, only } = counted;
        let keys = route.paths[0].last().map_or(Vec::new(), |&link| identity(self.tables, link));
        let owner = (0..keys.len()).map(|n| format!("\"aspect {n}\"")).join(", ");
        let filtered = only.iter().map(|only| only.column).collect_vec();
        let condition = only.as_ref().map_or("true".into(), |only| self.filter(route.from, only));
        let rows = self.reach(route, &filtered, &keys);
        let to_owner = Route { from: self.table, to: route.to, paths: vec![Vec::from_iter(*holder)] };
        format!(
            "select avg((coalesce({}, 0) <> coalesce(counted.\"aspect rows\", 0))::int) from {} h left join \
             (select {owner}, count(*) as \"aspect rows\" from {rows} r where {condition} group by {owner}) counted \
             using ({owner})",
            self.name("h", self.table, self.column),
            self.reach(&to_owner, &[self.column], &keys),
        )
    }

    /// SQL that is true where the row `r` passes.
    fn filter(&self, table: TableId, filter: &Filter) -> String {
        let column = self.name("r", table, filter.column);
        match &filter.wanted {
            Wanted::Null => format!("{column} is null"),
            Wanted::NotNull => format!("{column} is not null"),
            Wanted::Value { text, .. } => format!("{column}::text = {}", literal(text)),
        }
    }

    fn child(&self, chosen: &ChosenChild) -> String {
        let route = &chosen.route;
        let keys = route.paths[0].last().map_or(Vec::new(), |&link| identity(self.tables, link));
        let pairs = self.reach(
            route,
            &[&chosen.order[..], &[chosen.value]].concat(),
            &[&[self.column], &keys[..]].concat(),
        );
        let value = self.name("r", route.from, chosen.value);
        let parent = (1..=keys.len()).map(|n| format!("\"aspect {n}\"")).join(", ");
        let direction = if chosen.pick == Pick::Earliest { "nulls first" } else { "desc nulls last" };
        let order = chosen
            .order
            .iter()
            .map(|&column| format!(", {} {direction}", self.name("r", route.from, column)));
        let candidates = match chosen.pick {
            Pick::Any => pairs,
            _ => format!(
                "(select distinct on ({parent}) * from {pairs} r order by {parent}{})",
                order.format("")
            ),
        };
        if chosen.pointer.is_none() {
            return format!("select avg(({value} is distinct from \"aspect 0\")::int) from {candidates} r");
        }
        format!(
            "select 1 - (select count(*) from {candidates} r where {value}::text = \"aspect 0\"::text)::float8 \
             / nullif((select count({}) from {} p), 0)",
            self.name("p", self.table, self.column),
            self.tables.relation(self.table),
        )
    }

    fn tree(&self, link: LinkId, part: &TreePart) -> Option<String> {
        let described = &self.tables.catalog.tables[self.table].columns[self.column];
        let [own, above] = ["c", "p"].map(|alias| self.name(alias, self.table, self.column));
        let [own_text, above_text] =
            ["c", "p"].map(|alias| format!("coalesce({}, '') collate \"C\"", described.text_sql(alias)));
        let broken = match part {
            TreePart::Depth(_) => format!("{own} <> {above} + 1"),
            TreePart::Steps(width) => format!("left({own_text}, -{width}) <> {above_text}"),
            TreePart::Path(form, _) => {
                format!("not starts_with({own_text}, rtrim({above_text}, {}))", literal(form.separator))
            }
            TreePart::TreeNumber => format!("{own} <> {above}"),
            TreePart::Name => {
                let parent = identity(self.tables, link)
                    .into_iter()
                    .map(|key| self.name("p", self.table, key))
                    .join(", ");
                return self.select_over_link(link, &repeated_share(&format!("{parent}, {own}")));
            }
            TreePart::Left(set) | TreePart::Right(set) if self.tables.catalog.links[link].tree.is_some() => {
                let scope = set.scope.map_or("0".into(), |scope| self.name("c", self.table, scope));
                let rows = self.tables.joinable(self.table, &format!("{own} {scope}"));
                return Some(format!("select {} from {rows} c", repeated_share(&format!("{scope}, {own}"))));
            }
            TreePart::Left(_) => format!("{own} <= {above}"),
            TreePart::Right(set) => {
                format!("{own} >= {above} or {own} <= {}", self.name("c", self.table, set.left))
            }
        };
        self.over_link(link, &broken)
    }
}
