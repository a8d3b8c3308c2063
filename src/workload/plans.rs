//! Reads EXPLAIN's JSON, and says in words how two plans differ.

use std::collections::BTreeMap;

use itertools::Itertools;
use serde_json::Value;

use crate::text;

#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// Parents first.
    nodes: Vec<Node>,
    compiles: bool,
    /// Whether Citus runs a part of it on shards, and whether it first moves rows between them.
    is_spread: bool,
    repartitions: bool,
}

#[derive(Clone, Debug)]
struct Node {
    depth: usize,
    /// What it does, whichever way: the same in both plans where they have the same step.
    role: String,
    /// How it does that.
    method: String,
    /// What it works on, in words.
    subject: String,
    /// The rows that it handled in all its loops, or is expected to return.
    rows: f64,
    spills: bool,
    workers: u64,
}

fn article(words: &str) -> String {
    format!("{} {words}", if words.starts_with(['a', 'e', 'i', 'o', 'u']) { "an" } else { "a" })
}

impl Plan {
    pub fn of(explained: &Value) -> Plan {
        let mut plan = Plan { compiles: explained.get("JIT").is_some(), ..Plan::default() };
        plan.add(&explained["Plan"], 0);
        plan
    }

    /// Adds a node and those under it, and returns the tables that they read, by alias.
    fn add(&mut self, json: &Value, depth: usize) -> BTreeMap<String, String> {
        let (word, number) =
            (|key: &str| json[key].as_str().unwrap_or_default(), |key: &str| json[key].as_f64());
        let (at, kind) = (self.nodes.len(), word("Node Type"));
        let job = &json["Distributed Query"]["Job"];
        self.is_spread |= job.is_object();
        self.repartitions |= job.get("Dependent Jobs").is_some();
        let method = match (kind, word("Strategy")) {
            _ if job.is_object() => format!("distributed query in {} tasks", job["Task Count"]),
            ("Seq Scan", _) => "sequential scan".into(),
            ("Index Only Scan", _) => "index-only scan".into(),
            ("Bitmap Heap Scan", _) => "bitmap scan".into(),
            (_, "Hashed" | "Mixed") => "hash aggregate".into(),
            (_, "Sorted") => "sorted aggregate".into(),
            _ => kind.to_lowercase(),
        };
        let removed = ["Rows Removed by Filter", "Rows Removed by Join Filter"]
            .iter()
            .filter_map(|key| number(key))
            .sum::<f64>();
        let rows =
            number("Actual Rows").zip(number("Actual Loops")).map(|(rows, loops)| (rows + removed) * loops);
        let batches = number("Hash Batches").or(number("HashAgg Batches")).unwrap_or(1.0);
        self.nodes.push(Node {
            depth,
            role: String::new(),
            method,
            subject: String::new(),
            rows: rows.or(number("Plan Rows")).unwrap_or(0.0),
            spills: batches > 1.0 || word("Sort Space Type") == "Disk",
            workers: number("Workers Planned").unwrap_or(0.0) as u64,
        });
        let mut tables = BTreeMap::new();
        // Citus shows the plan of one of its tasks.
        let task = job.pointer("/Tasks/0/Remote Plan/0/0/Plan");
        for child in json["Plans"].as_array().into_iter().flatten().chain(task) {
            tables.extend(self.add(child, depth + 1));
        }
        let is_scan = !word("Relation Name").is_empty();
        if is_scan {
            let name = word("Relation Name");
            let shard = name.rsplit_once('_').filter(|(_, id)| self.is_spread && id.parse::<u64>().is_ok());
            tables = [(word("Alias").into(), shard.map_or(name, |shard| shard.0).into())].into();
        }
        let family = if is_scan {
            "scan"
        } else if json.get("Join Type").is_some() {
            "join"
        } else {
            kind
        };
        self.nodes[at].role = format!("{family} {}", tables.keys().join(" "));
        self.nodes[at].subject = match tables.values().unique().join(" and ") {
            names if names.is_empty() => word("Index Name").into(),
            names => format!("{} {names}", if is_scan { "on" } else { "of" }),
        };
        tables
    }

    pub fn lines(&self) -> Vec<String> {
        let line = |node: &Node| {
            let (indent, spills) =
                ("  ".repeat(node.depth), if node.spills { ", spills to disk" } else { "" });
            format!(
                "{indent}{} {} ({} rows{spills})",
                node.method,
                node.subject,
                text::number(node.rows.round())
            )
            .replace("  (", " (")
        };
        self.nodes.iter().map(line).collect()
    }

    fn counterpart(&self, node: &Node) -> Option<&Node> {
        let same = self.nodes.iter().filter(|other| other.role == node.role);
        same.max_by_key(|other| other.method == node.method)
    }

