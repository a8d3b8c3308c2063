use std::sync::Arc;

use proptest::prelude::*;

use super::*;
use crate::config::Config;
use crate::model::{
    Cell, Change, FeatureInstances, FieldId, Metric, Modification, NULL, Source, Target, Targets,
};
use crate::plan::targets::profile;
use crate::testing::{cases, linked, random_source, source};
use crate::tools::linear::metric::LinearMetric;
use crate::tools::{BUILT_IN, Feature, MEASURED, MoveSampler, TargetContext, metrics};

fn settings() -> Settings {
    Settings {
        seed: 1,
        threshold: 0.05,
        iterations: None,
        finish: true,
        share: 1.0,
        in_place: false,
        always_set: Vec::new(),
        cancel: Default::default(),
    }
}

/// What `other` measures.
fn targets_of(other: &Arc<Source>) -> Targets {
    let instances = FeatureInstances::of(&other.schema);
    Targets::proportional(&profile(&Dataset::of_source(other), &instances), &other.schema, &instances, 1.0)
}

fn tools(data: &Dataset, targets: &Targets) -> Vec<Box<dyn Tool>> {
    let context = TargetContext {
        source: data,
        rows: &data.source.rows,
        instances: &FeatureInstances::of(data.schema()),
        targets,
        config: &Config::default(),
        queries: &Arc::default(),
    };
    BUILT_IN.iter().map(|make| make()).update(|tool| tool.generate(&context).unwrap()).collect()
}

fn coordinator(source: &Arc<Source>, targets: &Targets, settings: Settings) -> Coordinator {
    let data = Dataset::of_source(source);
    let tools = tools(&data, targets);
    Coordinator::new(data, tools, settings, None).unwrap()
}

/// The same tables and links with other rows.
fn relinked(source: &Source, random: &mut Random) -> Arc<Source> {
    linked(
        &source.rows,
        &source.schema.links.iter().map(|link| (link.child, link.parent)).collect_vec(),
        false,
        random,
    )
}

fn counts(cells: &[(&[u32], u64)]) -> Counts {
    cells.iter().map(|(cell, count)| (Cell(cell.to_vec()), *count)).collect()
}

fn measured(source: &Arc<Source>, tool: &str) -> Vec<Counts> {
    let mut profile = profile(&Dataset::of_source(source), &FeatureInstances::of(&source.schema));
    profile.features.remove(tool).unwrap().into_values().collect()
}

#[test]
fn the_papers_linear_example_has_error_five_eighteenths() {
    let matrix = |[a, b, c]: [u64; 3]| counts(&[(&[1, 2], a), (&[0, 2], b), (&[0, 1], c)]);
    let error = LinearMetric(&[]).error(&Target::scaled(&matrix([4, 3, 4]), 1.0), &matrix([5, 2, 3]));
    assert!((error - 5.0 / 18.0).abs() < 1e-12);
    let chain = source(&[5, 6, 4], &[(1, 0, vec![0, 0, 1, 2, 3, 4]), (2, 1, vec![0, 1, 2, 2])]);
    assert_eq!(measured(&chain, "linear"), [matrix([5, 2, 3])]);
}

#[test]
fn the_papers_coappear_example() {
    // (k1, h2) appears 3, 3 and 1 times; (k2, h3) and (k3, h1) each 1, 1 and 2 times.
    let member = |table, first, others| {
        let rows = |values: [u32; 3]| {
            [vec![values[0]; first], vec![values[1]; others], vec![values[2]; others]].concat()
        };
        [(table, 0, rows([0, 1, 2])), (table, 1, rows([1, 2, 0]))]
    };
    let example = source(&[3, 3, 5, 5, 5], &[member(2, 3, 1), member(3, 3, 1), member(4, 1, 2)].concat());
    assert_eq!(measured(&example, "coappear"), [counts(&[(&[3, 3, 1], 1), (&[1, 1, 2], 2)])]);
}

