//! Reads EXPLAIN's JSON, and says in words where a plan spends its time and how two plans differ.

use std::collections::BTreeMap;

use itertools::Itertools;
use serde::{Serialize, Serializer};
use serde_json::Value;

use crate::text;

/// A step that handles fewer rows is never said to swell.
const FEW_ROWS: f64 = 1000.0;

#[derive(Clone, Debug, Default)]
pub struct Plan {
    /// Parents first.
    nodes: Vec<Node>,
    /// The milliseconds of triggers and of compiling, which are in no node, with words for each.
    other_times: Vec<(f64, String)>,
    work_mem: String,
    /// Whether Citus runs a part of it on shards.
    is_spread: bool,
    /// Whether Citus first moves rows between the shards.
    repartitions: bool,
}

#[derive(Clone, Debug, Default)]
struct Node {
    depth: usize,
    /// What it does, whichever way: the same in two plans where they have the same step.
    role: String,
    /// How it does that.
    method: String,
    /// What it works on, in words.
    subject: String,
    /// The table that it scans.
    table: Option<String>,
    /// The rows that it handled in all its loops, or is expected to return.
    rows: f64,
    /// Without the time of the nodes under it.
    own_ms: Option<f64>,
    own_cost: f64,
    spills: bool,
    /// Whether it is the list of an `IN` or `NOT IN` that is searched from its start for each row.
    is_unhashed_list: bool,
}

impl Node {
    fn name(&self) -> String {
        format!("{} {}", self.method, self.subject).trim().to_owned()
    }

    fn is_scan_or_join(&self) -> bool {
        self.role.starts_with("scan") || self.role.starts_with("join")
    }
}

impl Serialize for Plan {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.lines().serialize(serializer)
    }
}

impl Plan {
    /// `explained` is EXPLAIN's object, to which the caller may have added the setting `work_mem`.
    pub fn of(explained: &Value) -> Plan {
        let mut plan = Plan { work_mem: word(explained, "work_mem").into(), ..Plan::default() };
        plan.add(&explained["Plan"], 0, 1.0);
        for trigger in explained["Triggers"].as_array().into_iter().flatten() {
            let words = match trigger["Constraint Name"].as_str() {
                Some(constraint) => format!("the check of {constraint}"),
                None => format!("the trigger {}", word(trigger, "Trigger Name")),
            };
            plan.other_times.extend(trigger["Time"].as_f64().map(|ms| (ms, words)));
        }
        let compiling = explained["JIT"]["Timing"]["Total"].as_f64();
        plan.other_times.extend(compiling.map(|ms| (ms, "compiling it just in time".into())));
        plan
    }

