use itertools::Itertools;

use super::*;
use crate::workload::input::Workload;
use crate::workload::input::relevance::Relevance;
use crate::workload::unit::{Protocol, Unit};

/// The workload that a log makes for the database `shop`, whose only table is `t` and whose only role is `web`.
pub fn workload(log: &str) -> Result<Workload> {
    let mut recorded = Recorded::default();
    let format = Format::of(log.as_bytes())?.context("it is no log")?;
    read(log.as_bytes(), format, &mut recorded)?;
    let relevance = Relevance {
        schemas: vec!["app".into()],
        catalogs: ["pg_class".into()].into(),
        objects: ["t".into()].into(),
        database: "shop".into(),
        roles: ["web".into()].into(),
    };
    let mut workload = Workload::default();
    recorded.add_to(&mut workload, "the log", &relevance, 5);
    Ok(workload)
}

/// A unit's statements with the values of their slowest call, and single spaces.
fn filled(unit: &Unit) -> String {
    let values = unit.given.iter().map(|(&number, values)| (number, values[0].clone())).collect();
    let sql = unit.statements.iter().map(|statement| &statement.sql).join("; ");
    crate::workload::parameters::fill(&sql, &values).sql.split_whitespace().join(" ")
}

fn units(log: &str) -> Vec<String> {
    workload(log).unwrap().units.iter().map(filled).collect()
}

#[test]
fn every_form_gives_the_whole_statement_with_its_values() {
    const FIRST: &str = "LOG:  duration: 1.5 ms  execute <unnamed>: select $2 from t -- all";
    const DETAIL: &str = "DETAIL:  Parameters: $1 = 'it''s, $2 = 3', $2 = NULL";
    let rds = "2024-01-01 10:00:00 UTC:10.0.0.5(41):web@shop:[7]:";
    let syslog = "Mar  1 10:00:00 db postgres[7]:";
    let heroku = "2024-01-01T10:00:01+00:00 app[postgres.7]: [TEAL]";
    let cloud = "2024-01-01 10:00:00.1 UTC [7]: [1-1] db=shop,user=web";
    let message = r"duration: 1.5 ms  execute a: select $2 from t -- all\nwhere a = $1";
    let detail = "parameters: $1 = 'it''s, $2 = 3', $2 = NULL";
    for log in [
        format!("{rds}{FIRST}\r\n\twhere a = $1\r\n{rds}{DETAIL}\r\n"),
        format!("{rds}{FIRST}\n    where a = $1\n{rds}{DETAIL}"),
        format!("{rds}{FIRST}\nwhere a = $1\n{rds}{DETAIL}").replace("  ", " "),
        format!("\0\0{rds}{FIRST}\n    where a = $1\0\n{rds}{DETAIL}").replace("  ", "\u{a0} "),
        format!(
            "\x1b[36mdb-1  | \x1b[0m{rds}{FIRST}\nweb-1 | GET /\ndb-1  | \twhere a = $1\ndb-1  | {rds}{DETAIL}"
        ),
        format!(
            "db | 2024-01-01T10:00:00.1Z {FIRST}\ndb | 2024-01-01T10:00:00.1Z \twhere a = $1\ndb | {DETAIL}"
        ),
        format!(
            "{syslog} [3-1] {FIRST}\nMar  1 10:00:00 db postgres[8]: [9-1] LOG:  checkpoint starting\n\
                 {syslog} [3-2] #011where a\n{syslog} [3-3]  = $1\n{syslog} [3-4] {DETAIL}"
        ),
        format!("{syslog} [3] {FIRST}#012#011where a = $1#012{DETAIL}"),
        format!(
            "{heroku} [20-1]  sql_error_code = 00000 {FIRST}\n{heroku} [20-2] \twhere a = $1\n\
                 2024-01-01T10:00:01+00:00 app[web.1]: Completed 200\n{heroku} [20-3]  sql_error_code = 00000 {DETAIL}"
        ),
        format!(
            r#"[ {{"textPayload": "{cloud} {DETAIL}", "timestamp": "2024-01-01T10:00:00.2Z"}},
                     {{"textPayload": "{cloud} {FIRST}\nwhere a = $1", "timestamp": "2024-01-01T10:00:00.1Z"}} ]"#
        ),
        format!(
            "@timestamp,@message\n2024-01-01 10:00:00.2,\"{rds}{DETAIL}\"\n\
             2024-01-01 10:00:00.1,\"{rds}{FIRST}\n\twhere a = $1\"\n"
        ),
        format!(
            "{{\n\"events\": [{{\"message\": \"{rds}{FIRST}\\n\\twhere a = $1\"}}, {{\"message\": \"{rds}{DETAIL}\"}}]}}"
        ),
        format!(
            "2024-01-01 10:00:00.1 UTC,\"u\",\"d\",7,,s,1,,t,,0,LOG,00000,\"{}\",\"{detail}\",,,,,,,,\"app\"\n",
            message.replace("\\n", "\n")
        ),
        format!(
            "sage\"}}\n{{\"pid\":7,\"message\":\"{message}\",\"detail\":\"{detail}\"}}\n{{\"pid\":9,\"mess"
        ),
    ] {
        assert_eq!(units(&log), ["select null from t -- all where a = 'it''s, $2 = 3'"], "{log}");
        assert!(workload(&log).unwrap().units[0].statements[0].sql.contains("all\n"), "{log}");
    }
}

