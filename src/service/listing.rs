//! What `aspect jobs` shows.

use std::fmt;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use sqlx::types::Json;

use crate::publish::state;
use crate::text;

#[derive(Default, Serialize, Deserialize)]
pub struct Listing {
    jobs: Vec<Job>,
    unfinished_runs: Vec<Unfinished>,
}

#[derive(Serialize, Deserialize)]
struct Job {
    id: i64,
    submitter: String,
    state: String,
    step: Option<String>,
    progress: f64,
    error: Option<String>,
    schema: Option<String>,
    into_schema: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Unfinished {
    id: i64,
    copy: Vec<String>,
    step: String,
    started_at: String,
}

impl Listing {
    pub async fn read(connection: &mut PgConnection) -> Result<Listing> {
        if !state::is_installed(connection).await? {
            return Ok(Listing::default());
        }
        let sql = "select json_build_object(
            'jobs', array(select j from (select id, submitter, state, step, progress, error, schema, into_schema from aspect.jobs order by id) j),
            'unfinished_runs', array(select r from (select id, copy, step, started_at::timestamp(0) from aspect.run
                                                    where step <> 'finished' order by id) r))";
        Ok(sqlx::query_scalar::<_, Json<Listing>>(sql).fetch_one(connection).await?.0)
    }
}

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let jobs = self.jobs.iter().map(|job| {
            let [schema, into, step, error] = [&job.schema, &job.into_schema, &job.step, &job.error]
                .map(|text| text.clone().unwrap_or_default());
            vec![
                job.id.to_string(),
                job.submitter.clone(),
                schema,
                into,
                job.state.clone(),
                step,
                format!("{:.0}%", 100.0 * job.progress),
                error,
            ]
        });
        let header = ["job", "submitter", "schema", "into", "state", "step", "progress", "error"];
        writeln!(
            f,
            "{}",
            if self.jobs.is_empty() {
                "There are no jobs.".into()
            } else {
                text::table(&header, "rlllllrl", jobs)
            }
        )?;
        if !self.unfinished_runs.is_empty() {
            let runs = self.unfinished_runs.iter().map(|run| {
                vec![run.id.to_string(), run.copy.join(", "), run.step.clone(), run.started_at.clone()]
            });
            writeln!(
                f,
                "\n{}",
                text::table(&["unfinished run", "copy", "last step", "started (UTC)"], "rlll", runs)
            )?;
        }
        Ok(())
    }
}
