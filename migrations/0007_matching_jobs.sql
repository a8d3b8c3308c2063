-- aspect.submit gets the argument `match`. A function cannot gain one, so a new function takes over the old one's
-- grants, and its place in the policy.
alter function aspect.submit rename to replaced_submit;

create function aspect.submit(
    schema text default 'public',
    into_schema text default null,
    factor double precision default null,
    rows text default null,
    targets json default null,
    until text default null,
    growth text default null,
    keep text default null,
    empty text default null,
    scaler text default null,
    tools text default null,
    iterations integer default null,
    threshold double precision default null,
    finish boolean default true,
    seed bigint default null,
    config text default null,
    replace boolean default false,
    report boolean default true,
    db text default null,
    to_db text default null,
    match text default null
) returns integer language plpgsql set search_path = '' as $$
declare
    queued integer;
begin
    if into_schema is null and to_db is null then
        raise invalid_parameter_value using message = 'say where the copy goes, with into_schema or to_db';
    elsif not (factor > 0 and factor <= 1e9) then
        raise invalid_parameter_value using message = 'factor must be above 0 and at most 1e9, such as 2.5';
    elsif concat(db, to_db) !~ '^[\w-]*$' then
        raise invalid_parameter_value using message = 'db and to_db take aliases that the administrator set, not connection strings';
    end if;
    insert into aspect.job (options) values (jsonb_strip_nulls(jsonb_build_object(
        'schema', schema, 'into', into_schema, 'factor', factor, 'rows', rows, 'targets', targets::text, 'until', until,
        'growth', growth, 'keep', keep, 'empty', empty, 'scaler', scaler, 'tools', tools, 'iterations', iterations,
        'threshold', threshold, 'finish', finish, 'seed', seed, 'config', config, 'replace', replace, 'report', submit.report,
        'db', db, 'to_db', to_db, 'match', submit.match
    ))) returning id into queued;
    return queued;
end $$;
revoke all on function aspect.submit from public;

do $$
declare
    granted record;
begin
    for granted in
        select grantee, is_grantable from pg_proc, aclexplode(proacl) where oid = 'aspect.replaced_submit'::regproc
    loop
        execute concat(
            'grant execute on function aspect.submit to ',
            case granted.grantee when 0 then 'public' else granted.grantee::regrole::text end,
            case when granted.is_grantable then ' with grant option' end
        );
    end loop;
    execute format(
        'alter function aspect.submit owner to %s',
        (select proowner::regrole from pg_proc where oid = 'aspect.replaced_submit'::regproc)
    );
end $$;

alter policy submit on aspect.job
    with check (submitter = current_user and has_function_privilege('aspect.submit'::regproc, 'execute'));
drop function aspect.replaced_submit;
