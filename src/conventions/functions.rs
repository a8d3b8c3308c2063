//! A text that is a function of another in its row: the same, in one letter case, or a hash.

use anyhow::Result;
use itertools::Itertools;
use md5::Digest;

use super::evidence::Evidence;
use super::sql::share;
use crate::analysis::finding::{At, ColumnValues, CopyTables, CopyView, Finding, Invariant, Value, Writes};
use crate::catalog::{ColumnId, WireType};
use crate::model::{CopyRow, TableId};

/// A column needs so many different values, or it may equal another by chance.
const LEAST_DISTINCT: usize = 2;

struct Function {
    /// What stands before the other column's name.
    words: &'static str,
    apply: fn(&str) -> String,
    /// With `$` for the other column.
    sql: &'static str,
}

const FUNCTIONS: &[Function] = &[
    Function { words: "the lower case of", apply: str::to_lowercase, sql: "lower($)" },
    Function { words: "the upper case of", apply: str::to_uppercase, sql: "upper($)" },
    Function { words: "the same as", apply: str::to_owned, sql: "$" },
    Function { words: "the MD5 of", apply: |text| hex(&md5::Md5::digest(text)), sql: "md5($)" },
    Function {
        words: "the MD5 of the lower case of",
        apply: |text| hex(&md5::Md5::digest(text.to_lowercase())),
        sql: "md5(lower($))",
    },
    Function {
        words: "the SHA-256 of",
        apply: |text| hex(ring::digest::digest(&ring::digest::SHA256, text.as_bytes()).as_ref()),
        sql: "encode(sha256(convert_to($, 'UTF8')), 'hex')",
    },
];

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).join("")
}

#[derive(Clone, Copy, Debug)]
struct Follows {
    at: At,
    input: At,
    /// A position in `FUNCTIONS`.
    function: usize,
}

impl Follows {
    fn apply(&self, input: &[u8]) -> Vec<u8> {
        (FUNCTIONS[self.function].apply)(&String::from_utf8_lossy(input)).into_bytes()
    }

    /// Nothing where the column is not filled in.
    fn holds(&self, value: Option<&[u8]>, input: Option<&[u8]>) -> Option<bool> {
        Some(value.filter(|value| !value.is_empty())? == self.apply(input?))
    }
}

pub fn find(evidence: &Evidence, table: TableId) -> Result<Vec<Finding>> {
    let (described, sample) = (evidence.table(table), &evidence.samples[table]);
    let is_text = |&column: &ColumnId| {
        let own = &described.columns[column];
        let values = sample.values(column).map(|value| value.1).filter(|text| !text.is_empty());
        own.wire_type == WireType::Text
            && !own.tells_time()
            && own.generated.is_none()
            && values.unique().nth(LEAST_DISTINCT - 1).is_some()
    };
    let texts = (0..described.columns.len()).filter(|_| evidence.grows(table)).filter(is_text).collect_vec();
    let mut found: Vec<Finding> = Vec::new();
    // Of two columns that follow from each other, the one with the longer name is taken to follow: `lower_name`.
    let columns = evidence.unwritten(table).filter(|column| texts.contains(column));
    for column in columns.sorted_by_key(|&column| std::cmp::Reverse(described.columns[column].name.len())) {
        let is_input = |&&input: &&ColumnId| {
            input != column && found.iter().all(|other| other.written() != Some((table, input)))
        };
        let candidates = texts.iter().filter(is_input).cartesian_product(0..FUNCTIONS.len());
        let mut candidates = candidates.map(|(&input, function)| Follows {
            at: (table, column),
            input: (table, input),
            function,
        });
        let is_likely = |follows: &Follows| {
            let verdicts = sample
                .pairs(column, follows.input.1)
                .filter_map(|[value, input]| follows.holds(value, input));
            verdicts.clone().filter(|holds| !holds).nth(2).is_none()
                && verdicts.filter(|&holds| holds).nth(2).is_some()
        };
        if let Some(follows) = candidates.find(is_likely) {
            found.extend(judged(evidence, follows)?);
        }
    }
    Ok(found)
}

fn judged(evidence: &Evidence, follows: Follows) -> Result<Option<Finding>> {
    let Follows { at: (table, column), input, function } = follows;
    let described = evidence.table(table);
    let keys = described.uniques.iter().zip(&evidence.scan[table].uniques);
    let keys = keys.filter(|(unique, _)| unique.columns().contains(&column)).collect_vec();
    // A check on one column only might refuse what the other takes.
    let is_checked =
        described.least_allowed(column).is_none() || !described.columns[column].domain_checks.is_empty();
    if is_checked || !keys.is_empty() && evidence.catalog.is_linked(table, input.1) {
        return Ok(None);
    }
    let (values, inputs) = (evidence.spool.column(table, column)?, evidence.spool.column(table, input.1)?);
    let verdicts = values.iter().zip(inputs.iter()).filter_map(|(value, input)| follows.holds(value, input));
    let words = format!(" is {} {}", FUNCTIONS[function].words, evidence.column(input).name);
    let Some(finding) = evidence.judged(follows.at, words, vec![input], follows, verdicts) else {
        return Ok(None);
    };
    // A key on the column is one on a function of the input, as if its index were on that.
    let (_, of_input, _) = evidence.key("", table, &[input.1]);
    let keys = keys.into_iter().map(|(unique, digest)| {
        let (mut unique, mut digest) = (unique.clone(), digest.clone());
        for at in unique.items.iter().positions(|item| item.expression.columns == [column]).collect_vec() {
            unique.items[at].expression = of_input.items[0].expression.clone();
            unique.items[at].plain = false;
            digest.items[at] = evidence.scan[table].columns[column].clone();
        }
        (table, unique, digest)
    });
    Ok(Some(Finding { writes: Writes::Over(column), keys: keys.collect(), ..finding }))
}

impl Invariant for Follows {
    fn check_sql(&self, tables: &dyn CopyTables) -> Option<String> {
        let [own, input] =
            [self.at, self.input].map(|at| format!("({}::text collate \"C\")", tables.name("c", at)));
        let computed = FUNCTIONS[self.function].sql.replace('$', &input);
        // The case of other letters depends on a locale, which need not be the application's.
        let is_judged = format!("{own} <> '' and {input} ~ '^[ -~]*$'");
        Some(
            tables.over_table(
                self.at.0,
                &share(&format!("case when {is_judged} then {own} <> {computed} end")),
            ),
        )
    }

    fn column(&self, _: &dyn CopyView) -> Result<Option<Box<dyn ColumnValues>>> {
        Ok(Some(Box::new(*self)))
    }
}

impl ColumnValues for Follows {
    fn value(&self, copy: &dyn CopyView, row: CopyRow, old: Option<&[u8]>) -> Option<Value> {
        let held = self.holds(old, copy.old(self.input, row.template))?;
        held.then(|| copy.new_value(self.input, row).map(|input| self.apply(&input)))
    }
}
