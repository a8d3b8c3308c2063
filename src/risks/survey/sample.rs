//! Samples the keys and times of each table, from a number of pages that does not grow with the table.

use anyhow::Result;
use itertools::Itertools;
use serde::Deserialize;
use tokio_postgres::types::Type;

use super::{Column, Sequence, Survey, Table};
use crate::analysis::names;
use crate::model::DAY;
use crate::model::calendar::YEAR;
use crate::progress::Progress;

/// The pages of all samples together, and the least and the most of one table.
const ALL_PAGES: usize = 10_000;
const PAGES: (usize, usize) = (20, 300);
/// Rows of one page are much alike, so only so many are kept for each.
const ROWS_PER_PAGE: usize = 2;
/// More than fit on a page. It bounds the reading where the pages are elsewhere, as in Citus.
const MOST_ROWS_PER_PAGE: usize = 600;
const MOST_CLOCKS: usize = 4;
/// JSON arrays are built by a function, which takes at most 100 arguments.
const MOST_NUMBERS: usize = 40;
/// An earlier time is a placeholder or a birthday, and not when a row was made. Times count from 2000.
const EARLIEST_BIRTH: i64 = -5 * YEAR;

#[derive(Deserialize)]
struct Sample {
    /// The table's pages today, the share of them that was read, and the rows on those.
    pages: f64,
    share: f64,
    seen: f64,
    rows: Vec<Vec<Option<i64>>>,
}

/// What is read of one table.
struct Wanted {
    /// Places in the table's columns.
    columns: Vec<usize>,
    /// As SQL about the row `t`.
    clocks: Vec<String>,
}

pub(super) async fn take_all(survey: &mut Survey, sequences: &[Sequence], progress: &Progress) -> Result<()> {
    let pages = (ALL_PAGES / survey.tables.len()).clamp(PAGES.0, PAGES.1);
    progress.begin("sampling the tables", survey.tables.len() as u64);
    for at in 0..survey.tables.len() {
        progress.advance(1);
        let table = &survey.tables[at];
        if !may_sample(survey, table) {
            continue;
        }
        let wanted = Wanted::of(survey, table, sequences);
        let answer = survey.ask_one(&wanted.sql(table, pages), &[(&table.members, Type::OID_ARRAY)]).await;
        if let Some(sample) = survey.unless_refused(&table.label, answer)? {
            wanted.store(&mut survey.tables[at], &sample, survey.server.now);
        }
    }
    Ok(())
}

fn may_sample(survey: &Survey, table: &Table) -> bool {
    let (why, grant) = if !table.is_readable {
        ("the role may not read its rows, which date its risks", Some(survey.grant("TABLES", &table.schema)))
    } else if table.hides_rows {
        let grant = format!("ALTER ROLE {} BYPASSRLS;", survey.server.role);
        ("row security hides its rows, which date its risks", Some(grant))
    } else if table.is_foreign {
        ("it has a foreign table as a partition, which cannot be sampled", None)
    } else {
        return true;
    };
    survey.cannot_see(&table.label, why, grant);
    false
}

impl Wanted {
    fn of(survey: &Survey, table: &Table, sequences: &[Sequence]) -> Wanted {
        let is_wanted = |column: &Column| {
            let is_filled = sequences.iter().any(|sequence| sequence.fills(table, column));
            let may_be_link = column.base != "int8" && names::referent(&names::snake(&column.name)).is_some();
            let is_number = column.limit().is_some();
            is_filled
                || is_number && (column.is_key || column.is_range_key || may_be_link)
                || column.is_time() && column.is_range_key
        };
        let columns = table.columns.iter().positions(is_wanted).take(MOST_NUMBERS).collect();

        let own =
            table.birth_column().into_iter().chain(table.columns.iter().filter(|column| column.is_time()));
        let own = own.map(|column| time(&format!("t.{}", column.printed))).unique().take(MOST_CLOCKS);
        // The lines of an order have no time, but were made with it.
        let links = table.links.iter().filter(|link| link.is_single && table.birth_column().is_none());
        let of_parents = links.filter_map(|link| {
            let parent = survey.table(link.parent)?;
            let birth = time(&format!("p.{}", parent.birth_column()?.printed));
            let (key, own) = (&parent.column(&link.key)?.printed, &table.column(&link.column)?.printed);
            let is_open = parent.is_readable && !parent.hides_rows && !parent.is_partitioned;
            is_open
                .then(|| format!("(select {birth} from only {} p where p.{key} = t.{own})", parent.printed))
        });
        Wanted { columns, clocks: own.chain(of_parents.take(MOST_CLOCKS)).collect() }
    }

