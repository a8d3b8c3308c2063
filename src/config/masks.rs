//! What the config says about masks.

use serde::{Deserialize, Serialize};

use super::{ColumnConfig, Config};

const REDACTED: &str = "(removed)";

/// A preset that replaces a column's values. docs/masks.md describes each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mask {
    #[serde(alias = "e-mail")]
    Email,
    Name,
    Username,
    Phone,
    Street,
    Postcode,
    Ip,
    Token,
    Password,
    Date,
    Number,
    Text,
    /// Replaces only the personal values within a text or a document.
    Scrub,
    Empty,
    #[serde(alias = "NULL")]
    Null,
}

impl Mask {
    /// As the config spells it.
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

impl ColumnConfig {
    /// The preset of the column as a whole. Where only some JSON members are named, the others are scrubbed.
    pub fn preset(&self) -> Option<Mask> {
        self.mask.or((!self.members.is_empty()).then_some(Mask::Scrub))
    }

    pub fn has_mask(&self) -> bool {
        self.preset().is_some() || self.mask_sql.is_some()
    }
}

impl Config {
    /// The entry that masks `table.column`: its own, or else the longest wildcard that matches it.
    /// A column that `pass` names in full is exempt from wildcards.
    pub fn mask_entry(&self, column: &str) -> Option<&ColumnConfig> {
        if let Some(own) = self.columns.get(column).filter(|own| own.has_mask()) {
            return Some(own);
        }
        if self.pass.iter().any(|name| name == column) {
            return None;
        }
        let matching =
            self.columns.iter().filter(|(pattern, own)| own.has_mask() && matches(pattern, column));
        matching.max_by_key(|(pattern, _)| pattern.len()).map(|(_, own)| own)
    }

    /// The expression that masks `table.column`.
    pub fn mask_sql(&self, column: &str) -> Option<&str> {
        self.mask_entry(column)?.mask_sql.as_deref()
    }

    /// The condition under which `table.column` is masked, unless that is always.
    pub fn mask_condition(&self, column: &str) -> Option<&str> {
        self.mask_entry(column)?.when.as_deref()
    }

    /// What the source evaluates for a column with a `mask_sql`; `real` is the column as SQL.
    pub fn mask_expression(&self, column: &str, real: &str, type_name: &str) -> Option<String> {
        let masked = format!("(\n{}\n)::{type_name}", self.mask_sql(column)?);
        Some(match self.mask_condition(column) {
            Some(condition) => {
                format!("case when (\n{condition}\n) is not false then {masked} else {real} end")
            }
            None => masked,
        })
    }

    /// Whether the user has said that `table.column` may be copied as it is.
    pub fn passes(&self, column: &str) -> bool {
        self.pass.iter().any(|pattern| matches(pattern, column))
    }

    /// The config for a command that works on the real values.
    pub fn without_masks(&self) -> Config {
        let mut config = Config { strict: false, ..self.clone() };
        for column in config.columns.values_mut() {
            column.mask = None;
            column.mask_sql = None;
            column.members.clear();
            column.named_by = None;
            column.when = None;
        }
        config.columns.retain(|_, column| *column != ColumnConfig::default());
        config
    }

    /// The config as it may stay beside a copy: without its expressions, which can hold a salt or a real value.
    pub fn redacted(&self) -> Config {
        let mut config = self.clone();
        for column in config.columns.values_mut() {
            column.mask_sql.iter_mut().chain(&mut column.when).for_each(|sql| *sql = REDACTED.into());
        }
        config
    }

    pub fn has_masks(&self) -> bool {
        self.columns.values().any(ColumnConfig::has_mask)
    }

    /// Whether it has lost an expression, and so cannot mask a source again.
    pub fn is_redacted(&self) -> bool {
        self.columns
            .values()
            .flat_map(|column| column.mask_sql.iter().chain(&column.when))
            .any(|sql| sql == REDACTED)
    }
}

/// Whether `name` fits a pattern in which `*` stands for any text.
pub fn matches(pattern: &str, name: &str) -> bool {
    let Some((head, tail)) = pattern.split_once('*') else { return pattern == name };
    let Some(rest) = name.strip_prefix(head) else { return false };
    (0..=rest.len()).any(|skipped| rest.get(skipped..).is_some_and(|rest| matches(tail, rest)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_closest_entry_masks_a_column() {
        let config = Config::parse(
            r#"pass = ["shops.email", "users.*"]
               columns."*.*mail".mask = "text"
               columns."users.*email".mask = "email"
               columns."users.old_email".mask = "null""#,
        )
        .unwrap();
        let mask = |column| config.mask_entry(column).and_then(ColumnConfig::preset);
        assert_eq!(mask("users.old_email"), Some(Mask::Null));
        assert_eq!(mask("users.email"), Some(Mask::Email));
        assert_eq!(mask("notes.émail"), Some(Mask::Text));
        assert_eq!(mask("shops.email"), None);
        assert_eq!(mask("users.email_sent"), None);
    }
}
