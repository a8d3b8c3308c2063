//! Gives the tools their turns, and keeps one from undoing another.
//!
//! Work comes in *batches*: one iteration of the paper's turns, or one round of the joint optimisation. Each
//! starts from statistics and lists built anew from the links, so a run that resumes from the links and
//! the [`Schedule`] goes on exactly as an unbroken one.

mod judge;
mod schedule;
mod search;
mod state;
#[cfg(test)]
mod tests;
mod turn;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Result, anyhow};
use itertools::Itertools;
use tokio_util::sync::CancellationToken;

use self::judge::Policy;
pub use self::schedule::{Overlap, Schedule, TurnRecord};
use self::search::Search;
use self::state::SearchState;
use self::turn::ToolTurn;
use crate::model::{Cells, Counts, Dataset, LinkId, Random, Targets};
use crate::tools::Tool;

/// Rows in one page of a field, the unit in which changes are saved.
pub const PAGE: usize = 256;

/// Without `--iterations` and without the joint optimisation, the paper's turns are repeated at most so often.
const MAX_ITERATIONS: u32 = 8;
const MAX_ROUNDS: u32 = 24;
/// A turn ends when a search takes less than this share off its tool's error.
const STUCK: f64 = 0.1;
/// Errors have stopped falling when a batch takes less than this share off their sum, or less than chance moves
/// them by.
/// Beyond a million rows the share grows, as does what a try costs once the links outgrow the processor's caches.
const STALLED: f64 = 0.075;
/// A tool whose mean error is below this needs no more work.
const CLOSE: f64 = 0.001;

#[derive(Clone, Debug)]
pub struct Settings {
    pub seed: u64,
    pub threshold: f64,
    pub iterations: Option<u32>,
    /// Whether the joint optimisation follows the paper's turns.
    pub finish: bool,
    /// The share of the copy that the dataset is. The rest, plain replicas, has no error.
    pub share: f64,
    /// Whether the changes will be applied to the source itself.
    pub in_place: bool,
    /// The optional links that every row has, in the source and in the targets.
    pub always_set: Vec<LinkId>,
    pub cancel: CancellationToken,
}

/// Each tool's name, with the name and counts of each of its instances.
pub type Statistics = Vec<(String, Vec<(String, Counts)>)>;

pub struct Coordinator {
    tools: Vec<Box<dyn Tool>>,
    state: SearchState,
    settings: Settings,
    pub schedule: Schedule,
}

impl Coordinator {
    /// `tools` have their targets, and come in the order of their turns.
    pub fn new(
        data: Dataset,
        mut tools: Vec<Box<dyn Tool>>,
        settings: Settings,
        schedule: Option<Schedule>,
    ) -> Result<Coordinator> {
        let mut state = SearchState::new(data, &settings);
        state.calculate(&tools)?;
        // A tool without instances takes no turn.
        state.tools.retain(|tool| !tool.errors.is_empty());
        tools.retain(|tool| state.tools.iter().any(|kept| kept.name == tool.name()));
        let schedule = schedule.unwrap_or_else(|| Schedule::start(&state));
        Ok(Coordinator { tools, state, settings, schedule })
    }

    pub fn data(&self) -> &Dataset {
        &self.state.data
    }

    pub fn into_data(self) -> Dataset {
        self.state.data
    }

    pub fn statistics(&self) -> Statistics {
        self.state.tools.iter().map(|tool| (tool.name.clone(), tool.feature.statistics())).collect()
    }

    /// What each tool aims at, by tool and instance, with the cells of [`Coordinator::statistics`]. `planned` has
    /// the targets of the tools that have a metric.
    pub fn targets(&self, planned: &Targets) -> BTreeMap<String, BTreeMap<String, Cells>> {
        let of_tool = |tool: &dyn Tool| match planned.features.get(tool.name()) {
            Some(targets) => {
                targets.iter().map(|(name, target)| (name.clone(), target.plain_cells())).collect()
            }
            None => tool.targets().into_iter().collect(),
        };
        self.tools.iter().map(|tool| (tool.name().into(), of_tool(&**tool))).collect()
    }

    /// Runs all batches that are left, for a caller that saves none of them.
    pub fn run_out(mut self) -> Result<Coordinator> {
        while !self.schedule.done {
            self.batch()?;
        }
        Ok(self)
    }

    /// Runs the next batch, and returns the pages that it changed in each field.
    pub fn batch(&mut self) -> Result<Vec<Vec<u32>>> {
        let mut random = Random::new(self.settings.seed, &format!("batch {}", self.schedule.batches));
        let before = self.state.total();
        if self.schedule.is_joint {
            self.round(&mut random)?;
        } else {
            self.iteration(&mut random)?;
        }
        let pages = self.schedule.close_batch(&mut self.state);
        if pages.iter().any(|pages| !pages.is_empty()) {
            self.recount()?;
        }
        let errors = self.schedule.turns.last().map(|turn| &turn.errors);
        tracing::debug!("batch {}: {errors:.4?}", self.schedule.batches);
        self.decide_next_batch(before);
        Ok(pages)
    }

