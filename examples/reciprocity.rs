//! Aspect with one more tool: how many rows of a table such as `follows` have a row that points the other way.
//!
//! It works on the first table that has just two links, both to one parent, and keeps that table's share of such
//! rows. The config can name other links, and another share:
//!
//! ```toml
//! [tools.reciprocity]
//! from = "follows.follower_id"
//! to = "follows.followed_id"
//! share = 0.5
//! ```

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use pg_aspect::{
    Cell, Cells, Change, Counts, Dataset, Feature, FieldId, LinkId, Metric, MetricContext, Modification,
    MoveSampler, NULL, Row, Schema, Sizes, SqlTables, Target, TargetContext, Tool,
};

fn main() -> std::process::ExitCode {
    pg_aspect::main_with(&[|| Box::new(Reciprocity(None))])
}

const NAME: &str = "reciprocity";

/// The feature has a single cell, which counts the ordered pairs whose reverse is there too.
fn mutual_cell() -> Cell {
    Cell(vec![0])
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    from: String,
    to: String,
    share: Option<f64>,
}

/// The tool's one instance.
#[derive(Clone, Copy)]
struct Relation {
    links: [LinkId; 2],
    /// The share of the table's rows that should be mutual, if the config sets it.
    share: Option<f64>,
}

impl Relation {
    fn find(schema: &Schema, settings: Option<Settings>) -> Result<Option<Relation>> {
        let Some(settings) = settings else {
            let links = (0..schema.tables.len()).find_map(|table| only_two_links(schema, table));
            return Ok(links.map(|links| Relation { links, share: None }));
        };
        let link = |name: &str| {
            let position = schema.links.iter().position(|link| link.name == name);
            position.with_context(|| format!("there is no link `{name}`"))
        };
        // The feature has no direction, so the instance has one name whichever way the config puts it.
        let mut links = [link(&settings.from)?, link(&settings.to)?];
        links.sort_unstable();
        ensure!(are_parallel(schema, links), "`from` and `to` must link the same two tables");
        Ok(Some(Relation { links, share: settings.share }))
    }

    fn name(&self, schema: &Schema) -> String {
        self.links.map(|link| schema.field_name(link)).join(", ")
    }
}

fn only_two_links(schema: &Schema, table: usize) -> Option<[LinkId; 2]> {
    let links: Vec<_> = (0..schema.links.len()).filter(|&link| schema.links[link].child == table).collect();
    links.try_into().ok().filter(|&links| are_parallel(schema, links))
}

fn are_parallel(schema: &Schema, links: [LinkId; 2]) -> bool {
    let [from, to] = links.map(|link| &schema.links[link]);
    from.child == to.child && from.parent == to.parent && from.key == to.key
}

/// This puts the feature into profiles and reports. The forecast and the error are the default ones.
impl Metric for Relation {
    fn instances(&self, schema: &Schema) -> Vec<String> {
        vec![self.name(schema)]
    }

    fn count(&self, data: &Dataset) -> Vec<Counts> {
        vec![Pairs::of(data, self.links).counts()]
    }

    fn check_cell(&self, _: usize, cell: &Cell) -> Result<(), String> {
        if *cell == mutual_cell() { Ok(()) } else { Err("\"0\", which counts the mutual pairs".into()) }
    }

    fn target(&self, _: usize, base: Option<&Cells>, sizes: &Sizes) -> Option<Target> {
        let table = sizes.schema().links[self.links[0]].child;
        let mutual = match self.share {
            Some(share) => share * sizes.rows(table),
            None => base?.get(&mutual_cell()).map_or(0.0, |mutual| mutual * sizes.growth(table)),
        };
        // Mutual pairs come in twos.
        Some(Target::new([(mutual_cell(), 2.0 * (mutual / 2.0).round())].into()))
    }

    fn sql(&self, _: usize, tables: &dyn SqlTables) -> Option<String> {
        let rows = tables.linked_rows(&self.links);
        let [from, to] = self.links.map(|link| tables.columns(link, "r"));
        Some(format!(
            "select '0', count(*) from (
                 select {from}, {to} from {rows} r where ({from}) <> ({to})
                 intersect select {to}, {from} from {rows} r
             ) mutual"
        ))
    }
}

#[derive(Clone)]
struct Goal {
    name: String,
    links: [LinkId; 2],
    rows: u32,
    mutual: i64,
}

/// Without a goal the tool has no instance, and takes no turn.
struct Reciprocity(Option<Goal>);

impl Tool for Reciprocity {
    fn name(&self) -> &str {
        NAME
    }

    fn metric(&self, context: &MetricContext) -> Result<Option<Box<dyn Metric>>> {
        let relation = Relation::find(context.schema(), context.settings(NAME)?)?;
        Ok(relation.map(|relation| Box::new(relation) as Box<dyn Metric>))
    }

