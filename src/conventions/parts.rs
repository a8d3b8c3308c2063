//! Children that are made with their parent, and that no parent goes without: one of each kind, exactly so many, or at
//! least one. A copy has each of them once for each copy of its parent.

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;

use super::evidence::{Evidence, LEAST_ROWS, MAX_CATEGORIES, NO_CHANCE};
use super::sql::is_among;
use crate::analysis::finding::{At, CopyTables, Finding, Invariant, Need};
use crate::analysis::names::is_kind;
use crate::catalog::{ColumnId, Item, Role, WireType};
use crate::model::{DAY, LinkId, NO_VALUE, NULL, Row, Rule, RuleKind, TableId};
use crate::sql::ident;

/// A parent with more children than this has not made them all at once.
const MOST_PARTS: usize = 64;
const MOST_OF_ANY_KIND: usize = 30;
/// Keeping parts does no harm, so a few parents are reason enough where the parts have a kind.
const LEAST_PARENTS: usize = 3;
/// A part is made at most this long after its parent.
const AT_ONCE: i64 = DAY / 24;

#[derive(Debug)]
struct Parts {
    link: LinkId,
    /// Which parents have them, unless all do.
    scope: Option<Values>,
    shape: Shape,
}

/// Some values of a column.
type Values = (At, Vec<String>);

#[derive(Debug)]
enum Shape {
    OneOfEach(Values),
    Exactly(usize),
    AtLeastOne,
}

/// The children on one link.
struct Families<'a> {
    evidence: &'a Evidence<'a>,
    link: LinkId,
    table: TableId,
    /// Those that have children.
    parents: Vec<Row>,
}

pub fn find(evidence: &Evidence, table: TableId) -> Result<Vec<Finding>> {
    let Evidence { catalog, source, data, .. } = evidence;
    // A user who gives the table a size asks for another number of parts.
    if evidence.table(table).role == Role::Sized {
        return Ok(Vec::new());
    }
    let may_own = |&link: &LinkId| {
        let parent = catalog.links[link].parent;
        // A table that extends all of another's rows, or all of one kind, has a rule of its own.
        source.schema.grows(link) && parent != table && catalog.base_link(table) != Some(link)
    };
    let of_link = |link: LinkId| {
        let parents = (0..data.values(link)).filter(|&parent| data.degree(link, parent) > 0).collect_vec();
        let families = Families { evidence, link, table, parents };
        let scope = families.scope()?;
        let (shape, rows) = families.one_of_each().or_else(|| families.of_any_kind())?;
        Some((families, Parts { link, scope, shape }, rows))
    };
    let found = source.schema.links_from(table).filter(may_own).filter_map(of_link);
    let found = found.sorted_by_key(|(families, parts, _)| {
        (matches!(parts.shape, Shape::AtLeastOne), std::cmp::Reverse(families.parents.len()))
    });
    // A row can follow the copies of only one parent.
    let mut owners: BTreeMap<Row, LinkId> = BTreeMap::new();
    for rule in
        evidence.findings().iter().flat_map(|finding| &finding.rules).filter(|rule| rule.table == table)
    {
        if let RuleKind::Parts { link, rows } = &rule.kind {
            owners.extend(rows.iter().positions(|&is_part| is_part).map(|row| (row as Row, *link)));
        }
    }
    let mut findings = Vec::new();
    for (families, parts, rows) in found {
        if rows.iter().all(|row| owners.get(row).is_none_or(|&link| link == parts.link)) {
            owners.extend(rows.iter().map(|&row| (row, parts.link)));
            findings.push(families.finding(parts, &rows));
        }
    }
    Ok(findings)
}

