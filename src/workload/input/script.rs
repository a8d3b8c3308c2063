//! Makes the units of a workload from a SQL file or a pgbench script.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::Workload;
use super::client::{Call, Client, Transaction};
use super::prepared::{call_of, executed, prepared};
use super::psql::{Ending, Item, Quoting, Script, Use, Variable, Written};
use crate::sql::tokens::{Piece, replace, solid};
use crate::text;
use crate::workload::parameters::Value;
use crate::workload::unit::{Protocol, Unit};

/// What follows the colon of a comment such as `-- name: inbox`.
pub fn directive<'a>(comment: &'a str, key: &str) -> Option<&'a str> {
    let (found, value) = comment.strip_prefix("--")?.split_once(':')?;
    found.trim().eq_ignore_ascii_case(key).then(|| value.trim())
}

/// Adds the script's units to `workload`.
pub fn read(text: &str, path: Option<&Path>, workload: &mut Workload) -> Result<()> {
    let script = Script::read(text, path)?;
    let calls_of_prepared = script.items.iter().filter_map(|item| match item {
        Item::Statement(written) => executed(&written.text),
        Item::Comment(_) => None,
    });
    let mut reader = Reader { executed: calls_of_prepared.collect(), ..Reader::default() };
    for item in script.items {
        match item {
            Item::Comment(comment) => reader.comment(&comment)?,
            Item::Statement(written) => reader.statement(written)?,
        }
    }
    let unfinished = reader.client.end();
    reader.add(unfinished);
    ensure!(!reader.units.is_empty(), "it holds no query; write some, with `;` between");

    for mut unit in reader.units {
        if unit.name.is_empty() {
            unit.name = format!("query {}", workload.units.len() + 1);
        }
        workload.units.push(unit);
    }
    workload.notes.extend(script.notes);
    Ok(())
}

#[derive(Default)]
struct Reader {
    client: Client,
    units: Vec<Unit>,
    /// For the next unit, or the open transaction.
    name: Option<String>,
    budget: Option<Duration>,
    target: Option<f64>,
    /// The queries of `PREPARE` by name, and the names that some `EXECUTE` has.
    prepared: BTreeMap<String, String>,
    executed: BTreeSet<String>,
}

impl Reader {
    fn comment(&mut self, comment: &str) -> Result<()> {
        let is_named = self.client.is_in_transaction() && self.name.is_some();
        if let Some(name) = directive(comment, "name").filter(|_| !is_named) {
            self.name = Some(name.into());
        }
        if let Some(time) = directive(comment, "budget") {
            let budget = text::parse_duration(time, "ms")
                .map_err(|remedy| anyhow!("in `{}`: {remedy}", comment.trim()))?;
            self.budget = Some(budget);
        }
        if let Some(number) = directive(comment, "target") {
            let target = number.replace('_', "").parse().ok().filter(|target: &f64| target.is_finite());
            let remedy = || format!("in `{}`: write a plain number, such as 1200 or 0.35", comment.trim());
            self.target = Some(target.with_context(remedy)?);
        }
        Ok(())
    }

    fn statement(&mut self, written: Written) -> Result<()> {
        let mut call = call_with_variables(written)?;
        if let Some((name, query)) = prepared(&call.sql) {
            self.prepared.insert(name.clone(), query.into());
            if self.executed.contains(&name) {
                return Ok(());
            }
            call = Call { sql: query.into(), protocol: Protocol::Prepared, ..call.clone() };
        } else if let Some(name) = executed(&call.sql) {
            let query = self
                .prepared
                .get(&name)
                .with_context(|| format!("`{}` has no PREPARE before it; add it", call.text))?;
            call = call_of(query, call);
        }
        let completed = self.client.send(call)?;
        self.add(completed);
        Ok(())
    }

    fn add(&mut self, transaction: Option<Transaction>) {
        let Some(transaction) = transaction else { return };
        let name = self.name.take().unwrap_or_default();
        let (budget, target) = (self.budget.take(), self.target.take());
        self.units.push(Unit { name, budget, target, ..transaction.into_unit() });
    }
}

