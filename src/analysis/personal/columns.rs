//! Finds the columns whose values are personal or secret as a whole.

use std::sync::LazyLock;

use anyhow::Result;
use itertools::Itertools;
use regex::Regex;

use super::hints::{self, regex};
use super::named_rows::naming_column;
use crate::analysis::masks::fits;
use crate::analysis::names::{is_role, is_vocabulary, snake};
use crate::catalog::{Catalog, ColumnId, Table, WireType};
use crate::config::Mask;
use crate::model::TableId;
use crate::spool::Spool;
use crate::spool::leaves::Shape;
use crate::spool::scalar::Scalar;

/// Between so many values of a column and twice as many show what form they have.
const SAMPLE: usize = 250;
const SAMPLED_LETTERS: usize = 600;
/// A category has at most so many values, each in so many rows on average.
const CATEGORIES: usize = 8;
const ROWS_A_CATEGORY: usize = 5;
/// Bytes that are no text and longer than this are a file, which cannot be searched.
const LONGEST_BINARY_KEY: usize = 128;

/// Values from all over a column, however few of its rows have one.
#[derive(Clone, Default)]
struct Sample {
    values: Vec<String>,
    seen: usize,
    halvings: u32,
    has_files: bool,
}

/// Those of `columns` that are personal, each with its preset unless none fits its type.
pub fn personal(
    catalog: &Catalog,
    spool: &Spool,
    table: TableId,
    columns: &[ColumnId],
) -> Result<Vec<(ColumnId, Option<Mask>)>> {
    let own = &catalog.tables[table];
    let shapes = columns.iter().map(|&at| Shape::of(&own.columns[at])).collect_vec();
    let mut samples = vec![Sample::default(); columns.len()];
    spool.each_row(table, |fields| {
        let fields = fields.collect_vec();
        for (&at, shape, sample) in itertools::izip!(columns, &shapes, &mut samples) {
            if let Some(bytes) = fields[at].filter(|bytes| !bytes.is_empty()) {
                sample.add(shape, bytes)?;
            }
        }
        Ok(())
    })?;
    let suggest = |(&at, sample)| Some((at, suggest(catalog, table, at, sample)?));
    Ok(columns.iter().zip(&samples).filter_map(suggest).collect())
}

impl Sample {
    fn add(&mut self, shape: &Shape, bytes: &[u8]) -> Result<()> {
        self.seen += 1;
        if self.seen.trailing_zeros() < self.halvings || !matches!(shape.element(), Shape::Scalar(_)) {
            return Ok(());
        }
        self.has_files |= *shape == Shape::Scalar(Scalar::Bytes)
            && bytes.len() > LONGEST_BINARY_KEY
            && std::str::from_utf8(bytes).is_err();
        shape.each_leaf(bytes, |leaf| {
            self.values
                .extend((!leaf.text.is_empty()).then(|| leaf.text.chars().take(SAMPLED_LETTERS).collect()));
        })?;
        if self.values.len() >= 2 * SAMPLE {
            self.values = std::mem::take(&mut self.values).into_iter().step_by(2).collect();
            self.halvings += 1;
        }
        Ok(())
    }

    fn mostly(&self, is_so: impl Fn(&str) -> bool) -> bool {
        2 * self.values.iter().filter(|text| is_so(text)).count() > self.values.len()
    }

    fn is_category(&self) -> bool {
        let distinct = self.values.iter().unique().count();
        (1..=CATEGORIES).contains(&distinct) && self.values.len() >= ROWS_A_CATEGORY * distinct
    }
}

