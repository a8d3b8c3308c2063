-- Runs a command within a query, so that EXPLAIN of that query counts all of the command's work. EXPLAIN of the command
-- itself leaves out the triggers and cascades that fire after it. The command's own plan is kept in a setting.
create function pg_temp.aspect_run(command text, is_explain boolean) returns void language plpgsql as $$
declare
    plan text;
begin
    if is_explain then
        execute command into plan;
        perform pg_catalog.set_config('aspect.plan', plan, true);
    else
        execute command;
    end if;
end
$$;
grant execute on function pg_temp.aspect_run to public;
-- Compiling it reads the catalog, which must not count for the first statement.
select pg_temp.aspect_run('explain (format json) select', true)
