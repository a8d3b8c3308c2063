//! The config that `inspect --write-config` writes.

use itertools::Itertools;
use serde::Serialize;

use crate::analysis::personal::Suggestion;

/// A column that looks personal.
#[derive(Debug, Serialize)]
pub struct Personal {
    pub column: String,
    #[serde(flatten)]
    pub suggestion: Suggestion,
}

/// `found` names the undeclared links and rules, and `others` the columns that do not look personal, by table.
pub fn write(found: &[&String], personal: &[Personal], others: &[Vec<String>]) -> String {
    let found: String = found.iter().map(|name| format!("    # {},\n", quoted(name))).collect();
    let tables = others.iter().filter(|columns| !columns.is_empty());
    let others: String = tables
        .map(|columns| format!("    {},\n", columns.iter().map(|name| quoted(name)).format(", ")))
        .collect();
    let personal: String = personal.iter().map(entry).collect();
    format!(
        r#"# Aspect's config. docs/config.md and docs/masks.md list every entry.
version = 1

# Links and rules that Aspect found. Take the # from one to turn it off.
ignore = [
{found}]

# Take the # from the next line to refuse any column that is neither masked nor in `pass`.
# strict = true

# These columns are copied as they are, but for the real values of masked columns. Check the list.
pass = [
{others}]

# These columns look personal by their names, types or values. The presets are email, name, username, phone, street,
# postcode, ip, token, password, date, number, text, scrub, empty and null; mask_sql takes an expression over the row.
# `when` leaves the rows for which it is false, such as those that the application makes itself.
{personal}# A link that no foreign key declares:
# [[links]]
# table = "orders"
# columns = ["buyer"]
# parent = "users"
"#
    )
}

fn entry(personal: &Personal) -> String {
    let column = quoted(&personal.column);
    let Suggestion { mask, members, named_by, when } = &personal.suggestion;
    let Some(mask) = mask else {
        return format!("# No preset fits this one.\n# [columns.{column}]\n# mask_sql = \"...\"\n\n");
    };
    let mut lines = vec![format!("[columns.{column}]"), format!("mask = \"{}\"", mask.name())];
    lines.extend(when.iter().map(|sql| format!("when = {}", quoted(sql))));
    lines.extend(named_by.iter().map(|name| format!("named_by = {}", quoted(name))));
    lines
        .extend(members.iter().map(|(path, mask)| format!("members.{} = \"{}\"", quoted(path), mask.name())));
    lines.join("\n") + "\n\n"
}

/// A JSON string is a TOML string on one line.
fn quoted(name: &str) -> String {
    serde_json::Value::from(name).to_string()
}
