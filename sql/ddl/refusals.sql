-- For each of the objects ($1, $2), the statement that makes in its place one which raises the message $3 when it is
-- used. A view for which $4 holds can still be read. $5 is the function that raises a message, and $6 the SQLSTATE.
with refused as (
    select *, format('%s(%L)', $5::text, message) as call
    from unnest($1::oid[], $2::oid[], $3::text[], $4::boolean[]) r (classid, objid, message, only_writes)
), event (name, of_rule, of_trigger) as (
    values ('update', '2', 16), ('insert', '3', 4), ('delete', '4', 8)
)
select classid, objid, format('create or replace %s %s.%I(%s) %s language plpgsql as %L',
       case prokind when 'p' then 'procedure' else 'function' end, pronamespace::regnamespace, proname, pg_get_function_arguments(oid),
       'returns ' || pg_get_function_result(oid) || case provolatile when 'i' then ' immutable' when 's' then ' stable' else '' end,
       format('begin raise exception using errcode = %L, message = %L; end', $6::text, message))
from refused join pg_proc on (tableoid, oid) = (classid, objid)
union all
select classid, objid, format('alter table only %s alter %I set default (case when %s then null end)::%s',
       adrelid::regclass, attname, call, format_type(atttypid, atttypmod))
from refused join pg_attrdef d on (d.tableoid, d.oid) = (classid, objid) join pg_attribute on (attrelid, attnum) = (adrelid, adnum)
union all
select classid, objid, format('create rule %I as on %s to %s do instead select %s', rulename, name, ev_class::regclass, call)
from refused join pg_rewrite w on (w.tableoid, w.oid) = (classid, objid) join event on of_rule = ev_type::text
union all
select classid, objid, format('create %s view %s as select %s where %s %s', case relkind when 'm' then 'materialized' end, oid::regclass,
       (select string_agg(format('null::%s as %I', format_type(atttypid, atttypmod), attname), ', ' order by attnum)
        from pg_attribute where attrelid = c.oid and attnum > 0),
       call, case relkind when 'm' then 'with no data' end)
from refused join pg_class c on (c.tableoid, c.oid) = (classid, objid)
where not only_writes
union all
-- The view's own rules and triggers keep the writes that they take over.
select classid, objid, concat(
       format('create view %s %s as %s', c.oid::regclass, 'with (' || array_to_string(reloptions, ', ') || ')', pg_get_viewdef(c.oid)),
       (select string_agg(format(' create rule %I as on %s to %s do instead select %s;', 'aspect_refuse_' || name, name, c.oid::regclass, call), '')
        from event
        where not exists (select from pg_rewrite where ev_class = c.oid and ev_type::text = of_rule and is_instead)
          and not exists (select from pg_trigger where tgrelid = c.oid and tgtype & (64 + of_trigger) = 64 + of_trigger)))
from refused join pg_class c on (c.tableoid, c.oid) = (classid, objid)
where only_writes
