//! Which notation of times, if any, the values of a column or of a document's member are in.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::{Sample, configured, may_hold_times};
use crate::analysis::names;
use crate::catalog::{Catalog, ColumnId, DateUnit, Notation, TimeForm, Times};
use crate::config::Config;
use crate::model::TableId;
use crate::model::calendar::{WEEK, YEAR, day_of};
use crate::spool::leaves::Shape;
use crate::spool::scalar::Scalar;

/// Where two read as many values, the earlier one counts.
const DATES: [&str; 19] = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%Y_%m_%d",
    "%d.%m.%Y",
    "%-d.%-m.%Y",
    "%m/%d/%Y",
    "%d/%m/%Y",
    "%-m/%-d/%Y",
    "%-d/%-m/%Y",
    "%d-%m-%Y",
    "%m-%d-%Y",
    "%d-%b-%Y",
    "%d %b %Y",
    "%a, %d %b %Y",
    "%Y-%m",
    "%Y/%m",
    "%Y%m%d",
    "%Y%m",
];
/// No time is written with more bytes.
const LONGEST: usize = 48;
/// Of documents whose members have names without end, so many are looked at.
const MOST_PATHS: usize = 300;

/// Values that read as times.
pub struct Candidate {
    pub at: (TableId, ColumnId),
    /// Where they are in an array or a document; none where they are the column's own.
    path: Option<Vec<String>>,
    form: TimeForm,
    pub latest: i64,
    /// Whether their notation or their name leaves no doubt.
    pub is_certain: bool,
    /// Whether they may vouch for others: they are certain, or they rise with the rows as times do.
    pub is_witness: bool,
}

/// The values at one path of a column.
#[derive(Default)]
struct Texts {
    all: Vec<String>,
    /// How many are from the rows that are spread over the table. Those come first.
    spread: usize,
}

pub fn candidates(catalog: &Catalog, id: TableId, samples: &[Sample], config: &Config) -> Vec<Candidate> {
    let table = &catalog.tables[id];
    let mut found = Vec::new();
    for (at, (column, sample)) in table.columns.iter().zip(samples).enumerate() {
        let shape = Shape::of(column).with_documents();
        let is_readable = match shape.element() {
            Shape::Scalar(scalar) => !matches!(scalar, Scalar::Bytes | Scalar::Literal | Scalar::Float(4)),
            other => matches!(other, Shape::TextOrJson | Shape::Json(_)),
        };
        if !is_readable || !may_hold_times(column) || column.wire_type.is_time() || column.sequence.is_some()
        {
            continue;
        }
        let is_reference = catalog
            .links
            .iter()
            .any(|link| link.child == id && link.columns == [at] || link.parent == id && link.keys == [at]);
        let is_configured = configured(table, config) == Some(&column.name);
        for (path, texts) in texts(&shape, sample) {
            let name = path.as_ref().and_then(|path| path.last()).unwrap_or(&column.name);
            let is_named = is_configured && path.is_none() || names::is_time(name);
            let Some((notation, times)) = notation(&texts.all) else { continue };
            let is_epoch = matches!(notation, Notation::Epoch(_));
            if is_epoch && !is_configured && (is_reference || names::is_identifier(name)) {
                continue;
            }
            let read = || times.iter().flatten().copied();
            let Some((earliest, latest)) = read().minmax().into_option() else { continue };
            let is_varied = read().unique().count() >= 10 && latest - earliest >= 2 * WEEK;
            let is_certain = match &notation {
                Notation::Epoch(_) => is_named,
                // Among numbers that are no dates, a run of 40 days or a second year has a gap that they would fill.
                Notation::Date(pattern) if is_digits(pattern) => {
                    let gapped = if DateUnit::of(pattern) == DateUnit::Day { 6 * WEEK } else { YEAR };
                    is_named || is_varied && latest - earliest > gapped
                }
                Notation::Date(_) => true,
            };
            if !(is_certain || is_epoch && is_varied) {
                continue;
            }
            let spread = times[..texts.spread].iter().flatten();
            let rising = spread.clone().tuple_windows().filter(|(before, after)| before <= after).count();
            let example = times.iter().position(Option::is_some).map(|first| texts.all[first].clone());
            let is_always_set = 10 * spread.clone().count() >= 9 * sample.spread.len();
            found.push(Candidate {
                at: (id, at),
                form: TimeForm { notation, example: example.unwrap_or_default(), is_always_set },
                is_witness: is_certain || 10 * rising >= 7 * spread.count(),
                path,
                latest,
                is_certain,
            });
        }
    }
    found
}

