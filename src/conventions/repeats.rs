//! A column that holds what a column of the row's parent does, such as the title in an order's line.

use anyhow::Result;
use itertools::Itertools;

use super::amounts::Amounts;
use super::evidence::{Evidence, LEAST_ROWS, agree, uncomputed};
use super::links;
use super::sql::share;
use crate::analysis::finding::{At, ColumnValues, CopyTables, CopyView, Finding, Invariant, Value, Writes};
use crate::catalog::WireType;
use crate::model::{CopyRow, LinkId, NO_VALUE, NULL, Row, Rule, RuleKind, TableId};

const SAMPLE: usize = 200;

#[derive(Clone, Copy, Debug)]
struct Repeat {
    at: At,
    link: LinkId,
    original: At,
    /// Whether one child of each parent repeats it, as one of a user's e-mail addresses does, and no two rows have
    /// the same value.
    is_by_one: bool,
}

/// A link, with the rows that have a parent on it.
struct Linked<'a> {
    evidence: &'a Evidence<'a>,
    link: LinkId,
    rows: Vec<usize>,
}

pub fn find(evidence: &Evidence, table: TableId) -> Result<Vec<Finding>> {
    let schema = &evidence.source.schema;
    let links = schema.links_from(table).filter(|&link| schema.grows(link)).map(|link| Linked {
        evidence,
        link,
        rows: evidence.source.fields[link].iter().positions(|&parent| parent != NULL).collect(),
    });
    let links = links.collect_vec();
    let (within, upward): (Vec<_>, Vec<_>) =
        links.iter().partition(|linked| schema.links[linked.link].parent == table);
    let mut found = Vec::new();
    for column in evidence.unwritten(table) {
        let at = (table, column);
        // A column that a self link keeps, such as the thread of a reply, has no row to be computed from.
        let in_trees = within.iter().filter_map(|linked| linked.same_as_namesake(at));
        found.extend(in_trees);
        // Rows that were made together with their parents have the same numbers by chance.
        let is_own_key =
            evidence.column(at).sequence_max.is_some() || evidence.table(table).is_key(&[column]);
        let repeats = upward.iter().filter(|_| !is_own_key).filter_map(|linked| linked.by_all(at));
        let Some((repeat, mut finding)) = repeats.min_by_key(|(_, finding)| finding.written().is_none())
        else {
            found.extend(upward.iter().find_map(|linked| linked.by_one(at)));
            continue;
        };
        if evidence.column(at).is_time() {
            // A row that got another parent's time could be older than its other parents.
            finding.rules.push(evidence.frozen(&finding.name, repeat.link));
        } else {
            let others = upward.iter().filter(|other| other.link != repeat.link);
            let others = others.filter_map(|other| other.same_as_namesake(at)).collect_vec();
            // A value that says which group a row belongs to, as a tenant without a table does, decides its parents.
            let is_group = evidence.scan[repeat.original.0].distinct_share(repeat.original.1) <= 0.5;
            if finding.written().is_none() || is_group || !others.is_empty() {
                found.extend(same_value(evidence, finding.name.clone(), repeat));
                found.extend(others);
            }
        }
        found.push(finding);
    }
    Ok(found)
}

