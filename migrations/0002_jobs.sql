-- The job queue. A role may submit once it has been granted EXECUTE on aspect.submit, and sees only its own jobs.

create table aspect.job (
    id integer generated always as identity primary key,
    submitter name not null default current_user,
    options jsonb not null,
    state text not null default 'queued' check (state in ('queued', 'running', 'done', 'failed', 'cancelled')),
    cancel_requested boolean not null default false,
    step text,
    progress real not null default 0 check (progress between 0 and 1),
    error text,
    -- More than one means that a worker died and another took over.
    attempts integer not null default 0,
    report json,
    submitted_at timestamptz not null default clock_timestamp(),
    started_at timestamptz,
    finished_at timestamptz,
    check ((state in ('queued', 'running')) = (finished_at is null)),
    check ((state = 'done') = (report is not null))
);
create index job_open on aspect.job (id) where finished_at is null;

-- The arguments are the options of `aspect scale`. Lists are written as on the command line, with commas.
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
    to_db text default null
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
        'db', db, 'to_db', to_db
    ))) returning id into queued;
    return queued;
end $$;
revoke all on function aspect.submit from public;

-- Returns whether there was such a job, still unfinished.
create function aspect.cancel(id bigint) returns boolean language plpgsql set search_path = '' as $$
begin
    update aspect.job set cancel_requested = true where job.id = cancel.id and finished_at is null;
    return found;
end $$;

create function aspect.job_changed() returns trigger language plpgsql set search_path = '' as $$
begin
    if new.cancel_requested and new.state = 'queued' then
        new.state = 'cancelled';
        new.finished_at = now();
    end if;
    perform pg_notify('aspect_jobs', '');
    return new;
end $$;
create trigger job_changed before insert or update of cancel_requested on aspect.job for each row execute function aspect.job_changed();

alter table aspect.job enable row level security;
create policy see on aspect.job for select using (aspect.is_mine(submitter));
create policy cancel on aspect.job for update using (aspect.is_mine(submitter));
create policy submit on aspect.job for insert
    with check (submitter = current_user and has_function_privilege('aspect.submit'::regproc, 'execute'));
grant select, insert (options), update (cancel_requested) on aspect.job to public;

-- A view reads with its owner's rights, so each repeats the policy.
create view aspect.jobs with (security_barrier) as
select id, submitter, state, step, progress, error, options ->> 'schema' as schema, options ->> 'into' as into_schema,
       attempts, submitted_at, started_at, finished_at, report
from aspect.job
where aspect.is_mine(submitter) or aspect.is_mine((select pg_get_userbyid(nspowner) from pg_namespace where nspname = 'aspect'));

create view aspect.report_tables as
select id as job, key as "table", value::bigint as rows from aspect.jobs, json_each_text(report -> 'rows');

create view aspect.report_features as
select id as job, kind.key as feature, instance.key as instance,
       (report -> 'before' -> kind.key ->> instance.key)::float8 as error_before, instance.value::float8 as error
from aspect.jobs, json_each(report -> 'after' -> 'features') kind, json_each_text(kind.value -> 'instances') instance;

create view aspect.report_queries as
select id as job, answer.*
from aspect.jobs, json_to_recordset(report -> 'after' -> 'queries') as answer (query text, triple text, expected float8, actual float8, error float8);

grant select on aspect.jobs, aspect.report_tables, aspect.report_features, aspect.report_queries to public;