    /// What is different in `new`, the gravest first.
    pub fn changes(&self, new: &Plan) -> Vec<String> {
        let mut changes = Vec::new();
        if new.repartitions && !self.repartitions {
            changes.push("its join now moves rows between the workers".into());
        } else if new.is_spread && !self.is_spread {
            changes.push("it now runs on shards".into());
        }
        let spills =
            |plan: &Plan, node: &Node| plan.nodes.iter().any(|other| other.role == node.role && other.spills);
        let named = |node: &Node| format!("{} {}", node.method, node.subject).trim().to_owned();
        changes.extend(
            new.nodes
                .iter()
                .filter(|node| node.spills && !spills(self, node))
                .map(|node| format!("the {} now spills to disk", named(node))),
        );
        for (node, old) in new.nodes.iter().filter_map(|node| Some((node, self.counterpart(node)?))) {
            if new.counterpart(old).is_some_and(|now| now.method != old.method) {
                changes.push(format!("{} became {}", named(old), article(&node.method)));
            }
        }
        if new.nodes.iter().any(|node| node.role.starts_with("join") && self.counterpart(node).is_none()) {
            changes.push("the tables are joined in another order".into());
        }
        changes.extend(
            self.nodes
                .iter()
                .filter(|node| node.spills && !spills(new, node))
                .map(|node| format!("the {} no longer spills", named(node))),
        );
        let workers = |plan: &Plan| plan.nodes.iter().map(|node| node.workers).max().unwrap_or(0);
        if workers(self) != workers(new) {
            changes.push(format!("its parallel workers go from {} to {}", workers(self), workers(new)));
        }
        changes.extend((new.compiles && !self.compiles).then(|| "it is now compiled just in time".into()));
        changes.into_iter().unique().collect()
    }

    /// The step of `new` that does most work beyond what `growth` times the data explains.
    pub fn swelling(&self, new: &Plan, growth: f64) -> Option<String> {
        let pairs = new.nodes.iter().filter_map(|node| Some((node, self.counterpart(node)?.rows.max(1.0))));
        let (node, old) =
            pairs.max_by(|a, b| (a.0.rows - a.1 * growth).total_cmp(&(b.0.rows - b.1 * growth)))?;
        (node.rows > 1.5 * growth * old && node.rows > 1000.0).then(|| {
            format!(
                "the {} {} handles {} times the rows",
                node.method,
                node.subject,
                text::number(node.rows / old)
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn changes_are_told_in_words() {
        let plan = |scan: &str, batches: u32, rows: u32| {
            let table = |kind: &str, name: &str| json!({"Node Type": kind, "Relation Name": name, "Alias": name, "Plan Rows": rows});
            let hash =
                json!({"Node Type": "Hash", "Hash Batches": batches, "Plans": [table("Seq Scan", "posts")]});
            Plan::of(
                &json!({"Plan": {"Node Type": "Hash Join", "Join Type": "Inner", "Plans": [table(scan, "comments"), hash]}}),
            )
        };
        let (old, new) = (plan("Index Scan", 1, 100), plan("Seq Scan", 4, 10_000));
        assert_eq!(
            old.changes(&new),
            ["the hash of posts now spills to disk", "index scan on comments became a sequential scan"]
        );
        assert_eq!(old.changes(&old), [""; 0]);
        assert_eq!(
            old.swelling(&new, 10.0).unwrap(),
            "the sequential scan on posts handles 100 times the rows"
        );
        assert_eq!(old.swelling(&new, 100.0), None);
    }

    #[test]
    fn a_distributed_plan_shows_one_task() {
        let scan = |name: &str| json!({"Node Type": "Seq Scan", "Relation Name": name, "Alias": "p", "Plan Rows": 9});
        let spread = |job: Value| {
            Plan::of(&json!({"Plan": {"Node Type": "Custom Scan", "Distributed Query": {"Job": job}}}))
        };
        let plain = Plan::of(&json!({"Plan": scan("posts")}));
        let sharded =
            spread(json!({"Task Count": 32, "Tasks": [{"Remote Plan": [[{"Plan": scan("posts_102127")}]]}]}));
        assert_eq!(
            sharded.lines(),
            ["distributed query in 32 tasks of posts (0 rows)", "  sequential scan on posts (9 rows)"]
        );
        assert_eq!(plain.changes(&sharded), ["it now runs on shards"]);
        let moving = spread(json!({"Task Count": 12, "Dependent Jobs": []}));
        assert_eq!(sharded.changes(&moving)[0], "its join now moves rows between the workers");
    }
}
