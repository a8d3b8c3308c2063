//! Rewrites SQL to name the copy's objects in place of the source's.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::{Naming, SchemaDdl};
use crate::catalog::definitions::references::{self, Author, Meaning, Reference, replace};
use crate::catalog::definitions::{Kind, Statement};
use crate::sql::{ident, literal};

/// Rewrites `schema.name` wherever that names an object which is copied or which an extension brings.
pub struct Renamer<'a> {
    pub ddl: &'a SchemaDdl,
    pub naming: &'a Naming,
    /// The schema of each extension in the target database.
    pub extensions: &'a BTreeMap<String, String>,
}

impl Renamer<'_> {
    /// For SQL that PostgreSQL printed, such as a type or an expression.
    pub fn printed(&self, sql: &str) -> String {
        self.definition(sql, self)
    }

    /// A statement, without any roles that follow it.
    ///
    /// A function's body, its search path and SQL in strings are stored as text, and do not follow a schema that is
    /// renamed. They get the names of `at_run_time`.
    pub fn statement(&self, statement: &Statement, at_run_time: &Renamer) -> String {
        let has_sql_body = statement.kind == Kind::Function { is_sql: true };
        let sql = self.rewrite(&statement.sql, Author::Server, has_sql_body, at_run_time);
        match &statement.kind {
            Kind::Partition { bounds, .. } => format!("{sql} {bounds}"),
            _ => sql,
        }
    }

    /// The same for a part of a statement.
    pub fn definition(&self, sql: &str, at_run_time: &Renamer) -> String {
        self.rewrite(sql, Author::Server, false, at_run_time)
    }

    fn code(&self, text: &str) -> String {
        self.rewrite(text, Author::User, false, self)
    }

    fn rewrite(&self, sql: &str, author: Author, has_sql_body: bool, at_run_time: &Renamer) -> String {
        let found = references::read(sql, author).found;
        let on_path = found.iter().filter_map(|reference| match reference {
            Reference::PathEntry { schema, .. } => Some(schema.as_str()),
            _ => None,
        });
        let on_path = on_path.collect_vec();
        let edits = found.iter().filter_map(|reference| match reference {
            Reference::Name { schema, name, range, .. } => {
                Some((range.clone(), self.schema(schema.as_ref()?, name)?))
            }
            Reference::PathEntry { schema, range } => {
                Some((range.clone(), at_run_time.path(schema, &on_path)?))
            }
            Reference::Text { value, meaning, range } => {
                let new = match meaning {
                    Meaning::Object => self.code(value),
                    Meaning::Code => at_run_time.code(value),
                    Meaning::Body if has_sql_body => at_run_time.code(value),
                    Meaning::Body | Meaning::Setting | Meaning::Data => return None,
                };
                (new != *value).then(|| (range.clone(), quote_like(&sql[range.clone()], &new)))
            }
        });
        replace(sql, edits)
    }

    /// The schema of an object in the copy, as SQL, if that is another than in the source.
    fn schema(&self, schema: &str, name: &str) -> Option<String> {
        let target = match self.ddl.names.get(schema)?.get(name)? {
            Some(extension) => self.extensions.get(extension)?,
            None => self.naming.0.get(schema)?,
        };
        (target != schema).then(|| if needs_no_quotes(target) { target.clone() } else { ident(target) })
    }

    /// The schemas that take the place of one in a search path, as SQL, if they are others.
    fn path(&self, schema: &str, on_path: &[&str]) -> Option<String> {
        let copy = self.naming.0.get(schema).map_or(schema, String::as_str);
        let holds_more = self.ddl.schemas.get(schema).is_some_and(|traits| traits.holds_more);
        let extensions = self.ddl.extensions.iter().filter(|extension| extension.schema == schema);
        let homes =
            extensions.filter_map(|extension| self.extensions.get(&extension.name)).map(String::as_str);

        let mut schemas = vec![copy];
        schemas.extend(holds_more.then_some(schema));
        schemas.extend(homes.filter(|home| !on_path.contains(home)));
        let schemas = schemas.into_iter().unique().collect_vec();
        (schemas != [schema]).then(|| schemas.into_iter().map(literal).join(", "))
    }
}

