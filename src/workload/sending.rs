//! Sends a statement as its client would, and reads all that comes back.

use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::{SinkExt, TryStreamExt};
use itertools::Itertools;
use serde::Serialize;
use tokio_postgres::{Client, Error, SimpleQueryMessage};

use super::input::OWN_MARK;
use super::parameters::{Value, Values, fill};
use super::session::Site;
use super::unit::{Command, Form, Protocol, Statement, Unit};
use crate::sql::tokens::{replace, solid};

/// How much of a result is kept.
const SHOWN_ROWS: usize = 5;
const SHOWN_LETTERS: usize = 80;
/// The server plans the first five calls of a prepared statement for their values, and then decides.
const CALLS_TO_SETTLE: usize = 6;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Answer {
    pub rows: u64,
    pub first_rows: Vec<Vec<Option<String>>>,
    /// Where the result is one number.
    pub value: Option<f64>,
}

impl Answer {
    /// The first rows, with `|` between their cells.
    pub fn lines(&self) -> Vec<String> {
        let line =
            |row: &Vec<Option<String>>| row.iter().map(|cell| cell.as_deref().unwrap_or("NULL")).join(" | ");
        self.first_rows.iter().map(line).collect()
    }
}

/// A statement on one connection.
pub struct Sender<'a> {
    site: &'a Site,
    statement: &'a Statement,
    /// Its name on the server, if it is prepared.
    name: Option<String>,
}

impl<'a> Sender<'a> {
    /// Prepares the statement if the client does, and calls it until its plan has settled. `client` must be in a
    /// transaction. `values`, here and below, are as the site has them.
    pub async fn new(
        client: &Client,
        site: &'a Site,
        unit: &Unit,
        statement: &'a Statement,
        values: &Values,
    ) -> Result<Sender<'a>, Error> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let as_text = Sender { site, statement, name: None };
        let earlier_calls = match statement.protocol {
            // A prepared statement outlasts its transaction, and a pooler would hand it on.
            _ if site.is_read_only => return Ok(as_text),
            Protocol::Prepared => CALLS_TO_SETTLE,
            Protocol::Bound if forces_generic_plans(client).await? => 0,
            Protocol::Bound | Protocol::Text => return Ok(as_text),
        };
        let name = format!("aspect_{}", SERIAL.fetch_add(1, Ordering::Relaxed));
        let prepared = Sender { site, statement, name: Some(name.clone()) };
        let prepare = async {
            client
                .execute(&format!("prepare {name} as {}", site.rewrite(&prepared.renumbered())), &[])
                .await?;
            let calls = (0..earlier_calls).map(|nth| recorded_call(site, unit, values, nth));
            for values in calls.chain([values.clone()]).collect_vec() {
                client.execute(&format!("explain {}", prepared.sql(&values)), &[]).await?;
            }
            Ok::<_, Error>(())
        };
        client.batch_execute("savepoint aspect_preparing").await?;
        let is_prepared = prepare.await.is_ok();
        // Not every `$n` can be a parameter: the statistics also have `interval $1`.
        client.batch_execute("rollback to aspect_preparing; release aspect_preparing").await?;
        Ok(if is_prepared { prepared } else { as_text })
    }

    /// The text that runs it with these values.
    pub fn sql(&self, values: &Values) -> String {
        let Some(name) = &self.name else { return self.site.rewrite(&fill(&self.statement.sql, values).sql) };
        match self.parameters().iter().map(|number| format!("${number}")).join(", ") {
            list if list.is_empty() => format!("execute {name}"),
            list => format!("execute {name} ({})", fill(&list, values).sql),
        }
    }

    /// Runs it, waits for its last row, and adds to `values` what it stores for later statements.
    pub async fn send(&self, client: &Client, values: &mut Values) -> Result<Answer, Error> {
        let sql = format!("{}\n{OWN_MARK}", self.sql(values));
        let mut answer = Answer::default();
        let mut messages = std::pin::pin!(client.simple_query_raw(&sql).await?);
        while let Some(message) = messages.try_next().await? {
            let SimpleQueryMessage::Row(row) = message else { continue };
            answer.rows += 1;
            if answer.first_rows.len() == SHOWN_ROWS {
                continue;
            }
            let only_cell = (answer.rows == 1 && row.len() == 1).then(|| row.get(0)).flatten();
            answer.value =
                only_cell.and_then(|cell| cell.parse().ok()).filter(|value: &f64| value.is_finite());
            let cell = |at| row.get(at).map(|cell: &str| cell.chars().take(SHOWN_LETTERS).collect());
            answer.first_rows.push((0..row.len()).map(cell).collect());
            for (column, &number) in self.statement.stores.iter().filter(|_| answer.rows == 1) {
                if let Ok(cell) = row.try_get(column.as_str()) {
                    values.insert(number, cell.map_or(Value::Null, Value::text));
                }
            }
        }
        Ok(answer)
    }

    pub async fn close(self, client: &Client) -> Result<(), Error> {
        let Some(name) = self.name else { return Ok(()) };
        client.batch_execute(&format!("deallocate {name}")).await
    }

    fn parameters(&self) -> Vec<usize> {
        solid(&self.statement.sql).iter().filter_map(|piece| piece.parameter()).unique().collect()
    }

    /// Numbers run across a unit, but a prepared statement's must start at 1.
    fn renumbered(&self) -> String {
        let parameters = self.parameters();
        let edits = solid(&self.statement.sql).into_iter().filter_map(|piece| {
            let position = parameters.iter().position(|&number| Some(number) == piece.parameter())?;
            Some((piece.range(), format!("${}", position + 1)))
        });
        replace(&self.statement.sql, edits)
    }
}

async fn forces_generic_plans(client: &Client) -> Result<bool, Error> {
    let sql = "select current_setting('plan_cache_mode') = 'force_generic_plan'";
    Ok(client.query_one(sql, &[]).await?.get(0))
}

/// The values of one of the unit's other calls, as far as they are known.
fn recorded_call(site: &Site, unit: &Unit, values: &Values, nth: usize) -> Values {
    let others = unit.given.iter().filter(|(_, all)| all.len() > 1);
    let others: Values =
        others.map(|(&number, all)| (number, all[1 + nth % (all.len() - 1)].clone())).collect();
    values.clone().into_iter().chain(site.values(&others)).collect()
}

impl Command {
    /// Runs it as psql would.
    pub async fn send(&self, client: &Client, site: &Site) -> Result<(), Error> {
        let sql = site.rewrite(&self.sql);
        if let Form::CopyIn(lines) = &self.form {
            let mut sink = std::pin::pin!(client.copy_in(&sql).await?);
            sink.send(bytes::Bytes::from(lines.clone())).await?;
            return sink.finish().await.map(drop);
        }
        client.execute(&sql, &[]).await.map(drop)
    }

    /// The commands that it stands for: itself, or the cells that it returns.
    pub async fn expand(&self, client: &Client, site: &Site) -> Result<Vec<Command>, Error> {
        if self.form != Form::Generator {
            return Ok(vec![self.clone()]);
        }
        let mut commands = Vec::new();
        for message in client.simple_query(&site.rewrite(&self.sql)).await? {
            let SimpleQueryMessage::Row(row) = message else { continue };
            let cells = (0..row.len()).filter_map(|at| row.get(at));
            commands.extend(cells.map(|cell| Command { sql: cell.into(), form: Form::Plain }));
        }
        Ok(commands)
    }
}
