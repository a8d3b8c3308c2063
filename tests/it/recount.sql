-- At each commit of a batch, counts the demo site's features from the working tables and compares them with the side table.
create table public.recounts (cells bigint, differing bigint);

create function public.recount() returns trigger language plpgsql as $body$
begin
    execute format($sql$
        with link as materialized (select name, "row", value from aspect_work_%1$s.entry where kind = 'field' and value is not null),
        response as (
            select split_part(p.name, '.', 1) as member, p.value as post, u.value as responder, a.value as author
            from link p
            left join link u on u."row" = p."row" and (p.name, u.name) in (('comments.post_id', 'comments.author_id'), ('likes.post_id', 'likes.user_id'))
            join link a on a.name = 'posts.author_id' and a."row" = p.value
            where p.name in ('comments.post_id', 'likes.post_id')
        ), directed as (
            select member, responder, author, count(*) as n from response where responder is not null group by 1, 2, 3
        ), counted (tool, instance, cell, n) as (
            select 'fanout', name, n::text, count(*) from (select name, count(*) as n from link group by name, value) d group by 2, 3
            union all
            select 'linear', member || '.post_id > posts.author_id', '0,2', count(distinct author) from response group by 2
            union all
            select 'coappear', 'posts x users', cell, count(*)
            from (select count(*) filter (where member = 'comments') || ',' || count(*) filter (where member = 'likes') as cell
                  from response where responder is not null group by post, responder) pairs group by 3
            union all
            select 'responders', member, query, sum(n)::bigint
            from (select member, count(distinct responder) as users from response group by member, post) posts,
                 lateral (values ('2', (users between 1 and 10)::int), ('3', users)) queries (query, n) group by 2, 3
            union all
            select 'pairwise', coalesce(x.member, y.member),
                   case when x.responder = x.author then x.n::text else coalesce(x.n, 0) || ',' || coalesce(y.n, 0) end, count(*)
            from directed x full join directed y on (x.member, x.responder, x.author) = (y.member, y.author, y.responder) group by 2, 3
        ), kept as (
            select tool, case when tool in ('pairwise', 'responders') then split_part(instance, '.', 1) else instance end, cell, current
            from aspect.statistic
            where run = %1$s and current > 0 and (tool <> 'linear' or cell = '0,2') and instance <> 'users x users'
        )
        insert into public.recounts
        select (select count(*) from counted), count(*) from ((table counted except table kept) union all (table kept except table counted)) d
    $sql$, new.id);
    return new;
end $body$;

create trigger recount after update of step on aspect.run for each row when (new.step in ('scaled', 'tweaked')) execute function public.recount();
