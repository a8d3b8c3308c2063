-- The statements of the demo's site, as its application sends them.
set work_mem = '512kB';
-- name: a post with its comments
select p.title, c.score from posts p join comments c on c.post_id = p.id where p.id = $1;
-- name: a member's inbox
select c.id from comments c join posts p on p.id = c.post_id where p.author_id = $1 order by c.created_at desc limit $2;
-- name: liked this week
select post_id, count(*) from likes where created_at > now() - interval $1 group by 1 order by 2 desc limit $2;
-- name: posts without a comment
select count(*) from posts where id not in (select post_id from comments);
-- name: monthly dashboard
select date_trunc('month', l.created_at), p.topic_id, count(distinct l.user_id) from likes l join posts p on p.id = l.post_id group by 1, 2;
-- name: friends of friends
select count(distinct b.followed_id) from follows a join follows b on b.follower_id = a.followed_id where a.follower_id = $1;
-- name: add a comment
insert into comments (post_id, author_id, score, created_at) values ($1, $2, 0, now());
-- name: nightly karma
update users u set karma = s.n from (select author_id, count(*) as n from likes l join posts p on p.id = l.post_id group by 1) s
where s.author_id = u.id;
-- name: archive the oldest posts
begin;
delete from likes where post_id <= 20;
delete from comments where post_id <= 20;
delete from reports where post_id <= 20;
delete from posts where id <= 20;
commit;