    /// `$1` is the table's members.
    fn sql(&self, table: &Table, pages: usize) -> String {
        let name = &table.printed;
        let columns = self.columns.iter().map(|&at| &table.columns[at]);
        let cells = columns.clone().map(value).chain(self.clocks.iter().cloned()).join(", ");
        let is_read = |column: &&Column| {
            column.is_time()
                || columns.clone().any(|own| own.name == column.name)
                || table.links.iter().any(|link| link.column == column.name)
        };
        let read =
            table.columns.iter().filter(is_read).map(|column| format!("{}, ", column.printed)).join("");
        // An index gives the rows at both ends exactly.
        let ends = columns.clone().filter(|column| column.is_indexed).cartesian_product(["asc", "desc"]);
        let ends = ends.map(|(Column { printed, .. }, order)| {
            format!("union all (select {read} ctid from {name} where {printed} is not null order by {printed} {order} limit 1)")
        });
        format!(
            "with size as (
                 select pages, least(1, {pages} / greatest(pages, 1)) as share
                 from (select sum(pg_relation_size(oid))::float8 / current_setting('block_size')::int as pages
                       from unnest($1::oid[]) oid) counted
             ), seen as materialized (
                 select {read} ctid as aspect_place
                 from {name} tablesample system ((select 100 * share from size)) repeatable (0) limit {most}
             )
             select json_build_object('pages', pages, 'share', share, 'seen', (select count(*) from seen), 'rows', array(
                 select json_build_array({cells})
                 from ((select * from seen order by hashtid(aspect_place) limit {kept}) {ends}) t))
             from size",
            most = pages * MOST_ROWS_PER_PAGE,
            kept = pages * ROWS_PER_PAGE,
            ends = ends.format(" "),
        )
    }

    fn store(&self, table: &mut Table, sample: &Sample, now: i64) {
        let cells = |at: usize| sample.rows.iter().map(move |row| row[at]);
        for (at, &column) in self.columns.iter().enumerate() {
            table.columns[column].values = cells(at).collect();
        }
        // A time without a zone may be some hours ahead.
        let as_birth = |time: Option<i64>| {
            time.filter(|time| (EARLIEST_BIRTH..now + DAY).contains(time)).map(|time| time.min(now))
        };
        let clocks = (0..self.clocks.len()).map(|at| cells(self.columns.len() + at).map(as_birth).collect());
        table.clocks = clocks.collect();
        table.has_births = table.birth_column().is_some();
        let is_estimate_fresh = sample.share < 1.0 && table.pages > sample.pages / 2.0;
        table.rows = match is_estimate_fresh {
            true => table.rows * sample.pages / table.pages,
            false => sample.seen / sample.share,
        };
    }
}

fn value(column: &Column) -> String {
    let own = format!("t.{}", column.printed);
    if column.is_time() {
        time(&own)
    } else if column.limit().is_some() {
        format!("{own}::bigint")
    } else {
        format!("substring({own}::text from '([0-9]{{1,18}})[^0-9]*$')::bigint")
    }
}

/// In microseconds since 2000.
fn time(column: &str) -> String {
    format!(
        "case when isfinite({column}) then ((extract(epoch from {column}) - 946684800) * 1e6)::bigint end"
    )
}
