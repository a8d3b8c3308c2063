-- name: a post with its comments
select p.title, count(*) from posts p join comments c on c.post_id = p.id where p.id = 100 group by 1;
-- name: a user's comments
select count(*) from comments where author_id = 1;
-- name: comments by topic
select t.name, count(*) from comments c join posts p on p.id = c.post_id join topics t on t.id = p.topic_id group by 1 order by 1;
-- name: users who answered each other
with answers as (select distinct c.author_id as a, p.author_id as b from comments c join posts p on p.id = c.post_id)
select count(*) from answers x join answers y on (x.a, x.b) = (y.b, y.a) where x.a < x.b;
-- name: feed size
select count(*) from follows f join posts p on p.author_id = f.followed_id;
-- name: rank of the most discussed posts
select avg((select count(*) from posts other where other.comment_count > p.comment_count)) from posts p where p.comment_count >= 40;
