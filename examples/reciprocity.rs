//! Aspect with one more tool: how many rows of a table such as `follows` have a row that points the other way.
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
    Cell, Change, Counts, Dataset, Feature, FieldId, Modification, MoveSampler, NULL, Row, TargetContext,
    Tool,
};

fn main() -> std::process::ExitCode {
    pg_aspect::main_with(&[|| Box::new(Reciprocity(None))])
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    from: String,
    to: String,
    /// Of the table's rows; the source's share where it is left out.
    share: Option<f64>,
}

#[derive(Clone, Copy)]
struct Goal {
    links: [FieldId; 2],
    rows: u32,
    mutual: i64,
}

/// Without settings the tool has no instance, and takes no turn.
struct Reciprocity(Option<Goal>);

impl Tool for Reciprocity {
    fn name(&self) -> &str {
        "reciprocity"
    }

    fn generate(&mut self, context: &TargetContext) -> Result<()> {
        let Some(settings) = context.settings::<Settings>(self.name())? else { return Ok(()) };
        let (source, schema) = (context.source(), context.source().schema());
        let link = |name: &str| {
            schema
                .links
                .iter()
                .position(|link| link.name == name)
                .with_context(|| format!("there is no link `{name}`"))
        };
        let links = [link(&settings.from)?, link(&settings.to)?];
        let [from, to] = links.map(|link| &schema.links[link]);
        ensure!(
            (from.child, from.parent) == (to.child, to.parent),
            "`from` and `to` must link the same two tables"
        );

        let own = Goal { links, rows: source.rows(from.child), mutual: 0 };
        let share = settings
            .share
            .unwrap_or_else(|| Pairs::of(source, Some(own)).mutual as f64 / f64::from(own.rows.max(1)));
        let rows = context.rows(from.child);
        self.0 = Some(Goal { links, rows, mutual: (share * f64::from(rows)).round() as i64 });
        Ok(())
    }

    fn calculate(&self, data: &Dataset) -> Box<dyn Feature> {
        Box::new(Pairs::of(data, self.0))
    }
}

type Pair = [Row; 2];

struct Pairs {
    goal: Option<Goal>,
    rows: HashMap<Pair, i64>,
    /// The ordered pairs whose reverse is there too.
    mutual: i64,
}

impl Pairs {
    fn of(data: &Dataset, goal: Option<Goal>) -> Pairs {
        let mut pairs = Pairs { goal, rows: HashMap::new(), mutual: 0 };
        for Goal { links, rows, .. } in goal.into_iter() {
            (0..rows).for_each(|row| pairs.apply(&[(links.map(|link| data.get(link, row)), 1)]));
        }
        pairs
    }

    /// The pairs that a change takes away and adds.
    fn shifts(&self, change: &Change) -> Vec<(Pair, i64)> {
        let Some(Goal { links, .. }) = self.goal else { return Vec::new() };
        let mut rows: Vec<Row> =
            change.edits.iter().filter(|edit| links.contains(&edit.field)).map(|edit| edit.row).collect();
        rows.sort_unstable();
        rows.dedup();
        let both = |row| {
            [
                (links.map(|link| change.data.get(link, row)), -1),
                (links.map(|link| change.after(link, row)), 1),
            ]
        };
        rows.into_iter().flat_map(both).collect()
    }

    fn mutual_after(&self, shifts: &[(Pair, i64)]) -> i64 {
        let mut mutual = self.mutual;
        for (at, &([a, b], by)) in
            shifts.iter().enumerate().filter(|(_, ([a, b], _))| a != b && *a != NULL && *b != NULL)
        {
            let earlier = |pair: Pair| {
                shifts[..at].iter().filter(|shift| shift.0 == pair).map(|shift| shift.1).sum::<i64>()
            };
            let rows = |pair: Pair| self.rows.get(&pair).unwrap_or(&0) + earlier(pair);
            if rows([b, a]) > 0 {
                mutual += 2 * (i64::from(rows([a, b]) + by > 0) - i64::from(rows([a, b]) > 0));
            }
        }
        mutual
    }

    fn apply(&mut self, shifts: &[(Pair, i64)]) {
        self.mutual = self.mutual_after(shifts);
        shifts.iter().for_each(|&(pair, by)| *self.rows.entry(pair).or_default() += by);
    }

    fn error_at(&self, mutual: i64) -> f64 {
        self.goal.map_or(0.0, |goal| (mutual - goal.mutual).abs() as f64 / goal.mutual.max(1) as f64)
    }
}

impl Feature for Pairs {
    fn fields(&self) -> Vec<FieldId> {
        self.goal.iter().flat_map(|goal| goal.links).collect()
    }

    fn statistics(&self) -> Vec<(String, Counts)> {
        self.goal
            .iter()
            .map(|_| ("mutual pairs".into(), [(Cell(vec![0]), self.mutual as u64)].into()))
            .collect()
    }

    fn error(&self, _: usize) -> f64 {
        self.error_at(self.mutual)
    }

    fn validate(&self, change: &Change, predict: &mut dyn FnMut(usize, f64)) {
        predict(0, self.error_at(self.mutual_after(&self.shifts(change))));
    }

    fn update(&mut self, change: &Change) {
        self.apply(&self.shifts(change));
    }

    /// Two rows swap their second parents, so that no parent's number of children changes. To add a mutual pair, a row
    /// (a, b) picks a row from b and a row to a.
    fn propose(&self, _: usize, sampler: &mut MoveSampler) -> Option<Modification> {
        let (Goal { links: [from, to], rows, mutual }, data) = (self.goal?, sampler.data());
        let (mut first, mut second) = (sampler.random().below(rows), sampler.random().below(rows));
        if self.mutual < mutual {
            second = sampler.random().pick(data.children(to, data.get(from, first)))?;
            first = sampler.random().pick(data.children(from, data.get(to, first)))?;
        }
        let mut swap = Modification::default();
        swap.replace(to, first, data.get(to, second)).replace(to, second, data.get(to, first));
        Some(swap)
    }
}