/// What the confirmed candidates of one column make of it.
pub fn of_column(candidates: Vec<Candidate>, is_keyed: bool) -> Times {
    let mut places = Vec::new();
    for Candidate { path, form, .. } in candidates {
        match path {
            None => return Times::Whole(form),
            Some(path) => places.push((path, form)),
        }
    }
    // What a key reads of a document is kept apart by other means, which a moved time could undo.
    if is_keyed {
        return Times::None;
    }
    // The first is the one that may say when the row was made.
    places.sort_by_key(|(path, form)| {
        let is_called = |test: fn(&str) -> bool| path.last().is_some_and(|name| test(name));
        (!form.is_always_set, !is_called(names::is_creation), !is_called(names::is_plain_time), path.len())
    });
    Times::Inside(places)
}

fn texts(shape: &Shape, sample: &Sample) -> BTreeMap<Option<Vec<String>>, Texts> {
    let mut by_path = BTreeMap::<_, Texts>::new();
    let spread = sample.spread.iter().flatten().map(|value| (value, true));
    for (value, is_spread) in spread.chain(sample.first.iter().map(|value| (value, false))) {
        let is_scalar = matches!(shape, Shape::Scalar(_) | Shape::TextOrJson);
        _ = shape.each_leaf(value, |leaf| {
            let is_whole = is_scalar && (leaf.text.len() == value.len() || *shape != Shape::TextOrJson);
            let path = (!is_whole).then(|| leaf.path.to_vec());
            if !leaf.is_member_name && (by_path.len() < MOST_PATHS || by_path.contains_key(&path)) {
                let texts = by_path.entry(path).or_default();
                texts.all.push(leaf.text.chars().take(LONGEST + 1).collect());
                texts.spread += usize::from(is_spread);
            }
        });
    }
    by_path
}

/// The notation that reads nearly all of the distinct texts, with each text's time. One more may stand for "never".
fn notation(texts: &[String]) -> Option<(Notation, Vec<Option<i64>>)> {
    let set = texts.iter().filter(|text| !["", "0", "-1"].contains(&text.as_str())).unique().collect_vec();
    let has_year = |text: &&&String| text.len() >= 6 && text.bytes().filter(u8::is_ascii_digit).count() >= 6;
    let first = set.iter().take(8).filter(has_year).collect_vec();
    let dates = DATES.iter().map(|&pattern| Notation::Date(pattern.into()));
    let notations = dates.chain([0, 3, 6, 9].map(Notation::Epoch));
    let likely = notations.filter(|notation| first.iter().any(|text| plausible(notation, text).is_some()));
    let unread = |notation: &Notation| set.iter().filter(|text| plausible(notation, text).is_none()).count();
    let (unread, best) = likely.map(|notation| (unread(&notation), notation)).min_by_key(|best| best.0)?;
    let times = texts.iter().map(|text| plausible(&best, text)).collect();
    (2 * unread < set.len() && unread <= 1 + set.len() / 10).then_some((best, times))
}

/// A text's time, unless it is mere digits that give a year in which no database's rows are made.
fn plausible(notation: &Notation, text: &str) -> Option<i64> {
    let years = match notation {
        Notation::Epoch(_) => 1990..2100,
        Notation::Date(pattern) if is_digits(pattern) => 1900..2100,
        Notation::Date(_) => 0..10_000,
    };
    notation.read(text).filter(|&time| day_of(time).is_some_and(|day| years.contains(&day.year())))
}

fn is_digits(pattern: &str) -> bool {
    pattern.starts_with("%Y%m")
}
