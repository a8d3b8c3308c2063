-- Takes the oldest job that no live worker holds. The worker holds the advisory lock ($1, id) until the job ends, so a
-- running job without that lock has lost its worker. Jobs for one target wait for each other.
with next as (
    select id from aspect.job
    where finished_at is null
      and not exists (
          select from pg_locks
          where locktype = 'advisory' and (classid::bigint, objid::bigint, objsubid) = ($1, job.id, 2)
            and database = (select oid from pg_database where datname = current_database()))
      and not exists (
          select from aspect.job earlier
          where earlier.finished_at is null and earlier.id < job.id
            and (earlier.options -> 'to_db', earlier.options -> 'db', earlier.options -> 'into')
                is not distinct from (job.options -> 'to_db', job.options -> 'db', job.options -> 'into'))
    order by id
    limit 1
    for update skip locked
)
update aspect.job set state = 'running', attempts = attempts + 1, started_at = coalesce(started_at, now())
where id = (select id from next where pg_try_advisory_lock($1, id))
returning id, submitter::text, options::text, attempts, cancel_requested, format('job %s of %s', id, submitted_at) as tag