/// A plain name stays unquoted, since it may stand in a string that some function quotes again.
fn needs_no_quotes(name: &str) -> bool {
    let is_plain = name.starts_with(|letter: char| letter.is_ascii_lowercase())
        && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_');
    // The only reserved words with an underscore are such as `current_date` and `session_user`.
    let may_be_reserved = !name.contains('_') || name.starts_with("current_") || name.ends_with("_user");
    is_plain && !may_be_reserved
}

/// `value` as a string constant of the same style as `old`, where that style can hold it.
fn quote_like(old: &str, value: &str) -> String {
    let tag = old.strip_prefix('$').and_then(|rest| rest.split_once('$')).map(|(tag, _)| format!("${tag}$"));
    match tag {
        Some(tag) if !value.contains(&tag) => format!("{tag}{value}{tag}"),
        _ if old.starts_with('\'') => format!("'{}'", value.replace('\'', "''")),
        _ => literal(value),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Rewrites from `shop` to `Big`, with citext in `my_ext`.
    fn rewritten(kind: Kind, sql: &str) -> String {
        let copied = ["t", "O'x", "_t", "===", "tenant"].map(|name| (name.to_string(), None));
        let brought = [("citext".to_string(), Some("citext".to_string()))];
        let names = [("shop".to_string(), copied.into_iter().chain(brought).collect())];
        let ddl = SchemaDdl { names: names.into(), ..SchemaDdl::default() };
        let naming = Naming([("shop".into(), "Big".into())].into());
        let extensions = [("citext".into(), "my_ext".into())].into();
        let renamer = Renamer { ddl: &ddl, naming: &naming, extensions: &extensions };
        renamer.statement(&Statement::new(0, kind, sql.into()), &renamer)
    }

    /// `@` marks where the schema is rewritten.
    #[track_caller]
    fn check(kind: Kind, marked: &str) {
        assert_eq!(rewritten(kind, &marked.replace('@', "shop")), marked.replace('@', "\"Big\""));
    }

    #[track_caller]
    fn check_body(marked: &str) {
        check(Kind::Function { is_sql: true }, &format!("CREATE FUNCTION @.t()\nAS $f${marked}$f$"));
    }

    #[test]
    fn only_names_of_copied_objects_change() {
        check(
            Kind::View,
            "select 'é', shop.id, x.shop.t, null::@._t\nfrom @.t, @.\"O'x\" where 1 operator(@.===) 2",
        );
        check(
            Kind::Default,
            "default 'shop.t'::text || nextval('@.t'::regclass) || nextval(('@.t'::text)::regclass)",
        );
        assert_eq!(rewritten(Kind::Default, "'b'::shop.citext"), "'b'::my_ext.citext");
    }

    #[test]
    fn a_string_changes_only_if_it_is_run() {
        check(Kind::View, "select * from ts_stat('select a from @.t where b = ''shop.t'''::text)");
        check_body("execute format('delete from @ . t where a = %L', 'shop.t') using 'shop.t'; -- shop.t");
        check_body("q := $q$table @.t$q$; r := 'shop.t'; execute q; raise notice 'shop.t'");
        check_body("select current_setting('shop.tenant'), @.tenant(); set local shop.tenant = 1");
    }

    #[test]
    fn a_body_in_another_language_stays() {
        check(Kind::Function { is_sql: false }, "CREATE FUNCTION @.t() AS $f$return shop.t$f$");
    }

    #[test]
    fn a_search_path_names_the_copy() {
        let sql = "CREATE FUNCTION f()\n SET search_path TO 'a, b', 'shop'\nAS $f$ $f$";
        assert_eq!(rewritten(Kind::Function { is_sql: true }, sql), sql.replace("'shop'", "E'Big'"));
    }
}