    /// The plans of a transaction's statements as one, in which a step is compared only with its own statement's.
    pub fn joined<'a>(plans: impl Iterator<Item = &'a Plan>) -> Plan {
        let mut joined = Plan::default();
        for (nth, plan) in plans.enumerate().filter(|(_, plan)| !plan.is_empty()) {
            let own = |node: &Node| Node { role: format!("{} in {nth}", node.role), ..node.clone() };
            joined.nodes.extend(plan.nodes.iter().map(own));
            joined.other_times.extend_from_slice(&plan.other_times);
            joined.work_mem.clone_from(&plan.work_mem);
            joined.is_spread |= plan.is_spread;
            joined.repartitions |= plan.repartitions;
        }
        joined
    }

    /// Adds a node and those under it, and returns the tables that they read, by alias.
    /// `processes` is how many run the node side by side.
    fn add(&mut self, json: &Value, depth: usize, processes: f64) -> BTreeMap<String, String> {
        let job = &json["Distributed Query"]["Job"];
        self.is_spread |= job.is_object();
        self.repartitions |= job.get("Dependent Jobs").is_some();
        // Citus shows the plan of one of its tasks.
        let task = job.pointer("/Tasks/0/Remote Plan/0/0/Plan");
        let children = json["Plans"].as_array().into_iter().flatten().chain(task).collect_vec();
        let processes_below = json["Workers Launched"].as_f64().map_or(processes, |workers| workers + 1.0);

        let at = self.nodes.len();
        let ms_below: f64 = children.iter().filter_map(|child| total_ms(child, processes_below)).sum();
        let cost_below: f64 = children.iter().filter_map(|child| child["Total Cost"].as_f64()).sum();
        self.nodes.push(Node {
            depth,
            method: method(json),
            rows: rows_handled(json),
            own_ms: total_ms(json, processes).map(|ms| ms - ms_below),
            own_cost: json["Total Cost"].as_f64().unwrap_or(0.0) - cost_below,
            spills: spills(json),
            is_unhashed_list: json["Parent Relationship"] == "SubPlan" && json["Node Type"] == "Materialize",
            ..Node::default()
        });
        let mut tables = BTreeMap::new();
        for child in children {
            tables.extend(self.add(child, depth + 1, processes_below));
        }

        let table = json["Relation Name"].as_str().map(|name| self.without_shard(name).to_owned());
        if let Some(table) = &table {
            tables = [(word(json, "Alias").into(), table.clone())].into();
        }
        let family = match word(json, "Node Type") {
            "ModifyTable" => "write",
            _ if table.is_some() => "scan",
            _ if json.get("Join Type").is_some() => "join",
            kind => kind,
        };
        let node = &mut self.nodes[at];
        node.role = format!("{family} {}", tables.keys().join(" "));
        node.subject = match tables.values().unique().join(" and ") {
            names if names.is_empty() => word(json, "Index Name").into(),
            names if table.is_some() => format!("on {names}"),
            names => format!("of {names}"),
        };
        node.table = table;
        tables
    }

    fn without_shard<'a>(&self, table: &'a str) -> &'a str {
        match table.rsplit_once('_') {
            Some((name, shard)) if self.is_spread && shard.parse::<u64>().is_ok() => name,
            _ => table,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    pub fn lines(&self) -> Vec<String> {
        let line = |node: &Node| {
            let indent = "  ".repeat(node.depth);
            let spills = if node.spills { ", spills to disk" } else { "" };
            format!("{indent}{} ({} rows{spills})", node.name(), text::number(node.rows.round()))
        };
        self.nodes.iter().map(line).collect()
    }

    pub fn tables(&self) -> impl Iterator<Item = &str> {
        self.nodes.iter().filter_map(|node| node.table.as_deref())
    }

    pub fn rows_handled(&self) -> u64 {
        self.nodes.iter().map(|node| node.rows).sum::<f64>() as u64
    }

    /// The first step that writes to disk what does not fit in memory.
    pub fn spill(&self) -> Option<String> {
        let node = self.nodes.iter().rfind(|node| node.spills)?;
        Some(format!("the {} outgrows work_mem ({}) and spills to disk", node.name(), self.work_mem))
    }

    /// The step that takes most of the time. Without times, the one that the planner expects to.
    pub fn cause(&self) -> Option<String> {
        let weight = |node: &Node| node.own_ms.unwrap_or(node.own_cost);
        let at = self.nodes.iter().position_max_by(|a, b| weight(a).total_cmp(&weight(b)))?;
        let node = &self.nodes[at];
        let longest_other = self.other_times.iter().max_by(|a, b| a.0.total_cmp(&b.0));
        if let Some((ms, words)) = longest_other
            && node.own_ms.is_some_and(|own| *ms > own)
            && !self.has_unhashed_list()
        {
            return Some(words.clone());
        }
        let below = self.nodes[at + 1..].iter().take_while(|other| other.depth > node.depth);
        let list = std::iter::once(node).chain(below).find(|own| own.is_unhashed_list);
        Some(list.map_or_else(|| format!("the {}", node.name()), |list| self.unhashed(list)))
    }

    fn has_unhashed_list(&self) -> bool {
        self.nodes.iter().any(|node| node.is_unhashed_list)
    }

    fn unhashed(&self, list: &Node) -> String {
        format!(
            "the subquery {} does not fit in work_mem ({}), so it is not hashed but searched again for each row",
            list.subject, self.work_mem
        )
    }

    /// Whether two plans scan and join in the same ways.
    pub fn has_steps_of(&self, other: &Plan) -> bool {
        self.new_steps(other).is_empty()
    }

    fn counterpart(&self, node: &Node) -> Option<&Node> {
        let same = self.nodes.iter().filter(|other| other.role == node.role);
        same.max_by_key(|other| other.method == node.method)
    }

    /// How `new` scans and joins differently, the gravest first.
    pub fn new_steps(&self, new: &Plan) -> Vec<String> {
        let mut changes = Vec::new();
        if new.repartitions && !self.repartitions {
            changes.push("its join now moves rows between the workers".into());
        } else if new.is_spread && !self.is_spread {
            changes.push("it now runs on shards".into());
        }
        match new.nodes.iter().find(|node| node.is_unhashed_list) {
            Some(list) if !self.has_unhashed_list() => changes.push(new.unhashed(list)),
            None if self.has_unhashed_list() => {
                changes.push("its subquery is no longer searched for each row".into())
            }
            _ => {}
        }
        for node in new.nodes.iter().filter(|node| node.is_scan_or_join()) {
            match self.counterpart(node) {
                Some(old) if new.counterpart(old).is_some_and(|now| now.method != old.method) => {
                    changes.push(format!("{} became {}", old.name(), with_article(&node.method)));
                }
                // A join of more partitions is the same join.
                None if node.role.starts_with("join") && self.tables().sorted().eq(new.tables().sorted()) => {
                    changes.push("the tables are joined in another order".into());
                }
                _ => {}
            }
        }
        changes.into_iter().unique().collect()
    }

    /// What is different in `new`: its steps, and then what spills.
    pub fn changes(&self, new: &Plan) -> Vec<String> {
        if self.is_empty() || new.is_empty() {
            return Vec::new();
        }
        let started = new.spills_beyond(self).map(|node| format!("the {} now spills to disk", node.name()));
        let stopped = self.spills_beyond(new).map(|node| format!("the {} no longer spills", node.name()));
        self.new_steps(new).into_iter().chain(started).chain(stopped).unique().collect()
    }

    fn spills_beyond<'a>(&'a self, other: &'a Plan) -> impl Iterator<Item = &'a Node> {
        let spills_there =
            |node: &Node| other.nodes.iter().any(|there| there.role == node.role && there.spills);
        self.nodes.iter().filter(move |node| node.spills && !spills_there(node))
    }

    /// The step of `new` that does most work beyond what `growth` times the data explains.
    pub fn swelling(&self, new: &Plan, growth: f64) -> Option<String> {
        let excess = |(node, old_rows): &(&Node, f64)| node.rows - old_rows * growth;
        let pairs = new.nodes.iter().filter_map(|node| Some((node, self.counterpart(node)?.rows.max(1.0))));
        let (node, old_rows) = pairs.max_by(|a, b| excess(a).total_cmp(&excess(b)))?;
        let swells = node.rows > 1.5 * growth * old_rows && node.rows > FEW_ROWS;
        swells.then(|| {
            format!("the {} handles {} times the rows", node.name(), text::number(node.rows / old_rows))
        })
    }
}

