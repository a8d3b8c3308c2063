//! Where each of the source's schemas goes, and SQL that names the copy's objects in place of the source's.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use anyhow::{Result, ensure};
use itertools::Itertools;
use regex::{Captures, Regex};
use serde::{Deserialize, Serialize};

use super::SchemaDdl;
use crate::error::Usage;
use crate::sql::{NAME, ident, literal, unquote};

/// The copy's schema for each schema that objects are copied from.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Naming(pub BTreeMap<String, String>);

/// The copy's name for each of `schemas`. One name for several is their prefix.
pub fn copy_names(schemas: &[String], into: &[String]) -> Result<Vec<String>> {
    let names = match into {
        [] => schemas.to_vec(),
        [prefix] if schemas.len() > 1 => schemas.iter().map(|schema| format!("{prefix}_{schema}")).collect(),
        _ => into.to_vec(),
    };
    let usage = |message: String| Usage(message);
    ensure!(
        names.len() == schemas.len() && names.iter().all_unique(),
        usage("give one name for each schema, or one as their prefix".into())
    );
    for name in &names {
        ensure!(
            (1..64).contains(&name.len()),
            usage(format!("`{name}` cannot be a schema's name; give 1 to 63 bytes"))
        );
        let is_reserved = ["aspect", "information_schema"].contains(&name.as_str())
            || ["pg_", "aspect_work_", "aspect_build_"].iter().any(|prefix| name.starts_with(prefix));
        ensure!(!is_reserved, usage(format!("the name `{name}` is reserved; choose another for --into")));
    }
    Ok(names)
}

impl Naming {
    /// With `--into`, objects from other schemas join the first of the copy, unless their names clash there.
    pub fn new(schemas: &[String], into: &[String], ddl: &SchemaDdl) -> Result<Naming> {
        let names = copy_names(schemas, into)?;
        let mut naming: BTreeMap<String, String> =
            schemas.iter().cloned().zip(names.iter().cloned()).collect();
        let mut taken = ddl.copied(&schemas[0]).collect_vec();
        for other in
            ddl.names.keys().filter(|&other| !schemas.contains(other) && ddl.copied(other).next().is_some())
        {
            let name = if into.is_empty() {
                other.clone()
            } else if ddl.copied(other).any(|name| taken.contains(&name)) {
                copy_names(std::slice::from_ref(other), &[format!("{}_{other}", names[0])])?.remove(0)
            } else {
                taken.extend(ddl.copied(other));
                names[0].clone()
            };
            naming.insert(other.clone(), name);
        }
        Ok(Naming(naming))
    }

    /// The schemas of the copy.
    pub fn targets(&self) -> Vec<String> {
        self.0.values().cloned().sorted().dedup().collect()
    }

    /// The same, with the hidden schemas in which a run builds its copy.
    pub fn building(&self, run: i64) -> Naming {
        let targets = self.targets();
        let hidden = |target: &String| {
            format!("aspect_build_{run}_{}", targets.partition_point(|other| other < target))
        };
        Naming(self.0.iter().map(|(source, target)| (source.clone(), hidden(target))).collect())
    }
}

/// Rewrites `schema.name` wherever that names an object which is copied or which an extension brings.
pub struct Renamer<'a> {
    pub ddl: &'a SchemaDdl,
    pub naming: &'a Naming,
    /// The schema of each extension in the target database.
    pub extensions: &'a BTreeMap<String, String>,
}

static QUALIFIED: LazyLock<String> =
    LazyLock::new(|| format!(r"(\.?)({NAME})(?:(\s*\.\s*)({NAME}|[-+*/<>=~!@#%^&|`?]+))?"));

