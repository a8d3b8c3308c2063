-- A small question-and-answer site. It opens with a burst of posts by a few regulars; later, most posts are by
-- newcomers. A post's first revisions are by its owner. Later ones are by its owner or by one of a few busy
-- editors, who do more of the editing as the site ages.
select setseed(0.42);
create schema qa;
set search_path = qa;
create table users (id int primary key, created_at timestamptz not null);
create table posts (
    id int primary key, owner_id int references users, editor_id int references users, created_at timestamptz not null);
create table history (
    id int primary key, post_id int not null references posts, user_id int references users, created_at timestamptz not null);
create table comments (
    id int primary key, post_id int not null references posts, user_id int references users, created_at timestamptz not null);

create temporary table size as
select USERS as users, USERS as posts, timestamptz '2020-01-01Z' as opened, interval '1000 days' as age;

insert into users select n, opened + age * n / users from size, generate_series(1, users) n;

-- `newest` is the last user who had signed up when the post was written. The regulars are every fifth user.
create temporary table timeline as
select n as id, n::float / posts as share, ceil(users * (n::float / posts) ^ 2)::int as newest,
       opened + age * (n::float / posts) ^ 2 + interval '1 day' as created_at
from size, generate_series(1, posts) n;

insert into posts
select id,
       case when random() < 0.02 then null
            when random() < share ^ 2 then newest
            else 1 + 5 * floor(random() ^ 2 * newest / 5) end,
       null, created_at
from timeline;

insert into history
select row_number() over (order by created_at, post_id, user_id), post_id, user_id, created_at
from (
    -- A question has a title, a body and tags; an answer has only a body.
    select id as post_id, owner_id as user_id, created_at
    from posts, generate_series(1, case when id % 3 = 0 then 3 else 1 end)
    union all
    select id,
           case when random() < 0.55 - 0.5 * share then owner_id else 1 + 5 * floor(random() ^ 6 * newest / 5) end,
           posts.created_at + random() * interval '20 days'
    from posts join timeline using (id), generate_series(1, floor(random() ^ 3 * (3 + 4 * share))::int)
) revisions;

update posts set editor_id = last.user_id
from (select distinct on (post_id) * from history order by post_id, created_at desc) last
where last.post_id = posts.id and last.created_at > posts.created_at;

insert into comments
select row_number() over (order by id), id,
       case when random() < 0.3 then owner_id else 1 + 5 * floor(random() ^ 3 * newest / 5) end,
       posts.created_at + random() * interval '5 days'
from posts join timeline using (id), generate_series(1, floor(random() ^ 3 * (4 + share))::int);

analyze users, posts, history, comments;