    fn generate(&mut self, context: &TargetContext) -> Result<()> {
        let schema = context.source().schema();
        let Some(relation) = Relation::find(schema, context.settings(NAME)?)? else { return Ok(()) };
        let name = relation.name(schema);
        self.0 = context.target(NAME, &name).map(|target| Goal {
            name,
            links: relation.links,
            rows: context.rows(schema.links[relation.links[0]].child),
            mutual: target.get(&mutual_cell()).round() as i64,
        });
        Ok(())
    }

    fn calculate(&self, data: &Dataset) -> Box<dyn Feature> {
        let instances = self.0.iter().map(|goal| (goal.clone(), Pairs::of(data, goal.links)));
        Box::new(Progress(instances.collect()))
    }
}

type Pair = [Row; 2];

/// A pair that gains (1) or loses (-1) a row.
type Shift = (Pair, i64);

/// How many rows each ordered pair of parents has.
struct Pairs {
    links: [LinkId; 2],
    rows: HashMap<Pair, i64>,
    /// The ordered pairs whose reverse is there too.
    mutual: i64,
}

impl Pairs {
    fn of(data: &Dataset, links: [LinkId; 2]) -> Pairs {
        let mut pairs = Pairs { links, rows: HashMap::new(), mutual: 0 };
        for row in 0..data.rows(data.schema().links[links[0]].child) {
            pairs.apply(&[(links.map(|link| data.get(link, row)), 1)]);
        }
        pairs
    }

    fn counts(&self) -> Counts {
        if self.mutual > 0 { [(mutual_cell(), self.mutual as u64)].into() } else { Counts::new() }
    }

    /// The pairs that a change takes away and adds.
    fn shifts(&self, change: &Change) -> Vec<Shift> {
        let edits = change.edits.iter().filter(|edit| self.links.contains(&edit.field));
        let mut rows: Vec<Row> = edits.map(|edit| edit.row).collect();
        rows.sort_unstable();
        rows.dedup();
        let mut shifts = Vec::new();
        for row in rows {
            shifts.push((self.links.map(|link| change.data.get(link, row)), -1));
            shifts.push((self.links.map(|link| change.after(link, row)), 1));
        }
        shifts
    }

    fn mutual_after(&self, shifts: &[Shift]) -> i64 {
        let mut mutual = self.mutual;
        for (position, &([a, b], by)) in shifts.iter().enumerate() {
            if a == b || a == NULL || b == NULL {
                continue;
            }
            let rows = |pair: Pair| {
                let earlier = shifts[..position].iter().filter(|shift| shift.0 == pair);
                self.rows.get(&pair).unwrap_or(&0) + earlier.map(|shift| shift.1).sum::<i64>()
            };
            if rows([b, a]) > 0 {
                let was_there = rows([a, b]) > 0;
                let is_there = rows([a, b]) + by > 0;
                mutual += 2 * (i64::from(is_there) - i64::from(was_there));
            }
        }
        mutual
    }

    fn apply(&mut self, shifts: &[Shift]) {
        self.mutual = self.mutual_after(shifts);
        for &(pair, by) in shifts {
            *self.rows.entry(pair).or_default() += by;
        }
    }
}

/// Each instance's goal, and where it stands.
struct Progress(Vec<(Goal, Pairs)>);

fn error(goal: &Goal, mutual: i64) -> f64 {
    (mutual - goal.mutual).abs() as f64 / goal.mutual.max(1) as f64
}

impl Feature for Progress {
    fn fields(&self) -> Vec<FieldId> {
        self.0.iter().flat_map(|(goal, _)| goal.links).collect()
    }

    fn statistics(&self) -> Vec<(String, Counts)> {
        self.0.iter().map(|(goal, pairs)| (goal.name.clone(), pairs.counts())).collect()
    }

    fn error(&self, instance: usize) -> f64 {
        let (goal, pairs) = &self.0[instance];
        error(goal, pairs.mutual)
    }

    fn validate(&self, change: &Change, predict: &mut dyn FnMut(usize, f64)) {
        for (instance, (goal, pairs)) in self.0.iter().enumerate() {
            predict(instance, error(goal, pairs.mutual_after(&pairs.shifts(change))));
        }
    }

    fn update(&mut self, change: &Change) {
        for (_, pairs) in &mut self.0 {
            pairs.apply(&pairs.shifts(change));
        }
    }

    /// Two rows swap their second parents, so that no parent's number of children changes. To add a mutual
    /// pair, a row (a, b) picks a row from b and a row to a.
    fn propose(&self, instance: usize, sampler: &mut MoveSampler) -> Option<Modification> {
        let (goal, pairs) = &self.0[instance];
        let [from, to] = goal.links;
        let data = sampler.data();
        let mut first = sampler.random().below(goal.rows);
        let mut second = sampler.random().below(goal.rows);
        if pairs.mutual < goal.mutual {
            second = sampler.random().pick(data.children(to, data.get(from, first)))?;
            first = sampler.random().pick(data.children(from, data.get(to, first)))?;
        }
        let mut swap = Modification::default();
        swap.replace(to, first, data.get(to, second)).replace(to, second, data.get(to, first));
        Some(swap)
    }
}
