//! A run's working tables. Each method runs within the run's open transaction.

use anyhow::Result;
use bytes::BytesMut;
use futures_util::TryStreamExt;
use itertools::Itertools;
use sqlx::AssertSqlSafe;
use tokio_postgres::types::{ToSql, Type};

use super::Run;
use crate::catalog::WireType;
use crate::coordinator::PAGE;
use crate::model::{Layout, Schema};
use crate::publish::schemas::DEFAULT_GRANTS;
use crate::publish::schemas::swap::execute;
use crate::spool::Spool;
use crate::spool::wire;

impl Run {
    /// Makes the working tables, and stages the source's rows.
    pub async fn stage(&mut self, spool: &Spool, mut advance: impl FnMut(u64)) -> Result<()> {
        let (work, tables) = (self.work_schema(), include_str!("../../../sql/state/work.sql"));
        execute(
            &mut self.connection,
            format!(
                "create schema {work}; set local search_path = {work}; {tables} set local search_path = ''"
            ),
        )
        .await?;
        let revokes: Vec<String> =
            sqlx::query_scalar(DEFAULT_GRANTS).bind([&work]).fetch_all(&mut self.connection).await?;
        execute(&mut self.connection, revokes.join(";")).await?;
        let mut copy =
            self.connection.copy_in_raw(&format!("copy {work}.staged from stdin (format binary)")).await?;
        copy.send(wire::HEADER).await?;
        for table in 0..spool.tables() {
            for (n, chunk) in (0..).zip(spool.chunks(table)) {
                let (chunk, mut out) = (chunk?, Vec::new());
                wire::begin_row(&mut out, 3);
                [table as i64, n]
                    .into_iter()
                    .for_each(|number| wire::put_number(&mut out, &WireType::Int4, number));
                wire::put(&mut out, Some(&chunk));
                copy.send(out).await?;
                advance(chunk.len() as u64);
            }
        }
        copy.send(wire::TRAILER).await?;
        copy.finish().await?;
        self.stage_large_objects(spool, advance).await
    }

    pub async fn stage_large_objects(&mut self, spool: &Spool, mut advance: impl FnMut(u64)) -> Result<()> {
        let sql = format!("copy {}.piece from stdin (format binary)", self.work_schema());
        let mut copy = self.connection.copy_in_raw(&sql).await?;
        copy.send(wire::HEADER).await?;
        for chunk in spool.chunks(spool.large_objects()) {
            let chunk = chunk?;
            advance(chunk.len() as u64);
            copy.send(chunk).await?;
        }
        copy.send(wire::TRAILER).await?;
        copy.finish().await?;
        Ok(())
    }

    pub async fn staged(&mut self, tables: usize) -> Result<Spool> {
        let sql = format!(
            "select source_table, tuples from {}.staged order by source_table, n",
            self.work_schema()
        );
        let (spool, mut chunks) = (
            Spool::new(tables)?,
            sqlx::query_as::<_, (i32, Vec<u8>)>(AssertSqlSafe(sql)).fetch(&mut self.connection),
        );
        while let Some((table, tuples)) = chunks.try_next().await? {
            spool.push(table as usize, &tuples)?;
        }
        Ok(spool)
    }

    /// Writes all of a layout. Fields come first among the lists, then each table's templates.
    pub async fn write_layout(&mut self, schema: &Schema, layout: &Layout) -> Result<()> {
        let fields = (0..schema.field_count()).map(|field| ("field", schema.field_name(field)));
        let (kinds, names): (Vec<_>, Vec<_>) =
            fields.chain(schema.tables.iter().map(|table| ("models", &*table.name))).unzip();
        let sql = format!(
            "insert into {}.list select id - 1, kind, name from unnest($1::text[], $2::text[]) with ordinality as lists (kind, name, id)",
            self.work_schema()
        );
        sqlx::query(AssertSqlSafe(sql)).bind(kinds).bind(names).execute(&mut self.connection).await?;
        let lists = layout.fields.iter().chain(&layout.templates).enumerate();
        self.copy_pages(lists.flat_map(|(list, values)| {
            (0..).zip(values.chunks(PAGE)).map(move |(n, cells)| (list, n, cells))
        }))
        .await
    }

    /// Rewrites some pages of each field.
    pub async fn write_pages(&mut self, layout: &Layout, pages: &[Vec<u32>]) -> Result<()> {
        let pages =
            pages.iter().enumerate().flat_map(|(field, pages)| pages.iter().map(move |&n| (field, n)));
        let (lists, numbers): (Vec<_>, Vec<_>) =
            pages.clone().map(|(field, n)| (field as i32, n as i32)).unzip();
        let sql = format!(
            "delete from {}.page where (list, n) in (select * from unnest($1::int[], $2::int[]))",
            self.work_schema()
        );
        sqlx::query(AssertSqlSafe(sql)).bind(lists).bind(numbers).execute(&mut self.connection).await?;
        let cells =
            |field: usize, n: u32| layout.fields[field].chunks(PAGE).nth(n as usize).unwrap_or_default();
        self.copy_pages(pages.map(|(field, n)| (field, n, cells(field, n)))).await
    }

    async fn copy_pages(&mut self, pages: impl Iterator<Item = (usize, u32, &[u32])>) -> Result<()> {
        let sql = format!("copy {}.page from stdin (format binary)", self.work_schema());
        let mut copy = self.connection.copy_in_raw(&sql).await?;
        let mut out = wire::HEADER.to_vec();
        let mut array = BytesMut::new();
        for (list, n, cells) in pages {
            let cells = cells.iter().map(|&cell| cell as i32).collect_vec();
            array.clear();
            cells.to_sql(&Type::INT4_ARRAY, &mut array).map_err(anyhow::Error::from_boxed)?;
            wire::begin_row(&mut out, 3);
            wire::put_number(&mut out, &WireType::Int4, list as i64);
            wire::put_number(&mut out, &WireType::Int4, n.into());
            wire::put(&mut out, Some(&array));
            if out.len() >= 1 << 19 {
                copy.send(std::mem::take(&mut out)).await?;
            }
        }
        copy.send([&out, wire::TRAILER].concat()).await?;
        copy.finish().await?;
        Ok(())
    }

    /// Fills the templates and fields of `layout`.
    pub async fn read_layout(&mut self, schema: &Schema, layout: &mut Layout) -> Result<()> {
        let sql = format!("select list, cells from {}.page order by list, n", self.work_schema());
        let mut lists = vec![Vec::new(); schema.field_count() + schema.tables.len()];
        let mut pages = sqlx::query_as::<_, (i32, Vec<i32>)>(AssertSqlSafe(sql)).fetch(&mut self.connection);
        while let Some((list, cells)) = pages.try_next().await? {
            lists[list as usize].extend(cells.into_iter().map(|cell| cell as u32));
        }
        layout.templates = lists.split_off(schema.field_count());
        layout.fields = lists;
        Ok(())
    }
}
