//! Runs the checks at each step of a rehearsal, and dates each risk between the two steps around it.

use std::collections::BTreeMap;

use anyhow::Result;

use super::keys::{Key, StepRows};
use super::kinds::{self, key_runs_out};
use super::stage::Stage;
use super::{Check, Due, Fix, Risk, Survey};
use crate::workload::migration::Change;
use crate::workload::moment::Moment;

/// How near one object is to a risk at one step.
pub(super) struct Sighting {
    pub object: String,
    /// A measure over its limit, so the risk is there from 1 on.
    pub level: f64,
    pub evidence: String,
    pub fix: Fix,
}

pub struct Watch {
    pub survey: Survey,
    of_source: Vec<Risk>,
    of_steps: Vec<Risk>,
    /// The last step and level of each kind and object.
    levels: BTreeMap<(&'static str, String), (Moment, f64)>,
    moments: Vec<Moment>,
}

impl Watch {
    /// Runs the checks of the source, and then lets go of it.
    pub async fn start(mut survey: Survey) -> Result<Watch> {
        let mut of_source = super::of_source(&survey).await?;
        // The steps may bring these forward, so they are made at the end.
        of_source.retain(|risk| risk.kind != key_runs_out::KeyRunsOut.kind());
        survey.hang_up();
        Ok(Watch { survey, of_source, of_steps: Vec::new(), levels: BTreeMap::new(), moments: Vec::new() })
    }

    /// A check that the server refuses becomes an unknown.
    pub async fn look_at_copy(&mut self, stage: &Stage<'_>) -> Result<()> {
        self.moments.push(stage.moment);
        for check in kinds::ALL {
            let answer = check.of_copy(&self.survey, stage).await;
            let sightings = self.survey.unless_refused(check.kind(), answer)?;
            self.record(check.kind(), stage.moment, sightings.unwrap_or_default());
        }
        Ok(())
    }

    /// `changes` are the migration's commands, with what each did at the step that was last looked at.
    pub fn look_at_migration(&mut self, stage: &Stage, changes: &[(&str, &Change)]) {
        for check in kinds::ALL {
            let sightings = check.of_migration(&self.survey, stage, changes);
            self.record(check.kind(), stage.moment, sightings);
        }
    }

    fn record(&mut self, kind: &'static str, moment: Moment, mut sightings: Vec<Sighting>) {
        // The gravest sighting of an object stands for it.
        sightings.sort_by(|a, b| a.object.cmp(&b.object).then(b.level.total_cmp(&a.level)));
        sightings.dedup_by(|later, earlier| later.object == earlier.object);
        for Sighting { object, level, evidence, fix } in sightings {
            let earlier = self.levels.insert((kind, object.clone()), (moment, level));
            let is_known = self.of_steps.iter().any(|risk| risk.kind == kind && risk.object == object);
            if is_known || !(1.0..).contains(&level) {
                continue;
            }
            let (due, evidence) = match self.moments[..] {
                [.., before, _] => {
                    let earlier = earlier.filter(|(seen_at, _)| *seen_at == before);
                    let share = earlier.map_or(0.5, |(_, earlier)| (1.0 - earlier) / (level - earlier));
                    (Due::between(before, moment, share), format!("At {}: {evidence}", moment.words()))
                }
                _ => (Due::exactly(self.survey.today), evidence),
            };
            self.of_steps.push(Risk { kind, object, due, evidence, fix });
        }
    }

    /// All keys, and the risks that strike by `until`, the soonest first.
    pub fn finish(&self, steps: &[StepRows], until: i64) -> (Vec<Key>, Vec<Risk>) {
        let mut keys = self.survey.keys.clone();
        keys.iter_mut().for_each(|key| key.follow(steps));

        // Where the source and the steps both show a risk, the one that comes first counts.
        let is_same = |a: &Risk, b: &Risk| a.kind == b.kind && a.object == b.object;
        let (mut of_source, mut of_steps) = (self.of_source.clone(), self.of_steps.clone());
        of_source
            .retain(|own| !of_steps.iter().any(|other| is_same(own, other) && other.due.on <= own.due.on));
        of_steps.retain(|own| !of_source.iter().any(|other| is_same(own, other)));
        let all = keys.iter().filter_map(key_runs_out::risk).chain(of_source).chain(of_steps);
        let risks = super::soonest_first(all.collect(), until);
        (keys, risks)
    }
}