impl Linked<'_> {
    /// The values of the rows that have one, each with their parent's. Only every `step`th row is taken.
    fn pairs(&self, at: At, original: At, step: usize) -> impl Iterator<Item = (i64, i64)> {
        let Evidence { scan, source, .. } = self.evidence;
        let pair = move |&row: &usize| {
            (
                scan[at.0].columns[at.1][row],
                scan[original.0].columns[original.1][source.fields[self.link][row] as usize],
            )
        };
        self.rows.iter().step_by(step).map(pair).filter(|pair| pair.0 != NO_VALUE)
    }

    fn sample(&self, at: At, original: At) -> Vec<(i64, i64)> {
        self.pairs(at, original, (self.rows.len() / SAMPLE) | 1).collect()
    }

    /// The parent's columns of a column's type, its namesake first.
    fn originals(&self, at: At) -> impl Iterator<Item = At> {
        let (parent, own) = (self.evidence.catalog.links[self.link].parent, self.evidence.column(at));
        let columns = &self.evidence.table(parent).columns;
        let alike =
            columns.iter().positions(|other| other.wire_type == own.wire_type && other.generated.is_none());
        alike.sorted_by_key(|&other| columns[other].name != own.name).map(move |other| (parent, other))
    }

    fn words(&self, at: At, original: At) -> String {
        let (name, link) = (&self.evidence.column(original).name, self.evidence.link_name(self.link));
        if *name == self.evidence.column(at).name {
            format!("that of its {link}")
        } else {
            format!("the {name} of its {link}")
        }
    }

    fn by_all(&self, at: At) -> Option<(Repeat, Finding)> {
        let evidence = self.evidence;
        let is_original = |&original: &At| {
            let sample = self.sample(at, original);
            // Under another name, only values that tell rows apart show that it is no coincidence.
            let is_telling = || {
                evidence.column(original).name == evidence.column(at).name
                    || sample.iter().map(|pair| pair.0).unique().count() >= LEAST_ROWS
            };
            sample.len() >= LEAST_ROWS && agree(&sample) && is_telling()
        };
        let original = self.originals(at).find(is_original)?;
        let repeat = Repeat { at, link: self.link, original, is_by_one: false };
        let verdicts = self.pairs(at, original, 1).map(|(a, b)| a == b);
        let finding = evidence.judged(
            at,
            format!(" is {}", self.words(at, original)),
            vec![original],
            repeat,
            verdicts,
        )?;
        let finding = Finding { owner: original.0, ..finding };
        Some((repeat, if takes_all(evidence, at, original) { finding } else { uncomputed(finding) }))
    }

    fn by_one(&self, at: At) -> Option<Finding> {
        let (evidence, link) = (self.evidence, self.link);
        let Evidence { scan, data, source, .. } = evidence;
        let is_distinct = |at: At| scan[at.0].values(at.1).all_unique();
        let is_text =
            evidence.column(at).wire_type == WireType::Text && evidence.column(at).generated.is_none();
        let is_original = |&original: &At| {
            let equal = self.sample(at, original).into_iter().filter(|pair| pair.0 == pair.1);
            equal.unique().count() >= LEAST_ROWS && is_distinct(at)
        };
        let original = self.originals(at).filter(|_| is_text).find(is_original)?;
        let agrees = |row: Row| {
            let (value, parent) = (scan[at.0].columns[at.1][row as usize], source.fields[link][row as usize]);
            value != NO_VALUE
                && parent != NULL
                && value == scan[original.0].columns[original.1][parent as usize]
        };
        let families = (0..data.rows(original.0)).map(|parent| data.children(link, parent));
        let verdicts =
            families.filter(|rows| !rows.is_empty()).map(|rows| rows.iter().any(|&row| agrees(row)));
        let words = format!(" is {} in one row of each", self.words(at, original));
        let repeat = Repeat { at, link, original, is_by_one: true };
        let finding = evidence.judged(at, words, vec![original], repeat, verdicts)?;
        let parts = RuleKind::Parts { link, rows: (0..data.rows(at.0)).map(agrees).collect() };
        let allowed = source.degrees(link).into_iter().map(|children| children > 0).collect();
        let rules = [parts, RuleKind::MayBeParent { link, allowed }];
        Some(Finding {
            owner: original.0,
            writes: Writes::Over(at.1),
            rules: rules.map(|kind| Rule::found(&finding.name, at.0, kind)).into(),
            keys: vec![evidence.key(&finding.name, original.0, &[original.1])],
            ..finding
        })
    }

    /// The rule that a column is the same as the parent's of its name.
    fn same_as_namesake(&self, at: At) -> Option<Finding> {
        let (evidence, own) = (self.evidence, self.evidence.column(at));
        let parent = evidence.catalog.links[self.link].parent;
        let original = (parent, evidence.table(parent).column(&own.name).filter(|_| !own.is_time())?);
        let known = self.sample(at, original).into_iter().filter(|pair| pair.1 != NO_VALUE);
        let name = format!("{} is {}", evidence.catalog.column_name(at.0, at.1), self.words(at, original));
        let repeat = Repeat { at, link: self.link, original, is_by_one: false };
        agree(&known.collect_vec()).then(|| same_value(evidence, name, repeat))?
    }
}