impl Families<'_> {
    fn parent_table(&self) -> TableId {
        self.evidence.catalog.links[self.link].parent
    }

    fn parent(&self, row: Row) -> Row {
        self.evidence.data.get(self.link, row)
    }

    /// Nothing unless all parents have children, or exactly those of some kinds.
    fn scope(&self) -> Option<Option<Values>> {
        let (evidence, table) = (self.evidence, self.parent_table());
        if self.parents.len() < LEAST_PARENTS {
            return None;
        }
        if self.parents.len() == evidence.data.rows(table) as usize {
            return Some(None);
        }
        let decides = |column: ColumnId| {
            let known = evidence.categories((table, column), MAX_CATEGORIES)?;
            let values = &evidence.scan[table].columns[column];
            let kinds = self.parents.iter().map(|&parent| values[parent as usize]).unique().collect_vec();
            let texts: Vec<String> =
                kinds.iter().map(|kind| known.get(kind).cloned()).collect::<Option<_>>()?;
            (values.iter().filter(|value| kinds.contains(value)).count() == self.parents.len())
                .then_some(((table, column), texts))
        };
        evidence
            .unwritten(table)
            .filter(|&column| is_kind(&evidence.column((table, column)).name))
            .find_map(decides)
            .map(Some)
    }

    /// The column with the most values that each parent has in exactly one child, and those children.
    fn one_of_each(&self) -> Option<(Shape, Vec<Row>)> {
        let evidence = self.evidence;
        let schema = &evidence.source.schema;
        let to_lookups =
            schema.links_from(self.table).filter(|&link| !evidence.grows(schema.links[link].parent));
        let columns = to_lookups.flat_map(|link| evidence.catalog.links[link].columns.clone());
        let of_column = |column: ColumnId| {
            let at = (self.table, column);
            let known = evidence.categories(at, MOST_PARTS).filter(|known| known.len() > 1)?;
            let values = (0..)
                .zip(&evidence.scan[self.table].columns[column])
                .filter(|&(row, _)| self.parent(row) != NULL);
            let by_value = values.map(|(row, &value)| (value, row)).into_group_map();
            // Which row has a flag may change later, and without times nothing shows when it was made.
            let is_flag = evidence.column(at).wire_type == WireType::Bool
                && evidence.source.births[self.table].is_none();
            let is_part = |rows: &Vec<Row>| {
                rows.len() == self.parents.len()
                    && rows.iter().map(|&row| self.parent(row)).all_unique()
                    && (is_flag && rows.len() >= LEAST_ROWS || self.are_made_at_once(rows, rows))
            };
            let kinds = known.iter().filter_map(|(value, text)| {
                Some((text.clone(), by_value.get(value).filter(|rows| is_part(rows))?))
            });
            let (texts, rows): (Vec<String>, Vec<&Vec<Row>>) = kinds.unzip();
            (!texts.is_empty())
                .then(|| (Shape::OneOfEach((at, texts)), rows.into_iter().flatten().copied().collect_vec()))
        };
        columns
            .chain(evidence.unwritten(self.table))
            .filter(|&column| !self.gets_new_values(column))
            .filter_map(of_column)
            .min_by_key(|found| std::cmp::Reverse(found.1.len()))
    }

    /// Whether a key keeps the copies of a row apart by this column, since it has the link only within an expression.
    fn gets_new_values(&self, column: ColumnId) -> bool {
        let link = &self.evidence.catalog.links[self.link].columns;
        let hides_link =
            |item: &Item| !item.plain && item.expression.columns.iter().any(|own| link.contains(own));
        let mut keys = self.evidence.table(self.table).uniques.iter();
        keys.any(|key| key.columns().contains(&column) && key.items.iter().any(hides_link))
    }

    /// All children where each parent has equally many, and else the first of each.
    fn of_any_kind(&self) -> Option<(Shape, Vec<Row>)> {
        let Evidence { data, source, .. } = self.evidence;
        let families = self.parents.iter().map(|&parent| data.children(self.link, parent));
        let (least, most) = families.clone().map(<[Row]>::len).minmax().into_option()?;
        if self.parents.len() < LEAST_ROWS || most > MOST_OF_ANY_KIND {
            return None;
        }
        let all = families.clone().flatten().copied().collect_vec();
        if least == most && self.are_made_at_once(&all, &all) {
            return Some((Shape::Exactly(most), all));
        }
        let birth = |&row: &Row| (source.births[self.table].as_ref().map(|births| births[row as usize]), row);
        let firsts = families.filter_map(|rows| rows.iter().copied().min_by_key(birth)).collect_vec();
        self.are_made_at_once(&firsts, &all).then_some((Shape::AtLeastOne, firsts))
    }

    /// Whether some rows are as old as their parents. Where times do not tell, `siblings` must have been made one
    /// family after the other, and the rows of one kind in the order of their parents.
    fn are_made_at_once(&self, rows: &[Row], siblings: &[Row]) -> bool {
        let (births, count) = (&self.evidence.source.births, self.parents.len());
        if let (Some(own), Some(other)) = (&births[self.table], &births[self.parent_table()]) {
            let is_late =
                |&&row: &&Row| own[row as usize].abs_diff(other[self.parent(row) as usize]) > AT_ONCE as u64;
            let are_prompt = rows.iter().filter(is_late).count() <= rows.len() / 10;
            let times = self.parents.iter().map(|&parent| other[parent as usize]).unique().count();
            if !are_prompt || 2 * times > count {
                return are_prompt;
            }
        }
        let in_order = siblings.iter().sorted_by_key(|&&row| self.order(self.table, row));
        let parents =
            in_order.map(|&row| self.order(self.parent_table(), self.parent(row))).dedup().collect_vec();
        let steps_back = parents.windows(2).filter(|pair| pair[1] < pair[0]).count();
        parents.len() <= count + count / 10 && (siblings.len() > count || steps_back <= count / 20)
    }

    /// A number that rises as a table's rows are made: its key, or else its place.
    fn order(&self, table: TableId, row: Row) -> i64 {
        let key = self.evidence.table(table).columns.iter().position(|column| column.sequence_max.is_some());
        let value = key.map(|key| self.evidence.scan[table].columns[key][row as usize]);
        value.filter(|&value| value != NO_VALUE).unwrap_or(row.into())
    }

    fn finding(&self, parts: Parts, rows: &[Row]) -> Finding {
        let (evidence, count) = (self.evidence, self.parents.len() as f64);
        let owners = &evidence.table(self.parent_table()).label;
        let of_scope = parts.scope.as_ref().map(|(at, _)| format!(" of some {}", evidence.column(*at).name));
        // `surprise` is how unlikely it is that children which chose their parents at random would come out so.
        let (amount, condition, surprise) = match &parts.shape {
            Shape::OneOfEach((at, texts)) => {
                let name = &evidence.column(*at).name;
                let amount = format!("one for each of some {name}");
                (amount, is_among(&format!("c.{}", ident(name)), texts), rows.len() as f64)
            }
            Shape::Exactly(children) => (format!("exactly {children}"), "true".into(), count),
            Shape::AtLeastOne => {
                let mean = evidence.source.linked(self.link) as f64 / count;
                ("at least one".into(), "true".into(), -count * (-(-mean).exp()).ln_1p())
            }
        };
        let name = format!(
            "each row of {owners}{} has on {} {amount}",
            of_scope.unwrap_or_default(),
            evidence.link_name(self.link)
        );
        let mut marks = vec![false; evidence.source.rows[self.table] as usize];
        rows.iter().for_each(|&row| marks[row as usize] = true);
        let kinds = if let Shape::OneOfEach(values) = &parts.shape { Some(values) } else { None };
        Finding {
            owner: self.parent_table(),
            is_significant: surprise >= NO_CHANCE,
            fixed: kinds.into_iter().chain(&parts.scope).map(|values| values.0).collect(),
            rules: vec![Rule::found(&name, self.table, RuleKind::Parts { link: self.link, rows: marks })],
            needs: vec![Need::Children(self.link, condition)],
            ..Finding::new(name, self.table, count as u32, parts)
        }
    }
}

impl Invariant for Parts {
    fn check_sql(&self, tables: &dyn CopyTables) -> Option<String> {
        let link = &tables.catalog().links[self.link];
        let children = format!("count({})", tables.name("c", (link.child, *link.columns.first()?)));
        let broken = match &self.shape {
            Shape::OneOfEach((at, texts)) => {
                let (kind, kinds) = (tables.name("c", *at), texts.len());
                let of_kinds = format!("filter (where {})", is_among(&kind, texts));
                format!(
                    "(count({kind}) {of_kinds} <> {kinds} or count(distinct {kind}::text) {of_kinds} <> {kinds})"
                )
            }
            Shape::Exactly(count) => format!("{children} <> {count}"),
            Shape::AtLeastOne => format!("{children} = 0"),
        };
        let is_in_scope = self.scope.as_ref().map(|(at, texts)| is_among(&tables.name("p", *at), texts));
        tables.over_families(
            self.link,
            &format!("case when bool_or({}) then {broken} end", is_in_scope.unwrap_or("true".into())),
        )
    }
}
