//! Removes the large objects of copies that are gone.

use anyhow::Result;
use sqlx::AssertSqlSafe;

use super::Run;

/// Removing a large object takes a lock, and one transaction can hold only so many.
const AT_ONCE: usize = 500;

/// Each column that may hold large objects and that this role can read, as a query.
const HOLDERS: &str = "
    with recursive id_type (oid) as (select 'oid'::regtype::oid union select t.oid from pg_type t join id_type i on typbasetype = i.oid)
    select format('select %I::oid from %s', attname, c.oid::regclass)
    from pg_attribute join pg_class c on c.oid = attrelid join pg_namespace n on n.oid = relnamespace
    where atttypid in (table id_type) and attnum > 0 and not attisdropped and relkind = 'r' and nspname !~ '^(pg_|aspect$|aspect_work_)'
      and has_schema_privilege(n.oid, 'usage') and has_table_privilege(c.oid, 'select')";

const IS_ORPHAN: &str = "not exists (select from pg_class where oid = holder)";

impl Run {
    /// Removes the large objects that Aspect made for tables which no longer exist, unless another table has taken
    /// them over. Call it outside a transaction.
    pub async fn remove_orphans(&mut self) -> Result<()> {
        let orphans = format!("select id from aspect.large_object where {IS_ORPHAN}");
        let any = AssertSqlSafe(format!("select exists ({orphans})"));
        if !sqlx::query_scalar::<_, bool>(any).fetch_one(&mut self.connection).await? {
            return Ok(());
        }
        let holders: Vec<String> = sqlx::query_scalar(HOLDERS).fetch_all(&mut self.connection).await?;
        let unused = [vec![orphans], holders].concat().join(" except ");
        let unused = AssertSqlSafe(format!("select id::bigint from ({unused}) unused"));
        let unused: Vec<i64> = sqlx::query_scalar(unused).fetch_all(&mut self.connection).await?;
        for ids in unused.chunks(AT_ONCE) {
            let unlink = "select lo_unlink(oid) from pg_largeobject_metadata
                          where oid = any ($1::oid[]) and pg_has_role(lomowner, 'usage')";
            sqlx::query(unlink).bind(ids).execute(&mut self.connection).await?;
        }
        let forget = format!(
            "delete from aspect.large_object where {IS_ORPHAN}
             and not exists (select from pg_largeobject_metadata where oid = id)"
        );
        sqlx::query(AssertSqlSafe(forget)).execute(&mut self.connection).await?;
        Ok(())
    }
}