#[test]
fn the_steps_of_a_call_are_one_call_and_each_step_counts_alone() {
    let log = "[1] LOG:  duration: 4 ms  parse S_1: select a from t where a = $1
[1] LOG:  duration: 4 ms  bind S_1/C_1: select a from t where a = $1
[1] DETAIL:  parameters: $1 = '1'
[1] LOG:  execute S_1/C_1: select a from t where a = $1
[2] LOG:  duration: 10 ms  bind <unnamed>: select b from t where b = $1
[2] DETAIL:  parameters: $1 = 'cu...'
[1] LOG:  duration: 4 ms
[3] LOG:  duration: 9 ms  execute fetch from <unnamed>/C_1: select c from t
[4] ERROR:  canceling statement due to statement timeout
[4] STATEMENT:  select d
\tfrom t
[5] LOG:  statement: select e from t
[5] ERROR:  column \"e\" does not exist
[5] STATEMENT:  select e from t";
    let expected = [
        "select d from t",
        "select a from t where a = '1'",
        "select b from t where b = $1",
        "select c from t",
    ];
    assert_eq!(units(log), expected);
    let workload = workload(log).unwrap();
    assert!(workload.units.iter().all(|unit| unit.calls == Some(1)));
    let protocols = workload.units.iter().map(|unit| unit.statements[0].protocol).collect_vec();
    assert_eq!(protocols[1..3], [Protocol::Prepared, Protocol::Bound]);
    assert!(workload.notes[0].contains("statements that failed (1)"));
}

#[test]
fn a_session_keeps_its_transaction_role_and_settings() {
    let log =
        "[1] web@shop LOG:  duration: 1 ms  statement: set app.tenant = 5; set client_encoding = 'latin1'
[1] web@shop LOG:  duration: 1 ms  statement: BEGIN
[1] web@shop LOG:  duration: 1 ms  statement: delete from t where a = 1
[2] gone@shop LOG:  duration: 1 ms  statement: execute q(4)
[2] gone@shop DETAIL:  prepare: prepare q as select a from t where a = $1 and b = 2;
[1] web@shop LOG:  duration: 1 ms  statement: update t set a = 2
[1] web@shop LOG:  duration: 1 ms  statement: COMMIT";
    assert_eq!(
        units(log),
        ["delete from t where a = 1; update t set a = 2", "select a from t where a = 4 and b = 2"]
    );
    let Workload { units, notes } = workload(log).unwrap();
    assert_eq!((units[0].role.as_deref(), units[1].role.as_deref()), (Some("web"), None));
    assert_eq!(units[0].settings, ["set app.tenant = 5"]);
    assert!(notes[0].contains("(gone)"));
}

#[test]
fn shapes_are_ranked_by_all_their_time_and_shown_by_their_slowest_call() {
    let log = "LOG:  duration: 5 ms  statement: select a::numeric(9, 2) from t order by 1
LOG:  duration: 1 ms  statement: select a::numeric(9, 2) from t order by 2
LOG:  duration: 3 ms  statement: SELECT * FROM t WHERE id IN (1, 2)
LOG:  duration: 12 ms  statement: begin; select * /* page */ from t where id in (7); commit";
    let units = workload(log).unwrap().units;
    assert_eq!(units.len(), 3);
    assert_eq!(
        (&*units[0].statements[0].sql, units[0].calls),
        ("select * /* page */ from t where id in ($1)", Some(2))
    );
    assert_eq!(units[1].statements[0].sql, "select a::numeric(9, 2) from t order by 1");
}

#[test]
fn what_is_not_the_applications_is_left_out_and_counted() {
    let log = "[1] db=shop LOG:  statement: vacuum t
[1] db=shop LOG:  statement: table copy.t
[1] db=shop LOG:  statement: select t.oid from pg_class t
[1] db=shop LOG:  statement: table app.t
[2] db=shop LOG:  statement: select /* aspect */ a from t
[3] db=shop,app=aspect LOG:  statement: select b from t
[4] LOG:  connection authorized: user=web database=other
[4] LOG:  statement: select c from t
[5] db=shop LOG:  statement: select d from t where a = 'cut";
    assert_eq!(units(log), ["table app.t"]);
    let note = workload(log).unwrap().notes.concat();
    for count in
        ["utility statements (1)", "own statements (2)", "cut off (1)", "databases (1)", "tables (2)"]
    {
        assert!(note.contains(count), "{note}");
    }
}

#[test]
fn a_script_that_speaks_of_logs_is_none() {
    let script = "-- LOG:  statement: x\nselect 'ERROR:  x', '\n{\"a\": 1}'";
    assert_eq!(Format::of(script.as_bytes()).unwrap(), None);
}
