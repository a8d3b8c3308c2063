//! What names suggest.

use std::sync::LazyLock;

use regex::Regex;

use crate::catalog::{ColumnId, Table};
use crate::config::Config;

/// Whether a name matches a pattern, which is compiled once.
macro_rules! matches_pattern {
    ($name:expr, $pattern:expr) => {{
        static PATTERN: LazyLock<Regex> =
            LazyLock::new(|| Regex::new($pattern).expect("the pattern is valid"));
        PATTERN.is_match(&snake($name))
    }};
}

/// `BlogPost` and `blog-post` as `blog_post`.
pub fn snake(name: &str) -> String {
    let (mut words, mut after_lower) = (String::new(), false);
    for letter in name.chars() {
        if letter.is_uppercase() && after_lower {
            words.push('_');
        }
        after_lower = letter.is_lowercase() || letter.is_numeric();
        words.extend(if letter.is_alphanumeric() { letter } else { '_' }.to_lowercase());
    }
    words
}

/// Whether `table` could be the table of the things called `thing`, which is in snake case.
pub fn is_table_of(table: &str, thing: &str) -> bool {
    let plurals =
        [("", ""), ("", "s"), ("", "es"), ("y", "ies"), ("person", "people"), ("child", "children")];
    let table = snake(table);
    plurals
        .iter()
        .any(|(one, many)| thing.strip_suffix(one).is_some_and(|stem| table.strip_suffix(many) == Some(stem)))
}

pub fn is_migrations(table: &str) -> bool {
    matches_pattern!(
        table,
        r"migrations?(_lock|_history)?$|schema_(version|history)$|alembic_version|databasechangelog|_db_version$|ar_internal_metadata|django_content_type"
    )
}

pub fn is_vocabulary(table: &str) -> bool {
    matches_pattern!(
        table,
        r"(^|_)(type|kind|status|state|category|categorie|country|countrie|currency|currencie|language|locale|genre|role|permission|region|unit|time_?zone|priority|prioritie)(s|es)?$"
    )
}

pub fn is_party(table: &str) -> bool {
    matches_pattern!(
        table,
        r"(^|_)(user|account|customer|client|person|people|member|author|tenant|org|organi[sz]ation|company|companie|team|shop|workspace|project)s?$"
    )
}

pub fn is_count(column: &str) -> bool {
    matches_pattern!(column, r"count|(^|_)(n|num|cnt|total)(_|$)")
}

/// The column that the config names; else the one that sounds like a creation time; else the first that does not
/// sound like another time.
pub fn time_column(table: &Table, config: &Config) -> Option<ColumnId> {
    if let Some(name) = config.tables.get(&table.label).and_then(|table| table.time.as_ref()) {
        return table.column(name);
    }
    let is_other = |name: &str| {
        matches_pattern!(
            name,
            r"updat|modif|chang|edit|delet|birth|born|(^|_)(dob|last|end|ends|due|until|to)(_|$)|expir|clos|finish|return|cancel"
        )
    };
    let usable = table
        .columns
        .iter()
        .enumerate()
        .filter(|(_, c)| c.wire_type.is_time() && c.generated.is_none() && !is_other(&c.name));
    usable
        .min_by_key(|(_, column)| (!matches_pattern!(&column.name, "creat|insert"), !column.not_null))
        .map(|(at, _)| at)
}
