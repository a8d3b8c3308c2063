//! Seeded properties of the readers: no input makes them panic, and no statement is lost without a word.

use std::path::Path;

use itertools::Itertools;
use proptest::prelude::*;
use proptest::sample::select;

use super::log::tests::workload;
use super::{Inputs, migration};
use crate::text::pattern;

const FRAGMENTS: &str = "select ~t~ü~ ~\n~\t~;~'~\"~$$~$1~$65535~:x~:'x'~:~(~)~[~,~--~/*~*/~\\~\\\\~E'\\303~\\set x ~\\if ~\\else\n~\
    \\endif\n~\\gset~\\gexec~\\.~\\q~1~random(1, 9)~begin~commit~set ~reset~role~local ~prepare q as ~execute q~declare ~\
    copy t from stdin~-- name:~-- +goose Down\n~\n[1] LOG:  ~statement: ~duration: 1 ms  ~bind a: ~\n[1] DETAIL:  ~\
    parameters: ~prepare: ~\n[1] ERROR:  canceling statement~\n[1] STATEMENT:  ~\nMar 1 db pg[1]: [1-2] ~#012~db | ";

/// Statements that do work, each as its lines. Some are not for Aspect to run.
const STATEMENTS: [&str; 9] = [
    "select a\nfrom t\nwhere b = ';'",
    "select b from t -- c;\nwhere c = $$'$$",
    "select c from t where d = E'\\303\\251'",
    "select d from t",
    "update t\nset a = 1",
    "delete from t",
    "select a from copy.t where true",
    "vacuum t",
    "select /* aspect */ a from t",
];

fn noise() -> impl Strategy<Value = String> {
    prop::collection::vec(select(FRAGMENTS.split('~').collect_vec()), 0..30).prop_map(|parts| parts.concat())
}

/// Statements among `begin` and `commit`, which need not pair up, each from one of three sessions.
fn traffic() -> impl Strategy<Value = Vec<(u8, &'static str)>> {
    let statement = select([&STATEMENTS[..], &["begin", "commit"]].concat());
    prop::collection::vec((1..4u8, statement), 0..25).prop_map(|mut traffic| {
        traffic.push((1, STATEMENTS[0]));
        traffic
    })
}

fn log_lines(form: usize, session: u8, sql: &str) -> String {
    let lines = format!("[{session}] LOG:  duration: 1 ms  statement: {}", sql.replace('\n', "\n\t"));
    let wrapped = lines.lines().enumerate().map(|(nth, line)| match form {
        0 => format!("{line}\r\n"),
        1 => format!("db-1  | {}\n", line.replace('\t', "    ")),
        2 => format!(
            "Mar  1 10:00:00 db postgres[{session}]: [5-{}] {}\n",
            nth + 1,
            line.replace('\t', "#011")
        ),
        _ => format!("{}\n", serde_json::json!({ "log": format!("{line}\n") })),
    });
    wrapped.collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn any_text_gives_statements_or_a_reason(text in noise()) {
        let script = Inputs::of_script(&text).map(|inputs| inputs.scripts);
        let log = workload(&format!("[1] LOG:  statement: {text}"));
        for unit in [script, log].into_iter().flatten().flat_map(|workload| workload.units) {
            prop_assert!(!unit.statements.is_empty() && unit.statements.iter().all(|own| !own.sql.is_empty()));
        }
        let commands = migration::of_text(&text, Path::new("V1__a.sql")).unwrap_or_default();
        prop_assert!(commands.iter().all(|command| !command.sql.starts_with(['\\', ';'])));
    }

    #[test]
    fn a_script_keeps_each_statement_whole_and_in_order(traffic in traffic(), end in select(&[";\n", " \\g\n", "; -- '\n\\echo '\n"][..])) {
        let text: String = traffic.iter().map(|(_, sql)| format!("{sql}{end}")).collect();
        let written = traffic.iter().map(|(_, sql)| *sql).collect_vec();
        let commands = migration::of_text(&text, Path::new("m.sql")).unwrap();
        prop_assert_eq!(&commands.iter().map(|command| command.sql.as_str()).collect_vec(), &written);

        let units = Inputs::of_script(&text).unwrap().scripts.units;
        let read = units.iter().flat_map(|unit| &unit.statements).map(|own| own.sql.as_str()).collect_vec();
        prop_assert_eq!(read, written.into_iter().filter(|sql| STATEMENTS.contains(sql)).collect_vec());
    }

    #[test]
    fn each_logged_statement_is_run_or_counted(traffic in traffic(), form in 0..4usize) {
        // Transactions that differ only in how often a statement repeats are one unit, so each statement gets its own shape.
        let marked = |nth: usize, sql: &str| sql.replacen(" t", &format!(" t t{nth}"), 1).replace(".t", &format!(".t t{nth}"));
        let lines = traffic.iter().enumerate().map(|(nth, (session, sql))| log_lines(form, *session, &marked(nth, sql)));
        let log: String = lines.collect();
        let workload = workload(&log).unwrap();

        let notes = workload.notes.concat();
        let left_out: usize = pattern(r"\((\d+)\)").captures_iter(&notes).map(|count| count[1].parse::<usize>().unwrap()).sum();
        let run: usize = workload.units.iter().map(|unit| unit.statements.len() * unit.calls.unwrap() as usize).sum();
        let sent = traffic.iter().filter(|(_, sql)| STATEMENTS.contains(sql)).count();
        prop_assert_eq!(run + left_out, sent, "{}", notes);
        for statement in workload.units.iter().flat_map(|unit| &unit.statements) {
            prop_assert!(!statement.sql.starts_with("select a") || statement.sql.contains("where"));
        }
    }
}