/// `Some(None)` for a personal column that no preset fits.
fn suggest(catalog: &Catalog, id: TableId, at: ColumnId, sample: &Sample) -> Option<Option<Mask>> {
    let table = &catalog.tables[id];
    let column = &table.columns[at];
    let shape = Shape::of(column);
    if *shape.element() == Shape::Scalar(Scalar::Inet) {
        return Some(Some(Mask::Ip));
    }
    if column.base_type == "oid" {
        return Some(Some(Mask::Scrub));
    }
    let is_text = *Shape::opened(column).element() == Shape::TextOrJson
        || *shape.element() == Shape::Scalar(Scalar::Text);
    let by_form = if is_text { by_values(&sample.values) } else { None };
    let by_name =
        hints::by_name(&table.name, &column.name).filter(|&mask| bears_out(mask, table, at, sample));
    let mask = match (by_name, by_form) {
        (Some(Mask::Street), Some(form @ (Mask::Ip | Mask::Email))) => form,
        (Some(Mask::Name), _) if is_login(table, at, sample) => Mask::Username,
        (Some(mask), _) => mask,
        // Each row of a table of names and values has a form of its own.
        _ if naming_column(table, at).is_some() && !holds_secrets(table) && !is_uniform(&sample.values) => {
            return None;
        }
        (_, Some(Mask::Name)) if is_vocabulary(&table.name) => return None,
        (_, Some(form)) => form,
        _ if is_secret(catalog, id, at, sample) || is_account_elsewhere(table, at) => Mask::Token,
        _ if is_text && names_people(&column.name, sample) => Mask::Name,
        _ if sample.has_files && !table.is_keyed_on(at) => Mask::Empty,
        _ => return None,
    };
    match Shape::opened(column).element() {
        // Their members are looked at one by one.
        Shape::Json(_) | Shape::Hstore | Shape::Record(_) if mask != Mask::Token => None,
        _ if mask == Mask::Number && table.is_keyed_on(at) => None,
        _ if fits(mask, column) => Some(Some(mask)),
        // Such as `has_phone` or `orders_to_this_address`.
        _ if !shape.holds_text() && column.wire_type != WireType::Numeric => None,
        _ => Some(fits(Mask::Null, column).then_some(Mask::Null)),
    }
}

/// The form of most of some values.
pub fn by_values(values: &[String]) -> Option<Mask> {
    let forms = values.iter().filter_map(|text| hints::by_form(text)).counts();
    forms.into_iter().find(|&(_, count)| 2 * count > values.len()).map(|(form, _)| form)
}

fn is_uniform(values: &[String]) -> bool {
    values.iter().map(|text| (hints::by_form(text), hints::looks_random(text))).all_equal()
}

/// Whether a column's values are what its name suggests.
fn bears_out(mask: Mask, table: &Table, at: ColumnId, sample: &Sample) -> bool {
    let column = &table.columns[at];
    let name = &column.name;
    if column.wire_type.is_integer() || column.wire_type == WireType::Numeric && mask != Mask::Number {
        // Such as `phone_type` and `used_tokens`.
        let least_digits = if mask == Mask::Postcode { 4 } else { 6 };
        return !name.ends_with('s') && sample.mostly(|digits| digits.len() >= least_digits);
    }
    // A biography that most people share is a default.
    if mask == Mask::Text && sample.is_category() {
        return false;
    }
    let is_part_of_name = hints::is_first_name_column(name) || hints::is_last_name_column(name);
    let is_of_things = hints::may_name_things(name)
        && !hints::holds_people(&table.name)
        && table.columns.iter().all(|other| hints::by_name(&table.name, &other.name) != Some(Mask::Email))
        && sample.values.iter().all(|text| hints::by_form(text).is_none());
    let names_things = mask == Mask::Name
        && !is_part_of_name
        && (is_of_things
            || is_vocabulary(&table.name)
            || sample.is_category() && by_values(&sample.values).is_none());
    !names_things
        && (sample.values.is_empty() || sample.values.iter().any(|text| hints::could_be(mask, text)))
}

/// Whether a column such as `recipient` holds what may be full names, though of a kind that no list has.
fn names_people(column: &str, sample: &Sample) -> bool {
    let may_be_name = |text: &str| {
        let is_name_word =
            |word: &str| word.starts_with(char::is_uppercase) && !word.contains(char::is_numeric);
        (2..=4).contains(&text.split(' ').count())
            && text.split(' ').all(is_name_word)
            && !hints::is_common(text)
    };
    (is_role(column) || hints::holds_people(column)) && !sample.is_category() && sample.mostly(may_be_name)
}