    /// Notes in the schedule what follows a batch that began with the total error `before`, if anything does.
    fn decide_next_batch(&mut self, before: f64) {
        let rows = self.state.data.total_rows() as f64;
        let least_share = STALLED * (rows / 1e6).max(1.0).cbrt();
        let by_chance = (0.5 / rows.sqrt()).clamp(CLOSE / 2.0, 2.0 * CLOSE);
        let is_stalled = before - self.state.total() < (before * least_share).max(by_chance);
        let is_close = (0..self.tools.len()).all(|tool| self.state.mean(tool) < CLOSE);
        let schedule = &mut self.schedule;
        if schedule.is_joint {
            schedule.rounds += 1;
            schedule.done = is_close || is_stalled || schedule.rounds == MAX_ROUNDS;
            return;
        }
        let optimises_jointly = self.settings.finish;
        let turns_are_over = match self.settings.iterations {
            Some(iterations) => schedule.batches >= iterations,
            None => optimises_jointly || is_stalled || schedule.batches == MAX_ITERATIONS,
        };
        schedule.is_joint = turns_are_over && optimises_jointly;
        schedule.done = is_close || (turns_are_over && !optimises_jointly);
    }

    /// Each tool in turn, validated by those that ran before it.
    fn iteration(&mut self, random: &mut Random) -> Result<()> {
        let count = self.tools.len();
        for tool in 0..count {
            let from_last_iteration = if self.schedule.batches == 0 { 0..0 } else { tool + 1..count };
            let validators = from_last_iteration.chain(0..tool).collect_vec();
            self.turn(tool, &validators, random)?;
            self.schedule.record(&self.state, Some(tool));
        }
        Ok(())
    }

    /// One tool's turn. While it is stuck above the threshold, the validators give way, the earliest first.
    fn turn(&mut self, tool: usize, validators: &[usize], random: &mut Random) -> Result<()> {
        // The joint optimisation does the fine work better, since it weighs the harm to the other tools.
        let leaves_fine_work = self.settings.finish && self.settings.iterations.is_none();
        let goal = if leaves_fine_work { self.settings.threshold } else { 0.0 };
        if self.state.mean(tool) <= goal {
            return Ok(());
        }
        self.plan(tool, Policy::Threshold { validators, relaxed: 0 }, random)?;
        for relaxed in 0..=validators.len() {
            self.search_until_stuck(tool, Policy::Threshold { validators, relaxed }, goal, random)?;
            if !self.state.is_over_threshold(tool) {
                break;
            }
        }
        Ok(())
    }

    fn search_until_stuck(
        &mut self,
        tool: usize,
        policy: Policy,
        goal: f64,
        random: &mut Random,
    ) -> Result<()> {
        let mut search = Search::new(&self.state, &[tool], policy, &self.settings.cancel);
        while self.state.mean(tool) > goal {
            let before = self.state.mean(tool);
            search.run(&mut self.state, 0.25, random)?;
            if self.state.mean(tool) > before * (1.0 - STUCK) {
                break;
            }
        }
        Ok(())
    }

    /// One round of the joint optimisation: accepts from any tool whatever lowers the sum of what the errors cost.
    fn round(&mut self, random: &mut Random) -> Result<()> {
        let tools = (0..self.tools.len()).collect_vec();
        for &tool in &tools {
            self.plan(tool, Policy::Joint, random)?;
        }
        let mut search = Search::new(&self.state, &tools, Policy::Joint, &self.settings.cancel);
        search.run(&mut self.state, 1.0, random)?;
        self.schedule.record(&self.state, None);
        Ok(())
    }

    /// Lets a tool submit the modifications that it plans as a whole.
    fn plan(&mut self, tool: usize, policy: Policy, random: &mut Random) -> Result<()> {
        let mut turn =
            ToolTurn { state: &mut self.state, tool, policy, random, cancel: &self.settings.cancel };
        let tool = &self.tools[tool];
        shield(tool.name(), || tool.tweak(&mut turn))?
    }

    /// Builds everything anew, and holds each updater to what its calculator finds.
    fn recount(&mut self) -> Result<()> {
        let kept = self.statistics();
        self.state.calculate(&self.tools)?;
        match kept.iter().zip(self.statistics()).find(|(kept, counted)| *kept != counted) {
            Some(((tool, _), _)) => Err(broken(tool, "its updater's counts differ from its calculator's")),
            None => Ok(()),
        }
    }
}

fn broken(tool: &str, how: &str) -> anyhow::Error {
    anyhow!("the tool `{tool}` was stopped: {how}. Mend it, or leave it out with --tools")
}

/// Turns a tool's panic into an error that names it.
fn shield<T>(tool: &str, work: impl FnOnce() -> T) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|_| broken(tool, "it panicked"))
}
