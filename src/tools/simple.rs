//! The paper's simple tools: a column's share of NULLs, and the frequencies of its values.

use std::sync::Arc;

use anyhow::Result;

use super::marks::{Net, Readers, add};
use super::{Feature, MoveSampler, TargetContext, Tool};
use crate::config::ColumnConfig;
use crate::model::{
    Attribute, Cell, Cells, Change, Counts, Dataset, FieldId, Modification, NULL, band, outside,
};

/// Both tools sort a column's rows into classes, each with a share that the config sets.
pub struct Shares {
    of_nulls: bool,
    goals: Arc<Vec<Goal>>,
}

struct Goal {
    name: String,
    field: FieldId,
    /// The value of each class. One more class holds all other values.
    values: Vec<u32>,
    /// The rows that each class should have.
    bands: Vec<(i64, i64)>,
    rows: f64,
}

fn null_share(column: &[u32]) -> f64 {
    column.iter().filter(|&&value| value == NULL).count() as f64 / column.len().max(1) as f64
}

/// The number and share of each value that the config lists.
fn listed_shares(attribute: &Attribute, config: &ColumnConfig) -> Vec<(u32, f64)> {
    let number = |text| attribute.values.iter().position(|value| value == text);
    config.frequencies.iter().filter_map(|(text, &share)| Some((number(text)? as u32, share))).collect()
}

impl Goal {
    /// `shares` has each listed value with its share of `rows`.
    fn new(name: String, field: FieldId, shares: &[(u32, f64)], rows: f64) -> Goal {
        let (values, mut shares): (Vec<u32>, Vec<f64>) = shares.iter().copied().unzip();
        let rest = (1.0 - shares.iter().sum::<f64>()).max(0.0);
        shares.push(rest);
        let bands = shares.iter().map(|share| band(share * rows)).collect();
        Goal { name, field, values, bands, rows: rows.max(1.0) }
    }

    /// NULL is in no class unless it is one.
    fn class(&self, value: u32) -> Option<usize> {
        let listed = self.values.iter().position(|&listed| listed == value);
        listed.or((value != NULL).then_some(self.values.len()))
    }
}

impl Shares {
    pub fn nulls() -> Shares {
        Shares { of_nulls: true, goals: Arc::default() }
    }

    pub fn frequencies() -> Shares {
        Shares { of_nulls: false, goals: Arc::default() }
    }
}

impl Tool for Shares {
    fn name(&self) -> &str {
        if self.of_nulls { "nulls" } else { "frequencies" }
    }

    fn generate(&mut self, context: &TargetContext) -> Result<()> {
        let schema = context.source.schema();
        let mut goals = Vec::new();
        for (field, attribute) in (schema.links.len()..).zip(&schema.attributes) {
            let Some(config) = context.config.columns.get(&attribute.name) else { continue };
            let rows = f64::from(context.rows(attribute.table));
            let (shares, rows) = if self.of_nulls {
                (Vec::from_iter(config.null_share.map(|share| (NULL, share))), rows)
            } else {
                let null_share =
                    config.null_share.unwrap_or_else(|| null_share(context.source.column(field)));
                (listed_shares(attribute, config), rows * (1.0 - null_share))
            };
            if !shares.is_empty() {
                goals.push(Goal::new(attribute.name.clone(), field, &shares, rows));
            }
        }
        self.goals = Arc::new(goals);
        Ok(())
    }

    fn targets(&self) -> Vec<(String, Cells)> {
        let cell =
            |(class, &(fewest, most)): (u32, &(i64, i64))| (Cell(vec![class]), (fewest + most) as f64 / 2.0);
        self.goals
            .iter()
            .map(|goal| (goal.name.clone(), (0..).zip(&goal.bands).map(cell).collect()))
            .collect()
    }

    fn calculate(&self, data: &Dataset) -> Box<dyn Feature> {
        let count = |goal: &Goal| {
            let mut counts = vec![0; goal.bands.len()];
            for class in data.column(goal.field).iter().filter_map(|&value| goal.class(value)) {
                counts[class] += 1;
            }
            counts
        };
        Box::new(Classes {
            counts: self.goals.iter().map(count).collect(),
            readers: Readers::of(self.goals.iter().map(|goal| [goal.field])),
            goals: self.goals.clone(),
        })
    }
}

struct Classes {
    goals: Arc<Vec<Goal>>,
    counts: Vec<Vec<i64>>,
    readers: Readers,
}

impl Classes {
    fn differences(&self, instance: usize, change: &Change) -> Net<usize> {
        let goal = &self.goals[instance];
        let mut net = Net::new();
        for (value, by) in change.on(goal.field).flat_map(|edit| [(edit.old, -1), (edit.new, 1)]) {
            if let Some(class) = goal.class(value) {
                add(&mut net, class, by);
            }
        }
        net
    }

    /// The share of rows that must change class.
    fn error_with(&self, instance: usize, net: &Net<usize>) -> f64 {
        let goal = &self.goals[instance];
        let missed =
            self.counts[instance].iter().zip(&goal.bands).enumerate().map(|(class, (got, &band))| {
                outside(got + net.iter().find(|more| more.0 == class).map_or(0, |more| more.1), band)
            });
        missed.sum::<i64>() as f64 / 2.0 / goal.rows
    }
}

impl Feature for Classes {
    fn fields(&self) -> Vec<FieldId> {
        self.readers.fields()
    }

    fn statistics(&self) -> Vec<(String, Counts)> {
        let cells = |counts: &[i64]| {
            (0..)
                .zip(counts)
                .filter(|&(_, &n)| n > 0)
                .map(|(class, &n)| (Cell(vec![class]), n as u64))
                .collect()
        };
        self.goals.iter().zip(&self.counts).map(|(goal, counts)| (goal.name.clone(), cells(counts))).collect()
    }

    fn error(&self, instance: usize) -> f64 {
        self.error_with(instance, &Net::new())
    }

    fn validate(&self, change: &Change, predict: &mut dyn FnMut(usize, f64)) {
        for instance in self.readers.touched(change) {
            predict(instance, self.error_with(instance, &self.differences(instance, change)));
        }
    }

    fn update(&mut self, change: &Change) {
        for instance in self.readers.touched(change) {
            for (class, by) in self.differences(instance, change) {
                self.counts[instance][class] += by;
            }
        }
    }

    /// Moves a row of a class with rows to spare into one with room.
    fn propose(&self, instance: usize, sampler: &mut MoveSampler) -> Option<Modification> {
        let goal = &self.goals[instance];
        let counts = &self.counts[instance];
        let data = sampler.data;
        let draw = |sampler: &mut MoveSampler| sampler.any_row(goal.field);
        let class_of = |row| goal.class(data.get(goal.field, row));
        let row = sampler.find(32, draw, |row| class_of(row).is_some_and(|c| counts[c] > goal.bands[c].0))?;
        let start = sampler.random.below(counts.len() as u32) as usize;
        let class =
            (start..counts.len()).chain(0..start).find(|&class| counts[class] < goal.bands[class].1)?;
        let value = match goal.values.get(class) {
            Some(&value) => value,
            // Another row's value, so that the unlisted values keep their proportions.
            None => data.get(goal.field, sampler.find(32, draw, |other| class_of(other) == Some(class))?),
        };
        sampler.fits(goal.field, row, value).then(|| Modification::of(goal.field, row, value))
    }
}
