//! Times a command of Aspect's against a baseline, in turn, and drops what both have made.

mod plain_sql;

use std::fmt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use itertools::Itertools;
use serde::Serialize;

use super::open::spelled;
use super::rehearse::{self, as_today};
use super::{Context, Request, Until, scale};
use crate::connect::Database;
use crate::memory;
use crate::progress::Step;
use crate::report::Report;
use crate::source::ddl::copy_names;
use crate::sql::ident;
use crate::text;
use crate::workload::Inputs;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Measure {
    /// `aspect scale` against plain SQL
    Copy,
    /// `aspect grow` against `aspect scale`
    Grow,
    /// A rehearsal in eight steps against one in two
    Steps,
}

#[derive(Debug, Serialize)]
pub struct Bench {
    pub version: u32,
    pub measure: Measure,
    pub rows: u64,
    pub aspect_seconds: Vec<f64>,
    pub baseline_seconds: Vec<f64>,
    /// Of the medians.
    pub ratio: f64,
    /// Of the median run of what is measured.
    pub steps: Vec<Step>,
    /// Of the first copy and its growth, or of the first rehearsal. The allocator keeps some of each run's memory, so
    /// later ones have no peak of their own.
    pub peak_memory_bytes: u64,
}

pub struct Bencher<'a> {
    /// Gives each run a clock of its own.
    pub fresh: &'a dyn Fn() -> Result<Context>,
    pub measure: Measure,
    /// What a rehearsal runs.
    pub workload: &'a [PathBuf],
}

struct Timing {
    seconds: f64,
    rows: u64,
    steps: Vec<Step>,
}

impl Bencher<'_> {
    pub async fn run(&self, request: Request, runs: u32) -> Result<Bench> {
        let into = vec![format!("aspect_bench_{}", std::process::id())];
        let request = &spelled(&(self.fresh)()?, &Request { into, report: false, ..request }).await?;
        let (mut measured, mut baseline_seconds, mut peak) = (Vec::new(), Vec::new(), None);
        for _ in 0..runs {
            let first = match self.measure {
                Measure::Copy | Measure::Grow => self.scale(request).await?,
                Measure::Steps => self.rehearse(request, 8).await?,
            };
            let peak_of_first = memory::peak();
            let (own, baseline) = match self.measure {
                Measure::Copy => (first, self.plain_sql(request).await?),
                Measure::Grow => (self.grow(request).await?, first.seconds),
                Measure::Steps => (first, self.rehearse(request, 2).await?.seconds),
            };
            peak.get_or_insert(if self.measure == Measure::Grow { memory::peak() } else { peak_of_first });
            measured.push(own);
            baseline_seconds.push(baseline);
        }
        let aspect_seconds = measured.iter().map(|timing| timing.seconds).collect_vec();
        let Timing { seconds, rows, steps } = measured.swap_remove(median(&aspect_seconds));
        Ok(Bench {
            version: 1,
            measure: self.measure,
            rows,
            ratio: seconds / baseline_seconds[median(&baseline_seconds)],
            aspect_seconds,
            baseline_seconds,
            steps,
            peak_memory_bytes: peak.unwrap_or(0),
        })
    }

    async fn scale(&self, request: &Request) -> Result<Timing> {
        let (context, start) = ((self.fresh)()?, Instant::now());
        let report = scale::scale(&context, request, None).await?;
        let timing = Timing::of(&report, start);
        forget(&context.target, &[report]).await?;
        Ok(timing)
    }

    /// It grows a copy of the next day, which is not timed. Unlike a plain copy, that can be made under any memory limit.
    async fn grow(&self, request: &Request) -> Result<Timing> {
        let next_day = Request { until: Some(Until::After { months: 0, days: 1 }), ..as_today(request) };
        let today = scale::scale(&(self.fresh)()?, &next_day, None).await?;
        let mut context = (self.fresh)()?;
        context.source = context.target.clone();
        let schemas = copy_names(&request.schemas, &request.into)?;
        let config = request.config.without_masks();
        let request = Request { in_place: true, schemas, into: Vec::new(), config, ..request.clone() };
        let start = Instant::now();
        let grown = scale::grow_copy(&context, &request).await;
        let grown = grown.map(|report| (Timing::of(&report, start), report));
        let reports = grown.iter().map(|grown| grown.1.clone()).chain([today]).collect_vec();
        forget(&context.target, &reports).await?;
        Ok(grown?.0)
    }

    async fn rehearse(&self, request: &Request, steps: u32) -> Result<Timing> {
        let (context, start) = ((self.fresh)()?, Instant::now());
        let options = rehearse::Options { steps, timeout: Duration::from_secs(30), ..Default::default() };
        let request = Request { into: Vec::new(), report: true, ..request.clone() };
        let rehearsal =
            rehearse::rehearse(&context, &request, Inputs::read(self.workload, 0)?, &options).await?;
        anyhow::ensure!(rehearsal.stopped.is_none(), rehearsal.stopped.unwrap_or_default());
        let rows = rehearsal.steps.last().map_or(0, |step| step.moment.rows);
        Ok(Timing { seconds: start.elapsed().as_secs_f64(), rows, steps: context.steps() })
    }

    async fn plain_sql(&self, request: &Request) -> Result<f64> {
        let context = (self.fresh)()?;
        let (statements, schemas) = plain_sql::statements(&context, request).await?;
        let source = context.source.connect().await?;
        context.progress.begin("baseline", 1);
        let start = Instant::now();
        let done = async {
            for sql in &statements {
                source.batch_execute(sql).await?;
            }
            anyhow::Ok(start.elapsed().as_secs_f64())
        };
        let done = done.await;
        source.batch_execute(&drop_schemas(&schemas)).await?;
        done.context("plain SQL cannot copy this schema, so there is no baseline; time `aspect scale` alone")
    }
}