impl Renamer<'_> {
    fn name(&self, found: &Captures) -> String {
        let new = || {
            let (schema, name) =
                (unquote(&found[2]), unquote(found.get(4).filter(|_| found[1].is_empty())?.as_str()));
            let target = match self.ddl.names.get(&schema)?.get(&name)? {
                Some(extension) => self.extensions.get(extension)?,
                None => self.naming.0.get(&schema)?,
            };
            // A plain name stays unquoted, since it may stand in a string that some function quotes again.
            let is_plain = target.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'_');
            let is_plain = is_plain
                && target.contains('_')
                && target.starts_with(|letter: char| letter.is_ascii_lowercase())
                && !target.starts_with("current_")
                && !target.ends_with("_user");
            (*target != schema).then(|| {
                format!("{}{}{}", if is_plain { target.clone() } else { ident(target) }, &found[3], &found[4])
            })
        };
        new().unwrap_or_else(|| found[0].into())
    }

    /// For SQL that PostgreSQL printed. A string is data, unless it is cast to the name of an object.
    pub fn printed(&self, sql: &str) -> String {
        static PARTS: LazyLock<Regex> = LazyLock::new(|| {
            Regex::new(&format!(r"(?:{}|'((?:[^']|'')*)'(::reg)?)", *QUALIFIED))
                .expect("the pattern is valid")
        });
        let part = |found: &Captures| match (found.get(5), found.get(6)) {
            (Some(name), Some(_)) => {
                format!("'{}'::reg", self.body(&name.as_str().replace("''", "'")).replace('\'', "''"))
            }
            (Some(_), None) => found[0].into(),
            _ => self.name(found),
        };
        PARTS.replace_all(sql, part).into()
    }

    /// For the text of a function, where strings may be SQL too.
    pub fn body(&self, text: &str) -> String {
        static NAMES: LazyLock<Regex> = LazyLock::new(|| {
            // A stray double quote in a comment or a string must not hide the rest of the text.
            Regex::new(&QUALIFIED.replace(r#"[^"]"#, r#"[^"\n]"#)).expect("the pattern is valid")
        });
        NAMES.replace_all(text, |found: &Captures| self.name(found)).into()
    }

    /// A function's definition, whose body and search path follow `inner`.
    pub fn function(&self, definition: &str, inner: &Renamer) -> String {
        let (head, body) = definition.split_at(definition.find("\nAS $").unwrap_or(definition.len()));
        let line = |line: &str| match line.strip_prefix(" SET search_path TO ") {
            Some(path) => {
                let schema = |quoted: &str| {
                    inner
                        .naming
                        .0
                        .get(&quoted.trim_matches('\'').replace("''", "'"))
                        .map(|name| literal(name))
                };
                format!(
                    " SET search_path TO {}",
                    path.split(", ").map(|quoted| schema(quoted).unwrap_or(quoted.into())).join(", ")
                )
            }
            None => line.into(),
        };
        self.printed(&head.split('\n').map(line).join("\n")) + &inner.body(body)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_of_copied_objects_change() {
        let names = [(
            "shop".into(),
            [("t".into(), None), ("O'x".into(), None), ("citext".into(), Some("citext".into()))].into(),
        )];
        let ddl = SchemaDdl { names: names.into(), ..SchemaDdl::default() };
        let (naming, extensions) =
            (Naming([("shop".into(), "Big".into())].into()), [("citext".into(), "my_ext".into())].into());
        let renamer = Renamer { ddl: &ddl, naming: &naming, extensions: &extensions };
        let check = |sql, expected| assert_eq!(renamer.printed(sql), expected);
        check("select shop.id, x.shop.t from shop.t", r#"select shop.id, x.shop.t from "Big".t"#);
        check(
            "default 'shop.t'::text || nextval('shop.t'::regclass)",
            r#"default 'shop.t'::text || nextval('"Big".t'::regclass)"#,
        );
        check(r#"shop."O'x" a, 'b'::shop.citext"#, r#""Big"."O'x" a, 'b'::my_ext.citext"#);
        assert_eq!(renamer.body("execute 'delete from SHOP . t'"), r#"execute 'delete from "Big" . t'"#);
    }
}
