use serde_json::json;

use super::*;

fn scan(kind: &str, table: &str, rows: u32) -> Value {
    json!({"Node Type": kind, "Relation Name": table, "Alias": table, "Plan Rows": rows})
}

#[test]
fn changes_are_told_in_words() {
    let plan = |kind: &str, batches: u32, rows: u32| {
        let hash =
            json!({"Node Type": "Hash", "Hash Batches": batches, "Plans": [scan("Seq Scan", "posts", rows)]});
        let join = json!({"Node Type": "Hash Join", "Join Type": "Inner", "Plans": [scan(kind, "comments", rows), hash]});
        Plan::of(&json!({"Plan": join}))
    };
    let old = plan("Index Scan", 1, 100);
    let new = plan("Seq Scan", 4, 10_000);
    assert_eq!(
        old.changes(&new),
        ["index scan on comments became a sequential scan", "the hash of posts now spills to disk"]
    );
    assert_eq!(old.changes(&old), [""; 0]);
    assert_eq!(old.swelling(&new, 10.0).unwrap(), "the sequential scan on posts handles 100 times the rows");
    assert_eq!(old.swelling(&new, 100.0), None);
}

#[test]
fn a_subquery_that_is_no_longer_hashed_is_laid_to_work_mem_and_not_to_compiling() {
    let plan = |mut subquery: Value| {
        subquery["Parent Relationship"] = "SubPlan".into();
        let mut posts = scan("Seq Scan", "posts", 10);
        posts["Total Cost"] = 1e9.into();
        posts["Plans"] = json!([subquery]);
        Plan::of(&json!({"Plan": posts, "JIT": {"Functions": 9}, "work_mem": "4MB"}))
    };
    let hashed = plan(scan("Seq Scan", "votes", 10));
    let searched = plan(json!({"Node Type": "Materialize", "Plans": [scan("Seq Scan", "votes", 10)]}));
    let cause = searched.cause().unwrap();
    assert!(cause.starts_with("the subquery of votes does not fit in work_mem (4MB)"), "{cause}");
    assert_eq!(hashed.changes(&searched), [cause]);
}

#[test]
fn the_cause_is_the_step_with_most_time_of_its_own() {
    let timed = |mut node: Value, ms: f64, loops: u32| {
        node["Actual Total Time"] = ms.into();
        node["Actual Loops"] = loops.into();
        node
    };
    let scans = [timed(scan("Seq Scan", "a", 1), 30.0, 1), timed(scan("Index Scan", "b", 1), 0.06, 1000)];
    let join = timed(json!({"Node Type": "Nested Loop", "Join Type": "Inner", "Plans": scans}), 100.0, 1);
    assert_eq!(Plan::of(&json!({"Plan": join})).cause().unwrap(), "the index scan on b");
    let checked = json!({"Plan": join, "Triggers": [{"Constraint Name": "b_a_fkey", "Time": 500.0}]});
    assert_eq!(Plan::of(&checked).cause().unwrap(), "the check of b_a_fkey");
}

#[test]
fn a_distributed_plan_shows_one_task() {
    let posts =
        |name: &str| json!({"Node Type": "Seq Scan", "Relation Name": name, "Alias": "p", "Plan Rows": 9});
    let spread = |job: Value| {
        Plan::of(&json!({"Plan": {"Node Type": "Custom Scan", "Distributed Query": {"Job": job}}}))
    };
    let plain = Plan::of(&json!({"Plan": posts("posts")}));
    let sharded =
        spread(json!({"Task Count": 32, "Tasks": [{"Remote Plan": [[{"Plan": posts("posts_102127")}]]}]}));
    assert_eq!(
        sharded.lines(),
        ["distributed query in 32 tasks of posts (0 rows)", "  sequential scan on posts (9 rows)"]
    );
    assert_eq!(plain.changes(&sharded), ["it now runs on shards"]);
    let moving = spread(json!({"Task Count": 12, "Dependent Jobs": []}));
    assert_eq!(sharded.changes(&moving)[0], "its join now moves rows between the workers");
}

#[test]
fn an_incremental_sort_spills_too() {
    let groups =
        json!({"Sort Methods Used": ["external merge"], "Sort Space Disk": {"Peak Sort Space Used": 900}});
    let sort = json!({"Node Type": "Incremental Sort", "Pre-sorted Groups": groups, "Plans": [scan("Index Scan", "t", 9)]});
    let spill = Plan::of(&json!({"Plan": sort, "work_mem": "4MB"})).spill().unwrap();
    assert_eq!(spill, "the incremental sort of t outgrows work_mem (4MB) and spills to disk");
}

#[test]
fn a_transactions_statements_are_compared_one_by_one() {
    let transaction = |kinds: [&str; 2]| {
        Plan::joined(kinds.map(|kind| Plan::of(&json!({"Plan": scan(kind, "t", 1)}))).iter())
    };
    let changes = transaction(["Seq Scan", "Index Scan"]).changes(&transaction(["Seq Scan", "Seq Scan"]));
    assert_eq!(changes, ["index scan on t became a sequential scan"]);
}