/// Turns each variable that stands for a value into a numbered parameter, with the script's values if it has any.
fn call_with_variables(written: Written) -> Result<Call> {
    let Written { text, uses, ending } = written;
    let start = text::shortened(&text, 40);
    let stores = match ending {
        Ending::Plain => BTreeMap::new(),
        Ending::Stores(stores) => stores,
        Ending::RunsResult => bail!("`{start}` ends with \\gexec, which only --migration and --try follow"),
        Ending::Rows(_) => bail!("`{start}` reads from stdin, which only --migration and --try follow"),
    };
    let numbered = solid(&text).iter().filter_map(Piece::parameter).max().unwrap_or(0);
    let protocol = if numbered > 0 { Protocol::Bound } else { Protocol::Text };
    let mut call = Call { protocol, stores, ..Call::default() };
    let mut edits = Vec::new();
    for (range, used) in uses {
        let values = values_of(&used);
        if values.is_none() && (used.variable.is_some() || used.quoting == Quoting::Identifier) {
            let missing = || format!("`{}` has no value; give it one with \\set", &text[range.clone()]);
            edits.push((range.clone(), used.text().with_context(missing)?));
            continue;
        }
        let is_same = |(number, name): &(&usize, &String)| {
            **name == used.name && call.given.get(number) == values.as_ref()
        };
        let known = call.variables.iter().find(is_same).map(|(number, _)| *number);
        let number = known.unwrap_or(numbered + call.variables.len() + 1);
        call.variables.insert(number, used.name);
        call.given.extend(values.map(|values| (number, values)));
        edits.push((range, format!("${number}")));
    }
    Ok(Call { sql: replace(&text, edits), text, ..call })
}