#[test]
fn the_papers_pairwise_example_with_a_self_response() {
    // u1 answers u2 twice, u2 answers u1 four times, and u1 answers itself.
    let responses = [(2, 1, vec![2, 2, 0, 0, 1, 1, 0]), (2, 0, vec![0, 0, 1, 1, 1, 1, 0])];
    let example = source(&[2, 3, 7], &[&[(1, 0, vec![0, 0, 1])], &responses[..]].concat());
    assert_eq!(measured(&example, "pairwise"), [counts(&[(&[2, 4], 1), (&[4, 2], 1), (&[1], 1)])]);
}

proptest! {
    #![proptest_config(cases(128))]

    #[test]
    fn validators_predict_what_updaters_do_and_updaters_agree_with_a_recount(seed: u64) {
        let random = &mut Random::new(seed, "test");
        let source = random_source(random);
        let (mut data, targets) = (Dataset::of_source(&source), targets_of(&relinked(&source, random)));
        let tools = tools(&data, &targets);
        let mut features = tools.iter().map(|tool| tool.calculate(&data)).collect_vec();
        for _ in 0..30 {
            let mut modification = Modification::default();
            for _ in 0..=random.below(5) {
                let field = random.below(source.fields.len() as u32) as usize;
                let value = if source.schema.links[field].optional && random.chance(0.3) { NULL } else { random.below(data.values(field)) };
                modification.replace(field, random.below(data.column(field).len() as u32), value);
            }
            let edits = modification.edits(&data).unwrap();
            let change = Change { data: &data, edits: &edits };
            for feature in &mut features {
                let mut predicted = (0..feature.statistics().len()).map(|instance| feature.error(instance)).collect_vec();
                feature.validate(&change, &mut |instance, error| predicted[instance] = error);
                feature.update(&change);
                prop_assert!(predicted.iter().enumerate().all(|(instance, error)| (feature.error(instance) - error).abs() < 1e-12));
            }
            edits.iter().for_each(|edit| data.set(edit.field, edit.row, edit.new));
        }
        for (tool, feature) in tools.iter().zip(&features) {
            prop_assert_eq!(feature.statistics(), tool.calculate(&data).statistics());
            for (_, metric) in metrics(&FeatureInstances::default()).iter().filter(|(name, _)| *name == tool.name()) {
                for (instance, (name, counts)) in feature.statistics().iter().enumerate() {
                    prop_assert!((feature.error(instance) - metric.error(targets.get(tool.name(), name).unwrap(), counts)).abs() < 1e-9);
                }
            }
        }
    }

    #[test]
    fn one_tool_alone_meets_a_feasible_target_for_one_instance(seed: u64, kind in 0..4usize) {
        let random = &mut Random::new(seed, "test");
        let rows = [4 + random.below(8), 8 + random.below(12), 10 + random.below(30)];
        let source = linked(&rows, &[(1, 0), (2, 1), (2, 0)], false, random);
        let (kind, mut targets) = (MEASURED[kind], targets_of(&relinked(&source, random)));
        let mut instances = targets.features.remove(kind).unwrap();
        let longest = instances.keys().max_by_key(|name| name.len()).unwrap().clone();
        instances.retain(|name, _| *name == longest);
        (targets.features, targets.queries) = ([(kind.into(), instances)].into(), Default::default());
        prop_assert_eq!(coordinator(&source, &targets, settings()).run_out().unwrap().state.total(), 0.0, "{:?}", kind);
    }
}

#[test]
fn a_later_tool_cannot_push_an_earlier_one_over_the_threshold_until_it_gives_way() {
    let random = &mut Random::new(3, "test");
    let source = linked(&[30, 90, 300], &[(1, 0), (2, 1), (2, 0)], false, random);
    let targets = targets_of(&relinked(&source, random));
    let run = |threshold| {
        coordinator(
            &source,
            &targets,
            Settings { threshold, iterations: Some(1), finish: false, ..settings() },
        )
        .run_out()
        .unwrap()
    };
    let loose = run(0.3).schedule;
    assert!(loose.gave_way.is_empty() && loose.turns[1].errors["fanout"] < 1e-12);
    assert!(loose.turns[1..].iter().all(|turn| turn.errors["fanout"] <= 0.3));
    let strict = run(0.0).schedule;
    assert!(strict.gave_way["fanout"] > 0, "the earliest tool gives way first: {:?}", strict.gave_way);
    assert!(strict.overlaps.iter().any(|overlap| overlap.tool == "pairwise" && overlap.read_by == "fanout"));
}

