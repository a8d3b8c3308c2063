//! Values that only the application keeps distinct: in a table, within a parent, or as a pair of parents. A copy
//! keeps them as it would a unique index.

use anyhow::Result;
use itertools::Itertools;

use super::evidence::{Evidence, LEAST_ROWS, NO_CHANCE};
use super::sql::repeated_share;
use crate::analysis::finding::{At, CopyTables, Finding, Invariant};
use crate::analysis::names::{is_checksum, is_handle};
use crate::analysis::scan::are_distinct;
use crate::catalog::{ColumnId, Role, WireType};
use crate::model::{LinkId, NO_VALUE, NULL, TableId};
use crate::spool::wire;

/// So many rows would have clashed by chance, where the application is taken to prevent it.
const EXPECTED_CLASHES: f64 = 6.0;

#[derive(Debug)]
struct Distinct {
    links: Vec<LinkId>,
    /// None where only the links are.
    value: Option<At>,
}

pub fn find(evidence: &Evidence, table: TableId) -> Result<Vec<Finding>> {
    let Evidence { catalog, source, .. } = evidence;
    if !evidence.grows(table) || (source.rows[table] as usize) < LEAST_ROWS {
        return Ok(Vec::new());
    }
    let is_plain = |&link: &LinkId| {
        source.schema.grows(link) && catalog.links[link].when.is_none() && catalog.links[link].tree.is_none()
    };
    let links = source.schema.links_from(table).filter(is_plain).collect_vec();
    let is_doubtful = |column: ColumnId| {
        catalog.doubtful_links.iter().any(|link| link.child == table && link.columns == [column])
    };
    let columns = evidence.unwritten(table).filter(|&column| {
        evidence.is_free((table, column))
            && !evidence.column((table, column)).tells_time()
            && !is_doubtful(column)
    });
    let mut found = columns.filter_map(|column| of_column(evidence, (table, column), &links)).collect_vec();
    // A user who gives the table a size may ask for more rows than there are parents.
    if is_pairing(evidence, table) && evidence.table(table).role != Role::Sized {
        let pairs = links.iter().copied().combinations(2);
        found.extend(
            pairs.filter_map(|links| among_siblings(evidence, table, Distinct { links, value: None })),
        );
    }
    Ok(found)
}

/// Whether a table holds little else than links.
fn is_pairing(evidence: &Evidence, table: TableId) -> bool {
    evidence.plain[table].iter().all(|&column| {
        let described = evidence.column((table, column));
        let is_key = evidence.table(table).is_key(&[column]);
        is_key
            || described.is_time()
            || described.wire_type == WireType::Bool
            || evidence.scan[table].is_constant(column)
    })
}

fn of_column(evidence: &Evidence, at: At, links: &[LinkId]) -> Option<Finding> {
    let (column, digest) = (evidence.column(at), &evidence.scan[at.0]);
    let empty = wire::hash(b"");
    if column.wire_type == WireType::Text {
        let texts = digest.values(at.1).filter(|&text| text != empty);
        let count = texts.clone().count();
        if are_distinct(texts) {
            let is_kept = count >= LEAST_ROWS && !evidence.is_fixed(at) && is_code(evidence, at);
            return is_kept
                .then(|| finding(evidence, at.0, Distinct { links: Vec::new(), value: Some(at) }, count));
        }
    }
    let may_be_key = |&link: &LinkId| match column.wire_type {
        WireType::Text => !digest.columns[at.1].contains(&empty),
        _ => column.wire_type.is_integer() && counts_up(evidence, at, link),
    };
    let mut candidates =
        links.iter().copied().filter(may_be_key).map(|link| Distinct { links: vec![link], value: Some(at) });
    candidates.find_map(|distinct| among_siblings(evidence, at.0, distinct))
}

/// Whether distinct texts are what rows are looked up by. Names and sentences are often distinct by chance.
fn is_code(evidence: &Evidence, at: At) -> bool {
    let texts = evidence.samples[at.0].values(at.1).map(|(_, text)| text).filter(|text| !text.is_empty());
    let is_word = |text: &[u8]| text[0].is_ascii_uppercase() && text[1..].iter().all(u8::is_ascii_lowercase);
    let is_document = |text: &[u8]| b"{[<".contains(&text[0]);
    let prose = texts
        .clone()
        .filter(|text| text.iter().any(u8::is_ascii_whitespace) || is_word(text) || is_document(text));
    let name = &evidence.column(at).name;
    is_handle(name) || !is_checksum(name) && 10 * prose.count() < texts.count()
}