/// None for a variable that is not set, and for text that psql puts in as it is, such as a table's name.
fn values_of(used: &Use) -> Option<Vec<Value>> {
    let texts = match used.variable.as_ref()? {
        Variable::Text(text) => std::slice::from_ref(text),
        Variable::Computed(numbers) => &numbers[..],
    };
    let value = |text: &String| match used.quoting {
        Quoting::Literal => Some(Value::text(text)),
        Quoting::Bare => Value::text(text).unquoted(),
        Quoting::Identifier => None,
    };
    texts.iter().map(value).collect()
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;

    fn units(text: &str) -> Result<Vec<Unit>> {
        let mut workload = Workload::default();
        read(text, None, &mut workload).map(|()| workload.units)
    }

    fn sql(unit: &Unit) -> String {
        unit.statements.iter().map(|statement| &statement.sql).join("; ")
    }

    fn check(text: &str, expected: &[(&str, &str)]) {
        let found = units(text).unwrap().iter().map(|unit| (unit.name.clone(), sql(unit))).collect_vec();
        assert_eq!(found.iter().map(|(name, sql)| (&**name, &**sql)).collect_vec(), expected);
    }

    #[test]
    fn files_split_as_psql_splits_them() {
        check(
            "-- ü; \nselect 'ä;\n''' /* ; /* ; */ */ , 2;;\nselect $a$;$a$",
            &[("query 1", "select 'ä;\n''' /* ; /* ; */ */ , 2"), ("query 2", "select $a$;$a$")],
        );
        check(
            "\\echo don't\n-- name: a\nselect E'\\';'\n--Name: b: c\ntable \"x;\" -- end\n;",
            &[("a", "select E'\\';'"), ("b: c", "table \"x;\"")],
        );
        check(
            "select 1 \\gset\nselect 2 \\; select 3",
            &[("query 1", "select 1"), ("query 2", "select 2"), ("query 3", "select 3")],
        );
        assert!(units("select 'a").is_err() && units("-- nothing").is_err());
    }

    #[test]
    fn variables_become_parameters() {
        let script = "\\set id 2 * \\\n 21\n\\set t users\nselect a[1:n], b::int from :t where :id in (:id, $1, :'other')";
        let unit = units(script).unwrap().remove(0);
        assert_eq!(sql(&unit), "select a[1:n], b::int from users where $2 in ($2, $1, $3)");
        assert_eq!(unit.given.keys().collect_vec(), [&2]);
        assert_eq!(unit.given[&2][0], Value::Number("42".into()));
    }

    #[test]
    fn a_name_has_one_value_in_a_transaction_and_a_number_belongs_to_its_statement() {
        let script = "-- name: buy\n-- budget: 2s\nbegin isolation level serializable;
            insert into t values (:who, $1) returning id, 1 as other \\gset new_
            -- name: inner\nupdate u set t = :new_id where who = :who and n = $1; commit; table t";
        let units = units(script).unwrap();
        let expected = "SET TRANSACTION isolation level serializable; insert into t values ($2, $1) returning id, 1 as other; \
                        update u set t = $4 where who = $2 and n = $3";
        assert_eq!((&*units[0].name, &*sql(&units[0])), ("buy", expected));
        assert_eq!(units[0].statements[1].stores, [("id".into(), 4)].into());
        assert_eq!(units[0].parameter_names[&3], "$1 of statement 3");
        assert_eq!((units[0].budget, units[1].budget), (Some(Duration::from_secs(2)), None));
    }

    #[test]
    fn a_target_is_for_the_next_unit_alone() {
        let units = units("-- target: 1_200\ntable t; table u;\n-- Target: 0.5\ntable v").unwrap();
        assert_eq!(units.iter().map(|unit| unit.target).collect_vec(), [Some(1200.0), None, Some(0.5)]);
    }

    #[test]
    fn settings_and_roles_last_as_long_as_on_the_server() {
        let script =
            "\\set n 7\nset a = 0; set a = :n; set role \"Web\"; begin; set local b = 2; table t; commit;
            reset role; table u; reset all; set session authorization 'x'; table v";
        let units = units(script).unwrap();
        assert_eq!(sql(&units[0]), "set local b = 2; table t");
        assert_eq!(
            units.iter().map(|unit| unit.role.as_deref()).collect_vec(),
            [Some("Web"), None, Some("x")]
        );
        assert_eq!(
            units.iter().map(|unit| unit.settings.join(";")).collect_vec(),
            ["set a = 7", "set a = 7", ""]
        );
    }

    #[test]
    fn an_execute_calls_its_prepared_query() {
        let script =
            "prepare q (int) as select $2, $1, $3; execute q(5, :x, least(1, 2)); prepare r as select $1";
        let units = units(script).unwrap();
        assert_eq!(units.iter().map(sql).collect_vec(), ["select $1, $2, (least(1, 2))", "select $1"]);
        assert_eq!(units[0].given, [(2, vec![Value::number(5)])].into());
        assert!(units.iter().all(|unit| unit.statements[0].protocol == Protocol::Prepared));
    }

    #[test]
    fn only_one_branch_runs() {
        let script = "\\set on yes\n\\if :{?off}\n\\if :unknown\ntable a;\n\\endif\n\\elif :on\ntable b;\n\\else\n\\connect x\n\\endif
            \\if 2 * 3 > 7\ntable c;\n\\endif\n\\q\ntable d";
        check(script, &[("query 1", "table b")]);
    }

    #[test]
    fn what_cannot_be_followed_is_refused_by_name() {
        for (script, words) in [
            ("table t;\n\\connect other", "line 2: Aspect cannot follow psql's `\\connect`"),
            ("select true as x \\gset\n\\if :x\n\\endif", "`\\if :x`"),
            ("set app.tenant = :t; table t", "needs a value"),
            ("-- budget: soon\ntable t", "-- budget: soon"),
            ("-- target: many\ntable t", "-- target: many"),
            ("\\if on\ntable t", "\\endif"),
        ] {
            let error = format!("{:#}", units(script).unwrap_err());
            assert!(error.contains(words), "{error}");
        }
    }
}