#[test]
fn a_run_that_resumes_after_any_batch_ends_in_the_same_rows() {
    let random = &mut Random::new(4, "test");
    let source = linked(&[30, 90, 300], &[(1, 0), (2, 1), (2, 0)], false, random);
    let targets = targets_of(&relinked(&source, random));
    let settings = || Settings { iterations: Some(2), ..settings() };
    let mut resumed = coordinator(&source, &targets, settings());
    while !resumed.schedule.done {
        resumed.batch().unwrap();
        let schedule = serde_json::from_str(&serde_json::to_string(&resumed.schedule).unwrap()).unwrap();
        let data = Dataset::new(source.clone(), resumed.into_data().layout);
        resumed = Coordinator::new(data.clone(), tools(&data, &targets), settings(), schedule).unwrap();
    }
    assert!(resumed.schedule.batches > 2);
    assert_eq!(
        resumed.data().layout,
        coordinator(&source, &targets, settings()).run_out().unwrap().data().layout
    );
}

/// Wants all rows of link 0 at parent 0, and has one fault.
#[derive(Clone)]
struct Faulty {
    fault: &'static str,
    elsewhere: u64,
}

impl Tool for Faulty {
    fn name(&self) -> &str {
        "faulty"
    }

    fn generate(&mut self, _: &TargetContext) -> Result<()> {
        Ok(())
    }

    fn calculate(&self, data: &Dataset) -> Box<dyn Feature> {
        Box::new(Faulty { elsewhere: (data.column(0).len() - data.children(0, 0).len()) as u64, ..*self })
    }
}

impl Feature for Faulty {
    fn fields(&self) -> Vec<FieldId> {
        vec![0]
    }

    fn statistics(&self) -> Vec<(String, Counts)> {
        vec![("only".into(), counts(&[(&[0], self.elsewhere)]))]
    }

    fn error(&self, _: usize) -> f64 {
        self.elsewhere as f64
    }

    fn validate(&self, _: &Change, predict: &mut dyn FnMut(usize, f64)) {
        predict(0, self.elsewhere as f64 - if self.fault == "predicted" { 2.0 } else { 1.0 });
    }

    fn update(&mut self, _: &Change) {
        self.elsewhere -= 1;
    }

    fn propose(&self, _: usize, sampler: &mut MoveSampler) -> Option<Modification> {
        let mut modification = Modification::default();
        match self.fault {
            "left row" => modification.delete(0, 0),
            "not empty" => modification.insert(0, 0, 0),
            "pointed at nothing" => modification.replace(0, 0, 99),
            "not optional" => modification.replace(0, 0, NULL),
            "panicked" => panic!("on purpose"),
            "calculator" => {
                modification.replace(0, 0, if sampler.data().get(0, 0) == 1 { 2 } else { return None })
            }
            _ => modification.replace(0, 0, 0),
        };
        Some(modification)
    }
}

#[test]
fn a_tool_that_breaks_an_invariant_is_stopped_and_named() {
    for fault in
        ["left row", "not empty", "pointed at nothing", "not optional", "panicked", "predicted", "calculator"]
    {
        let data = Dataset::of_source(&source(&[3, 2], &[(1, 0, vec![1, 1])]));
        let coordinator =
            Coordinator::new(data, vec![Box::new(Faulty { fault, elsewhere: 0 })], settings(), None).unwrap();
        let error = coordinator.run_out().err().expect(fault).to_string();
        assert!(error.contains("the tool `faulty` was stopped") && error.contains(fault), "{error}");
    }
}