/// Whether a column's numbers are positions among siblings: from 0 or 1, and not above their number.
fn counts_up(evidence: &Evidence, at: At, link: LinkId) -> bool {
    let values = &evidence.scan[at.0].columns[at.1];
    let is_position = |(&value, &parent): (&i64, &u32)| {
        parent != NULL && (0..=evidence.data.degree(link, parent).into()).contains(&value)
    };
    values.iter().zip(&evidence.source.fields[link]).all(is_position)
}

/// The finding, if no two rows have the same parents and value, though chance would have some.
fn among_siblings(evidence: &Evidence, table: TableId, distinct: Distinct) -> Option<Finding> {
    let Evidence { source, scan, .. } = evidence;
    let parent = |link: LinkId, row: usize| {
        Some(source.fields[link][row]).filter(|&parent| parent != NULL).map(i64::from)
    };
    let second = |row: usize| match distinct.value {
        Some(at) => Some(scan[table].columns[at.1][row]).filter(|&value| value != NO_VALUE),
        None => parent(distinct.links[1], row),
    };
    let pairs = (0..source.rows[table] as usize)
        .filter_map(|row| Some((parent(distinct.links[0], row)?, second(row)?)));
    if evidence.table(table).is_key(&distinct.columns(evidence)) || !are_distinct(pairs.clone()) {
        return None;
    }
    let rows = pairs.clone().count();
    let pairs_among = |count: usize| (count * (count - 1) / 2) as f64;
    let alike = |mut values: Vec<i64>| {
        values.sort_unstable();
        values.chunk_by(|a, b| a == b).map(|equal| pairs_among(equal.len())).sum::<f64>()
    };
    let siblings = alike(pairs.clone().map(|pair| pair.0).collect());
    let namesakes = alike(pairs.map(|pair| pair.1).collect());
    let expected = siblings * namesakes / pairs_among(rows.max(2));
    (expected >= EXPECTED_CLASHES).then(|| Finding {
        is_significant: expected >= NO_CHANCE,
        ..finding(evidence, table, distinct, rows)
    })
}

fn finding(evidence: &Evidence, table: TableId, distinct: Distinct, rows: usize) -> Finding {
    let links = distinct.links.iter().map(|&link| evidence.link_name(link)).join(" and ");
    let name = match distinct.value.map(|at| evidence.catalog.column_name(at.0, at.1)) {
        Some(column) if links.is_empty() => format!("{column} is distinct"),
        Some(column) => format!("{column} is distinct within its {links}"),
        None => format!("no two rows have the same {links}"),
    };
    let keys = vec![evidence.key(&format!("the rule \"{name}\""), table, &distinct.columns(evidence))];
    Finding {
        keys,
        reads: Vec::from_iter(distinct.value),
        ..Finding::new(name, table, rows as u32, distinct)
    }
}

impl Distinct {
    fn columns(&self, evidence: &Evidence) -> Vec<ColumnId> {
        let of_links = self.links.iter().flat_map(|&link| evidence.catalog.links[link].columns.clone());
        of_links.chain(self.value.map(|at| at.1)).unique().collect()
    }
}

impl Invariant for Distinct {
    fn check_sql(&self, tables: &dyn CopyTables) -> Option<String> {
        let links = self.links.iter().map(|&link| &tables.catalog().links[link]);
        let of_links = links.clone().flat_map(|link| link.columns.iter().map(|&column| (link.child, column)));
        let columns = of_links.chain(self.value).collect_vec();
        let is_set = links.map(|link| tables.catalog().is_set_sql(link, "c"));
        let is_filled = self.value.map(|at| format!("{}::text <> ''", tables.name("c", at)));
        let names = columns.iter().map(|&at| tables.name("c", at)).join(", ");
        Some(tables.over_table(columns[0].0, &repeated_share(&names, &is_set.chain(is_filled).join(" and "))))
    }
}