fn word<'a>(json: &'a Value, key: &str) -> &'a str {
    json[key].as_str().unwrap_or_default()
}

fn with_article(words: &str) -> String {
    format!("{} {words}", if words.starts_with(['a', 'e', 'i', 'o', 'u']) { "an" } else { "a" })
}

fn method(json: &Value) -> String {
    if let Some(tasks) = json.pointer("/Distributed Query/Job/Task Count") {
        return format!("distributed query in {tasks} tasks");
    }
    match (word(json, "Node Type"), word(json, "Strategy")) {
        ("Seq Scan", _) => "sequential scan".into(),
        ("Index Only Scan", _) => "index-only scan".into(),
        ("Bitmap Heap Scan", _) => "bitmap scan".into(),
        ("ModifyTable", _) => word(json, "Operation").to_lowercase(),
        (_, "Hashed" | "Mixed") => "hash aggregate".into(),
        (_, "Sorted") => "sorted aggregate".into(),
        (kind, _) => kind.to_lowercase(),
    }
}

fn rows_handled(json: &Value) -> f64 {
    let Some(loops) = json["Actual Loops"].as_f64() else { return json["Plan Rows"].as_f64().unwrap_or(0.0) };
    let counts = ["Actual Rows", "Rows Removed by Filter", "Rows Removed by Join Filter"];
    loops * counts.iter().filter_map(|key| json[key].as_f64()).sum::<f64>()
}

fn total_ms(json: &Value, processes: f64) -> Option<f64> {
    Some(json["Actual Total Time"].as_f64()? * json["Actual Loops"].as_f64()? / processes)
}

/// In a parallel plan, it may be only a worker that spills.
fn spills(json: &Value) -> bool {
    let has_batches = ["Hash Batches", "HashAgg Batches"].iter().any(|key| json[key].as_u64() > Some(1));
    // An incremental sort tells of its two kinds of group, and a materialized result of its storage.
    let groups = ["Full-sort Groups", "Pre-sorted Groups"];
    has_batches
        || groups.iter().any(|key| json[key].get("Sort Space Disk").is_some())
        || ["Sort Space Type", "Storage"].iter().any(|key| json[key] == "Disk")
        || json["Workers"].as_array().into_iter().flatten().any(spills)
}

#[cfg(test)]
mod tests;
