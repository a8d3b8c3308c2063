-- Queues `aspect grow`, whose options the arguments are. The policy of aspect.job lets in only those who may submit.
create function aspect.grow(
    schema text default 'public',
    until text default null,
    factor double precision default null,
    rows text default null,
    keep text default null,
    seed bigint default null,
    config text default null,
    report boolean default true,
    db text default null
) returns integer language plpgsql set search_path = '' as $$
declare
    queued integer;
begin
    if not has_function_privilege('aspect.submit'::regproc, 'execute') then
        raise insufficient_privilege using message = 'this role may not submit jobs; grant it EXECUTE on aspect.submit';
    elsif num_nonnulls(until, factor, rows) = 0 then
        raise invalid_parameter_value using message = 'say how far to grow, with until, factor or rows';
    elsif db !~ '^[\w-]*$' then
        raise invalid_parameter_value using message = 'db takes an alias that the administrator set, not a connection string';
    end if;
    insert into aspect.job (options) values (jsonb_strip_nulls(jsonb_build_object(
        'in_place', true, 'schema', schema, 'until', until, 'factor', factor, 'rows', rows, 'keep', keep, 'seed', seed,
        'config', config, 'report', grow.report, 'db', db
    ))) returning id into queued;
    return queued;
end $$;
grant execute on function aspect.grow to public;