/// Whether a `name` is what people log in with: one word, which no two of them share.
fn is_login(table: &Table, at: ColumnId, sample: &Sample) -> bool {
    let name = &table.columns[at].name;
    let is_plain_name = snake(name).split('_').all(|word| ["name", "lower", "normalized"].contains(&word));
    let is_one_word = |text: &String| !text.contains(' ');
    is_plain_name
        && !sample.values.is_empty()
        && sample.values.iter().all(is_one_word)
        && sample.values.iter().all_unique()
}

fn holds_secrets(table: &Table) -> bool {
    static PATTERN: LazyLock<Regex> = LazyLock::new(|| {
        regex(
            "(token|session|credential|secret|apikey|password)s?(_|$)|(^|_)(keys?|t?otps?|mfa|two_factors?|nonces?|grants?|invit[a-z]+|resets?|shares?|confirmations?|verifications?|magic_links?)(_|$)",
        )
    });
    PATTERN.is_match(&snake(&table.name))
}

/// Whether a column holds the ids under which a provider of logins knows people.
fn is_account_elsewhere(table: &Table, at: ColumnId) -> bool {
    static ID: LazyLock<Regex> = LazyLock::new(|| {
        regex("^(uid|sub|subject|extern(al)?_u?id|provider_(key|uid|(user|account)_id)|auth_?data)$")
    });
    static PROVIDER: LazyLock<Regex> = LazyLock::new(|| {
        regex("^((login|auth|identity)_?)?provider(_name|_id)?$|^(login|auth)_?(source|service)")
    });
    let is_of_logins = table.columns.iter().any(|other| PROVIDER.is_match(&snake(&other.name)))
        && table.columns.iter().any(|other| is_role(&other.name) || hints::holds_people(&table.name));
    ID.is_match(&snake(&table.columns[at].name)) && is_of_logins
}

/// Whether a name says that its random values are ids or hashes of content, which open no door.
pub fn names_public_value(name: &str) -> bool {
    static PATTERN: LazyLock<Regex> = LazyLock::new(|| {
        regex(
            "(^|_)(ids?|(scm|commit|tree|blob)id|[ug]?uid|ulid|oid|slug|sku|sha[0-9]*|commit|checksum|md5[a-z]*|etag|hash|digest|revision|version|ref|path|file_?name)(_|$)",
        )
    });
    let name = snake(name);
    PATTERN.is_match(&name) && !name.ends_with("session_id")
}

/// Whether a column holds values that were drawn so that nobody can guess them.
fn is_secret(catalog: &Catalog, id: TableId, at: ColumnId, sample: &Sample) -> bool {
    let table = &catalog.tables[id];
    let column = &table.columns[at];
    let (name, table_name) = (snake(&column.name), snake(&table.name));
    let is_bearer = name == "id"
        && ["session", "token", "reset", "invite", "invitation", "webhook"]
            .iter()
            .any(|end| table_name.trim_end_matches('s').ends_with(end));
    let last_word = name.rsplit('_').next().unwrap_or_default();
    let is_credential =
        holds_secrets(table) && ["key", "value", "code", "hash", "digest", "data"].contains(&last_word);
    let is_uuid = |text: &str| text.len() == 36 && text.matches('-').count() == 4;
    match Shape::of(column).element() {
        Shape::Scalar(Scalar::Text | Scalar::Uuid) if is_bearer || is_credential => {
            let is_code =
                |text: &str| text.len() >= 6 && text.contains(char::is_numeric) && !text.contains(' ');
            // The config will also serve when an empty table has rows. One of keys may hold those of translations.
            sample.values.is_empty() && !table_name.contains("key")
                || sample.mostly(|text| hints::looks_random(text) || is_uuid(text) || is_code(text))
        }
        Shape::Scalar(Scalar::Bytes) => is_bearer || is_credential || last_word == "key",
        Shape::Scalar(Scalar::Text) => {
            let is_pointed_at = catalog.links.iter().any(|link| link.parent == id && link.keys.contains(&at));
            !is_pointed_at && !names_public_value(&name) && sample.mostly(hints::looks_random)
        }
        _ => false,
    }
}