impl Timing {
    fn of(report: &Report, start: Instant) -> Timing {
        Timing {
            seconds: start.elapsed().as_secs_f64(),
            rows: report.rows.values().sum(),
            steps: report.steps.clone(),
        }
    }
}

/// Drops the copies of some runs, and their records.
async fn forget(database: &Database, reports: &[Report]) -> Result<()> {
    let client = database.connect().await?;
    for report in reports {
        let made = client.query_one("select copy from aspect.run where id = $1", &[&report.run]).await?;
        client.batch_execute(&drop_schemas(&made.get::<_, Vec<String>>(0))).await?;
        let forget =
            "with copies as (delete from aspect.copy where run = $1) delete from aspect.run where id = $1";
        client.execute(forget, &[&report.run]).await?;
    }
    Ok(())
}

fn drop_schemas(schemas: &[String]) -> String {
    schemas.iter().map(|schema| format!("drop schema if exists {} cascade;", ident(schema))).join("")
}

/// Its position.
fn median(times: &[f64]) -> usize {
    (0..times.len()).sorted_by(|&a, &b| times[a].total_cmp(&times[b])).nth(times.len() / 2).unwrap_or(0)
}

impl fmt::Display for Bench {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let times = |times: &[f64]| times.iter().map(|seconds| format!("{seconds:.1}")).join(", ");
        let (own, baseline) = match self.measure {
            Measure::Copy => ("Aspect", "plain SQL"),
            Measure::Grow => ("grow", "scale"),
            Measure::Steps => ("eight steps", "two steps"),
        };
        writeln!(f, "rows         {}", text::count(self.rows))?;
        writeln!(f, "{own:13}{} s", times(&self.aspect_seconds))?;
        writeln!(f, "{baseline:13}{} s", times(&self.baseline_seconds))?;
        writeln!(f, "ratio        {:.2}", self.ratio)?;
        writeln!(f, "peak memory  {}\n", text::bytes(self.peak_memory_bytes))?;
        let steps = self.steps.iter().map(|step| vec![step.step.clone(), format!("{:.2}", step.seconds)]);
        f.write_str(&text::table(&["step", "seconds"], "lr", steps))
    }
}