/// Has scalers and tools keep a column equal to the parent's, by their choice of parents.
fn same_value(
    evidence: &Evidence,
    name: String,
    Repeat { at, link, original, .. }: Repeat,
) -> Option<Finding> {
    let [left_values, right_values] = [at, original].map(|at| evidence.scan[at.0].columns[at.1].clone());
    let kind = RuleKind::SameValue { left: Vec::new(), right: vec![link], left_values, right_values };
    let [own, other] = [at, original].map(|at| crate::sql::ident(&evidence.column(at).name));
    let condition = Some(format!("c.{own}::text <> p.{other}::text"));
    let rule = Rule { condition, ..evidence.test(name, at.0, kind, LEAST_ROWS as u32)? };
    Some(Finding { fixed: vec![at, original], ..links::finding(evidence, rule) })
}

/// Whether a column may be set to any value of another.
fn takes_all(evidence: &Evidence, at: At, original: At) -> bool {
    let [taker, giver] = [at, original].map(|at| evidence.column(at));
    let is_wide_enough = taker.wire_type != WireType::Numeric
        || taker.limit.is_none_or(|digits| giver.limit.is_some_and(|given| given <= digits));
    let declared = evidence.table(original.0).least_allowed(original.1).unwrap_or(i64::MIN);
    let seen = || Amounts::read(evidence, original).ok()?.floor();
    let is_same_type =
        !matches!(taker.wire_type, WireType::Label | WireType::Printed) || taker.base_type == giver.base_type;
    is_wide_enough
        && is_same_type
        && (evidence.takes_from(at, declared) || seen().is_some_and(|least| evidence.takes_from(at, least)))
}

impl Invariant for Repeat {
    fn check_sql(&self, tables: &dyn CopyTables) -> Option<String> {
        let (own, original) = (tables.name("c", self.at), tables.name("p", self.original));
        if self.is_by_one {
            return tables.over_families(self.link, &format!("not bool_or({own}::text = {original}::text)"));
        }
        let broken = format!(
            "case when {own} is not null then to_jsonb({own}) is distinct from to_jsonb({original}) end"
        );
        tables.over_link(self.link, &share(&broken))
    }

    fn column(&self, _: &dyn CopyView) -> Result<Option<Box<dyn ColumnValues>>> {
        Ok(Some(Box::new(*self)))
    }
}

impl ColumnValues for Repeat {
    fn value(&self, copy: &dyn CopyView, row: CopyRow, _: Option<&[u8]>) -> Option<Value> {
        let before = copy.source_parent(self.link, row.template);
        let agreed = before.is_none_or(|parent| {
            copy.old_digest(self.at, row.template) == copy.old_digest(self.original, parent)
        });
        let parent = copy.written_parent(self.link, row).filter(|_| agreed)?;
        // Only one row can be that copy of that child, so no two get the same value.
        let turn = |table: TableId, row: CopyRow| match copy.history().shift(table, row) {
            shift if copy.history().is_later(row) => (shift.steps, shift.ticks),
            _ => (0, row.copy_index.into()),
        };
        let is_the_one =
            || before == Some(parent.template) && turn(self.original.0, parent) == turn(self.at.0, row);
        (!self.is_by_one || is_the_one()).then(|| copy.new_value(self.original, parent))
    }
}
