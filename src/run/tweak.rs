//! Chooses the tools, and sets a coordinator up with them.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context as _, Result, bail};
use itertools::Itertools;

use super::{Context, Tweaking};
use crate::config::Config;
use crate::coordinator::{Coordinator, Schedule, Settings};
use crate::error::{Usage, unknown};
use crate::model::{Dataset, FeatureInstances, LinkId, NULL, Source, Target};
use crate::plan::Plan;
use crate::plan::targets;
use crate::report::Fidelity;
use crate::report::run::Errors;
use crate::tools::{BUILT_IN, TargetContext, Tool, fanout};

/// The tools that `--tools` names, in its order; or all of them.
pub fn choose(context: &Context, tweaking: &Tweaking, config: &Config) -> Result<Vec<Box<dyn Tool>>> {
    let mut all = BUILT_IN.iter().chain(&context.tools).map(|make| make()).collect_vec();
    let names = all.iter().map(|tool| tool.name().to_owned()).collect_vec();
    let unknown = |name: &str| unknown("tool", name, names.iter().map(String::as_str));
    if let Some(name) = names.iter().duplicates().next() {
        bail!("two tools are called `{name}`; rename one");
    }
    if let Some(name) = config.tools.keys().find(|&name| !names[BUILT_IN.len()..].contains(name)) {
        bail!(
            "in the config's [tools.{name}]: only tools from other crates take settings there, and this program has no `{name}`"
        );
    }
    if let Some(name) = config.targets.keys().find(|&name| !names.contains(name)) {
        bail!("in the config's [targets.{name}]: {}", unknown(name));
    }
    let Some(wanted) = &tweaking.tools else { return Ok(all) };
    let take =
        |name: &String| match all.iter().position(|tool| tool.name() == name.replace("fan-out", "fanout")) {
            Some(at) => Ok(all.remove(at)),
            None if names.contains(name) => {
                Err(Usage(format!("--tools names `{name}` twice; --iterations repeats the tools")).into())
            }
            None => Err(Usage(format!("--tools: {}", unknown(name))).into()),
        };
    wanted.iter().map(take).collect()
}

pub struct Setup<'a> {
    pub context: &'a Context,
    pub tweaking: &'a Tweaking,
    pub config: &'a Config,
    pub source: &'a Arc<Source>,
    pub instances: &'a FeatureInstances,
    pub plan: &'a Plan,
    pub in_place: bool,
}

impl Setup<'_> {
    /// Runs the generators. `schedule` is where an earlier process stopped.
    pub fn coordinator(&self, data: Dataset, schedule: Option<Schedule>) -> Result<Coordinator> {
        let Setup { context, tweaking, config, instances, plan, .. } = self;
        let named = tweaking.tools.clone().or_else(|| plan.default_tools.clone());
        let mut tools = choose(context, &Tweaking { tools: named, ..(*tweaking).clone() }, config)?;
        let own = (!self.in_place || schedule.is_some()).then(|| Dataset::of_source(self.source));
        let target_context = TargetContext {
            source: own.as_ref().unwrap_or(&data),
            rows: &plan.rows_of_block(self.source),
            instances,
            targets: &plan.block_targets,
            config,
            queries: &plan.queries,
        };
        for tool in &mut tools {
            tool.generate(&target_context)
                .with_context(|| format!("the tool `{}` cannot make its target", tool.name()))?;
        }
        drop(own);
        let Tweaking { iterations, threshold, finish, seed, .. } = **tweaking;
        let settings = Settings {
            seed,
            threshold,
            iterations,
            finish,
            share: plan.share,
            in_place: self.in_place,
            always_set: (0..data.schema().links.len())
                .filter(|&link| self.is_always_set(&data, link))
                .collect(),
            cancel: context.cancel.clone(),
        };
        Coordinator::new(data, tools, settings, schedule)
    }

    /// Applications rely on a link that is never NULL, whether or not it is declared so.
    fn is_always_set(&self, data: &Dataset, link: LinkId) -> bool {
        let target = self.plan.block_targets.get(fanout::NAME, &data.schema().links[link].name);
        // A size and a target are rounded each on its own, and parts may make a table larger than was planned.
        let planned =
            self.plan.block_targets.rows.get(&data.schema().tables[data.schema().links[link].child].name);
        let rows = (data.column(link).len() as u64).min(planned.copied().unwrap_or(u64::MAX));
        let wants_all = |target: &Target| target.children() > rows as f64 - 1.5;
        !self.source.fields[link].contains(&NULL) && target.is_none_or(wants_all)
    }
}

/// The errors that a copy with this tweaked block has, by kind and instance.
pub fn errors(plan: &Plan, data: &Dataset, instances: &FeatureInstances) -> Errors {
    let fidelity = Fidelity::by_metrics(&plan.block_targets, &targets::profile(data, instances), instances);
    let kinds = fidelity.kinds().into_iter();
    let diluted = |errors: BTreeMap<String, f64>| {
        errors.into_iter().map(|(name, error)| (name, error * plan.share)).collect()
    };
    kinds.map(|(kind, errors)| (kind.into(), diluted(errors.instances))).collect()
}
