-- A small social site with heavy tails, in the schema that is first in the search path. The setting aspect.users gives
-- its size. The rows are the same on every load into one version of PostgreSQL.
select setseed(0.42);

create table topics (id smallint primary key, name text not null unique);
create table users (
    id bigint generated always as identity primary key,
    email text not null unique,
    karma integer not null check (karma >= 0),
    created_at timestamptz not null
);
create table posts (
    id bigint generated always as identity primary key,
    author_id bigint not null,
    topic_id smallint not null,
    title text not null,
    comment_count integer not null default 0,
    created_at timestamptz not null
);
create table comments (
    id bigint generated always as identity primary key,
    post_id bigint not null,
    author_id bigint,
    score integer not null,
    created_at timestamptz not null
);
create table likes (user_id bigint, post_id bigint, created_at timestamptz not null, primary key (user_id, post_id));
create table follows (follower_id bigint, followed_id bigint, primary key (follower_id, followed_id), check (follower_id <> followed_id));

create temporary table site as
select users, 3 * users as posts, timestamptz '2022-01-01Z' as opened, interval '1000 days' as age
from (select current_setting('aspect.users')::integer as users) size;

insert into topics select n, name from unnest(array['travel', 'food', 'music', 'science', 'sport', 'books']) with ordinality t (name, n);

-- The site grows ever faster, and its first users are its busiest.
insert into users (email, karma, created_at)
select 'member' || n || '@example.com', floor(random() * 20 * (users::float8 / n) ^ 0.8), opened + age * (n::float8 / users) ^ 0.7
from site, generate_series(1, users) n;

insert into posts (author_id, topic_id, title, created_at)
select 1 + floor(ceil(n / 3.0) * random() ^ 2.5), 1 + floor(6 * random() ^ 2),
       (array['Why', 'How', 'Notes on', 'Against', 'In praise of'])[1 + n % 5] || ' ' || left(md5(n::text), 8),
       opened + age * (ceil(n / 3.0) / users) ^ 0.7 + (1 + n % 3 + random()) * interval '1 second'
from site, generate_series(1, posts) n;

-- A comment is by the post's author, by one of the author's circle, by anyone who was there by then, or by a guest.
insert into comments (post_id, author_id, score, created_at)
select id, case when who < 0.15 then author_id
                when who < 0.5 then least(known, (author_id - 1) / 8 * 8 + 1 + floor(8 * random() ^ 2))
                when who < 0.97 then 1 + floor(known * random() ^ 3) end,
       floor(10 * random() ^ 4), at
from (
    select id, author_id, ceil(id / 3.0) as known, random() as who, created_at + random() ^ 4 * interval '5 days' as at
    from (select *, floor(least(200, 1.6 / (random() + 1e-9) ^ 0.6 - 1.3))::integer as replies from posts) p, generate_series(1, replies)
) drawn
order by at;

update posts set comment_count = n from (select p.id, count(c.id) as n from posts p left join comments c on c.post_id = p.id group by 1) counts
where posts.id = counts.id;
cluster posts using posts_pkey;

insert into likes
select user_id, id, min(at) as at
from (
    select id, 1 + floor(ceil(id / 3.0) * random() ^ 2) as user_id, created_at + random() ^ 3 * interval '9 days' as at
    from (select *, floor((1 + comment_count) * 2.5 * random())::integer as fans from posts) p, generate_series(1, fans)
) drawn
group by 1, 2
order by 3;

insert into follows
select distinct l.user_id, p.author_id from likes l join posts p on p.id = l.post_id
where l.user_id <> p.author_id and (l.user_id + p.id) % 4 = 0
order by 1, 2;

alter table posts add foreign key (author_id) references users, add foreign key (topic_id) references topics, set without cluster;
alter table comments add foreign key (post_id) references posts, add foreign key (author_id) references users;
alter table likes add foreign key (user_id) references users, add foreign key (post_id) references posts;
alter table follows add foreign key (follower_id) references users, add foreign key (followed_id) references users;
create index on posts (author_id);
create index on comments (post_id);
create index on comments (created_at);
drop table site;
analyze topics, users, posts, comments, likes, follows;
