-- Conventions of applications. Each block makes a schema, and its `holds:` lines are true of it and of every copy.
-- references
-- holds: select bool_and(author_id in (select id from users) and created_by in (select id from users)) from notes
-- holds: select bool_and(label in (select id from labels)) from notes, unnest(label_ids) label
-- holds: select bool_and(cardinality(label_ids) = (select count(distinct label) from unnest(label_ids) label)) from notes
-- holds: select bool_and((draft ->> 'pk')::int = id and (draft #>> '{meta,writer}')::int = author_id) from notes
-- holds: select bool_and((draft ->> 'label_id')::int in (select id from labels) and draft ->> 'size' = '1.50') from notes
-- holds: select bool_and(v.created_at = n.created_at) from versions v join notes n on n.id = v.item_id
create table users (id int primary key, created_at timestamp not null);
insert into users select n, '2022-01-01'::timestamp + n * interval '1 day' from generate_series(1, 60) n;
create table labels (id int primary key, since date); insert into labels select 5 * n, '2022-01-01' from generate_series(1, 70) n;
create table notes (id int primary key, author_id int not null, created_by int not null, label_ids int[], draft jsonb, created_at timestamp not null);
insert into notes select n, 1 + n * n % 50, 1 + n * 7 % 40, array[5 * (1 + n % 30), 5 * (31 + n % 40)],
    jsonb_build_object('pk', n, 'meta', jsonb_build_object('writer', 1 + n * n % 50), 'label_id', 5 * (1 + n * 3 % 70), 'size', 1.50),
    '2023-01-01'::timestamp + n * interval '100 hours' from generate_series(1, 150) n;
create table versions (id serial primary key, item_type text not null, item_id bigint not null, created_at timestamp not null);
insert into versions (item_type, item_id, created_at) select 'Note', id, created_at from notes;
delete from notes where id % 8 = 0;

-- trees
-- holds: select bool_and(length(path) = 3 * depth and (depth = 1 or left(path, -3) in (select path from pages))) from pages
-- holds: select bool_and(numchild = (select count(*) from pages c where left(c.path, -3) = p.path)) from pages p
-- holds: select bool_and(c.url = p.url || c.slug || '/') from pages c join pages p on p.path = left(c.path, -3)
-- holds: select count(*) = count(distinct url) and count(*) filter (where depth = 1) = 1 from pages
-- holds: select bool_and(exists (select from folders p where concat_ws('/', p.ancestry, p.id) = c.ancestry)) from folders c where ancestry is not null
-- holds: select bool_and(subpath(path, 0, -1) in (select path from topics)) from topics where nlevel(path) > 1
-- holds: select count(distinct n) = max(n) and max(n) = count(*) from menu, unnest(array[lft, rgt]) n
-- holds: select not exists (select from menu a, menu b where a.lft < b.lft and b.lft < a.rgt and a.rgt < b.rgt)
-- holds: select bool_and(c.ids = p.ids || c.id and c.lft > p.lft and c.rgt < p.rgt and c.tree_id = p.tree_id) from staff c join staff p on p.id = c.boss
-- holds: select bool_and(rgt - lft + 1 = 2 * (select count(*) from staff below where s.id = any (below.ids))) from staff s
-- holds: select count(*) = count(distinct tree_id) and bool_and(lft = 1) from staff where boss is null
create temporary table node as
with recursive node (id, parent, ids) as (
    select n, null::int, array[n] from generate_series(1, 3) n
    union all
    select n, id, ids || n from node, generate_series(4, 60) n where (n - 1) / 3 = id
), sized as (
    select *, cardinality(ids) as depth, row_number() over (order by ids) as place,
           (select count(*) from node below where node.id = any (below.ids)) as size,
           '2023-01-01'::timestamp + id * interval '10 days' as created_at
    from node
)
select *, 2 * place - depth as lft, 2 * place - depth + 2 * size - 1 as rgt from sized;
create table pages (id int primary key, path varchar(60) not null unique, depth int not null, numchild int not null, slug text not null, url text not null, created_at timestamp);
insert into pages values (100, '001', 1, 3, 'root', '/', '2022-01-01');
insert into pages select id, '001' || (select string_agg(lpad((1 + n % 3)::text, 3, '0'), '') from unnest(ids) n), depth + 1,
    (select count(*) from node c where c.parent = node.id), 'p' || id % 3, '/' || (select string_agg('p' || n % 3 || '/', '') from unnest(ids) n), created_at from node;
create table folders (id int primary key, ancestry text, created_at timestamp);
insert into folders select id, nullif(array_to_string(ids[:depth - 1], '/'), ''), created_at from node;
create table topics (id int primary key, path ltree not null unique, created_at timestamp);
insert into topics select id, (select string_agg(chr(97 + n % 3), '.') from unnest(ids) n)::ltree, created_at from node;
create table menu (id int primary key, lft int not null unique, rgt int not null check (lft < rgt), created_at timestamp);
insert into menu select id, lft, rgt, created_at from node;
create table staff (id int primary key, boss int references staff, ids int[] not null, tree_id int not null, lft int not null, rgt int not null, created_at timestamp);
insert into staff select c.id, c.parent, c.ids, r.id, c.lft - r.lft + 1, c.rgt - r.lft + 1, c.created_at from node c join node r on r.id = c.ids[1];
drop table node;

-- gaps
-- holds: select bool_and(c.lft > p.lft and c.rght < p.rght and c.tree_id = p.tree_id) from nodes c join nodes p on p.id = c.parent_id
-- holds: select bool_and(level = (select count(*) from nodes a where a.tree_id = n.tree_id and a.lft < n.lft and a.rght > n.rght)) from nodes n
-- holds: select count(*) = count(distinct (tree_id, n)) from nodes, unnest(array[lft, rght]) n
create table nodes (id int primary key, parent_id int references nodes, tree_id int not null, level int not null, lft int not null, rght int not null, created_at timestamp);
insert into nodes select 20 * t + k, 20 * t + case when k % 4 = 1 then 0 when k > 0 then k - (k - 1) % 4 end, t, sign(k) + (k > 0 and k % 4 <> 1)::int,
    case when k = 0 then 1 else 2 * k - (k % 4 <> 1)::int end, case when k = 0 then 26 when k % 4 = 1 then 2 * k + 7 else 2 * k end,
    '2023-01-01'::timestamp + (13 * t + k) * interval '7 days'
from generate_series(1, 8) t, generate_series(0, 12) k;
delete from nodes where level = 2 and id % 3 = 0;

-- totals
-- holds: select bool_and(total = shipping + (select coalesce(sum(amount), 0) from lines where order_id = o.id)) from orders o
-- holds: select bool_and(weight = (select coalesce(sum(quantity * grams), 0) from lines where order_id = o.id)) from orders o
-- holds: select bool_and(last_line_at is not distinct from (select max(created_at) from lines where order_id = o.id)) from orders o
-- holds: select bool_and(l.title = p.name and l.price = p.price and l.amount = l.price * l.quantity) from lines l join products p on p.id = l.product_id
-- holds: select count(*) = count(product_id) from lines
create table products (id int primary key, name text not null unique, price numeric(8, 2) not null check (price >= 0), since date);
insert into products select n, 'Product ' || n, 1 + n * 37 % 101 + n / 100.0, '2022-01-01' from generate_series(1, 60) n;
create table orders (id int primary key, created_at timestamp not null, shipping numeric(8, 2) not null, total numeric(10, 2), weight int, last_line_at timestamp);
insert into orders select n, '2023-01-01'::timestamp + n * interval '7 days', n % 4 * 2.5 from generate_series(1, 80) n;
create table lines (id serial primary key, order_id int not null references orders, product_id int references products, created_at timestamp not null,
                    title text not null, price numeric(8, 2) not null check (price >= 0), quantity int not null, grams int not null, amount numeric(10, 2));
insert into lines (order_id, product_id, created_at, title, price, quantity, grams, amount)
select o.id, p.id, o.created_at + k * interval '1 hour', p.name, p.price, 1 + (o.id + k) % 3, 10 + o.id * k % 47, p.price * (1 + (o.id + k) % 3)
from orders o cross join generate_series(1, 1 + o.id % 4) k join products p on p.id = 1 + (o.id * o.id + 17 * k) % 60;
update orders o set (total, weight, last_line_at) = (select shipping + sum(amount), sum(quantity * grams), max(created_at) from lines where order_id = o.id);

-- inheritance
-- holds: select bool_and((content_type_id = 2) = (id in (table blog_post)) and (content_type_id = 3) = (id in (table blog_event))) from core_page
-- holds: select bool_and(r.object_id = p.id::text) from core_page p join core_revision r on r.id = p.latest_id
-- holds: select bool_and((latest_id is null) = (id::text not in (select object_id from core_revision))) from core_page
-- holds: select count(*) = 1 from core_site
-- holds: select bool_and(page_id in (select id from core_page)) from core_log
create table django_content_type (id int primary key, app_label text, model text);
insert into django_content_type values (1, 'core', 'page'), (2, 'blog', 'post'), (3, 'blog', 'event');
create table core_page (id int primary key, content_type_id int not null references django_content_type, latest_id int, created_at timestamp);
insert into core_page select n, case when n % 3 = 0 then 3 else 2 end, null, '2023-01-01'::timestamp + n * interval '7 days' from generate_series(1, 83) n;
create table blog_post (page_ptr_id int primary key references core_page); insert into blog_post select id from core_page where content_type_id = 2;
create table blog_event (page_ptr_id int primary key references core_page); insert into blog_event select id from core_page where content_type_id = 3;
create table core_revision (id serial primary key, content_type_id int not null references django_content_type, object_id text not null, created_at timestamp);
insert into core_revision (content_type_id, object_id, created_at)
select content_type_id, id, created_at + k * interval '1 hour' from core_page, generate_series(1, 1 + id % 4) k order by 3;
update core_page p set latest_id = (select max(id) from core_revision where object_id = p.id::text);
alter table core_page add foreign key (latest_id) references core_revision;
create table core_site (id int primary key, root_id int not null references core_page); insert into core_site values (1, 1);
create table blog_link (id serial primary key, page_id int not null references blog_post); insert into blog_link (page_id) table blog_post;
create table core_log (id serial primary key, page_id int not null); insert into core_log (page_id) select id from core_page, generate_series(1, 2);

-- forum
-- holds: select bool_and(posts_count = (select count(*) from posts p join topics t on t.id = topic_id where forum_id = f.id)) from forums f
-- holds: select bool_and(posts_count = (select count(*) from posts where topic_id = t.id and approved)) from topics t
-- holds: select bool_and(posts_count = (select count(*) from posts where author_id = user_id and deleted_at is null)) from profiles
-- holds: select bool_and(first_post_id is not distinct from (select id from posts where topic_id = t.id order by created_at, id limit 1)) from topics t
-- holds: select bool_and(last_post_at is not distinct from (select max(p.created_at) from posts p join topics t on t.id = topic_id where forum_id = f.id)) from forums f
-- holds: select bool_and(forum_id = f.id and p.created_at = last_post_at) from forums f join posts p on p.id = last_post_id join topics t on t.id = topic_id
create table users (id int primary key, created_at timestamp not null);
insert into users select n, '2022-01-01'::timestamp + n * interval '1 day' from generate_series(1, 60) n;
create table profiles (id serial primary key, user_id int not null unique references users, posts_count int not null default 0);
insert into profiles (user_id) select id from users where id % 6 > 0;
create table forums (id int primary key, created_at timestamp not null, posts_count int not null default 0, last_post_id int, last_post_at timestamp);
insert into forums select n, '2022-06-01'::timestamp + n * interval '1 day' from generate_series(1, 30) n;
create table topics (id int primary key, forum_id int not null references forums, created_at timestamp not null, posts_count int, first_post_id int);
insert into topics select n, 1 + (n * n + n / 3) % 26, '2023-01-01'::timestamp + n * interval '5 days' from generate_series(1, 120) n;
create table posts (id serial primary key, topic_id int not null references topics, author_id int not null references users,
                    created_at timestamp not null, approved boolean not null, deleted_at timestamp);
insert into posts (topic_id, author_id, created_at, approved, deleted_at)
select id, 1 + (id * id + 7 * k) % 53, created_at + k * interval '1 hour', (id + k) % 11 > 0, case when id * k % 7 = 0 then created_at end
from topics, generate_series(1, 1 + id % 5) k order by 3;
update profiles set posts_count = (select count(*) from posts where author_id = user_id and deleted_at is null);
update topics t set (posts_count, first_post_id) = (select count(*) filter (where approved), min(id) from posts where topic_id = t.id);
update forums f set (posts_count, last_post_id, last_post_at) =
    (select count(*), max(p.id), max(p.created_at) from posts p join topics t on t.id = topic_id where forum_id = f.id);
alter table forums add foreign key (last_post_id) references posts; alter table topics add foreign key (first_post_id) references posts;

-- layers
-- holds: select bool_and(id in (select id from contents)) from nodes
-- holds: select bool_and((type = 'file') = (id in (table files)) and (type = 'document') = (id in (table documents))) from nodes
create table nodes (id int primary key, type text not null, parent_id int references nodes);
insert into nodes select n, case when n % 9 = 0 then 'file' else 'document' end, nullif(n / 9 * 9 - 8 + (n < 9)::int * 9, n) from generate_series(1, 146) n;
create table contents (id int primary key references nodes, state text, created_at timestamp not null);
insert into contents select id, case type when 'document' then 'public' end, '2023-01-01'::timestamp + id * interval '4 days' from nodes;
create table documents (id int primary key references contents); insert into documents select id from nodes where type = 'document';
create table files (id int primary key references contents); insert into files select id from nodes where type = 'file';

-- logins
-- holds: select bool_and(owner in (select login from principals)) from pages
-- holds: select count(*) = count(distinct token_id) and bool_and(token_id ~ '^[0-9a-f]{32}$') from principals
-- holds: select bool_or(is_admin) from principals
-- holds: select bool_and(principal_name in (select login from principals)) from grants
create table principals (id int primary key, login text not null unique, is_admin boolean not null, token_id text, created_at timestamp not null);
insert into principals select n, 'user' || n, n = 41, md5(n::text), '2022-01-01'::timestamp + n * interval '9 days' from generate_series(1, 70) n;
create table pages (id int primary key, owner text, created_at timestamp not null);
insert into pages select n, 'user' || 1 + n * n % 37, '2023-01-01'::timestamp + n * interval '2 days' from generate_series(1, 120) n;
create table grants (page_id int references pages, principal_name text, primary key (page_id, principal_name));
insert into grants select n, 'user' || 1 + n * 7 % 29 from generate_series(1, 120) n;

-- closures
-- holds: with recursive up (a, d, n) as (select id, id, 0 from nodes union all select parent_id, d, n + 1 from up join nodes on id = a where parent_id is not null) select not exists ((table up except select above, below, steps from lines) union all (select above, below, steps from lines except all table up))
-- holds: select not exists (select from pairs a join pairs b on a.below = b.above where (a.above, b.below) not in (table pairs))
create table nodes (id serial primary key, parent_id int references nodes, created_at timestamp not null);
insert into nodes (parent_id, created_at) select case when n > 6 then 1 + n * n % (n - 1) * 7 % (n / 2) end, '2023-01-01'::timestamp + n * interval '5 days' from generate_series(1, 120) n;
create table lines (id serial primary key, above int not null references nodes, below int not null references nodes, steps int not null);
insert into lines (above, below, steps)
with recursive up (a, d, n) as (select id, id, 0 from nodes union all select parent_id, d, n + 1 from up join nodes on id = a where parent_id is not null) table up;
create table tags (id int primary key, created_at timestamp not null); insert into tags select n, '2023-01-01'::timestamp + n * interval '9 days' from generate_series(4, 63) n;
create table pairs (above int references tags, below int references tags, primary key (above, below));
insert into pairs select id >> up, id from tags, generate_series(1, 3) up where id >> up >= 4;

-- accounts
-- holds: select bool_and(lower_name = lower(name) and avatar = md5(lower(email))) from users
-- holds: select count(*) = count(distinct email) and bool_or(is_admin) from users
-- holds: select count(*) = 1 from users where type = 'Anonymous'
-- holds: select bool_and((select count(*) from emails e where uid = u.id and is_primary and e.address = u.email) = 1) from users u
-- holds: select count(*) = 12 from options
create table users (id serial primary key, type text not null, name text not null, lower_name text not null unique, email text not null, avatar text,
                    is_admin boolean not null, created_at timestamp not null);
insert into users (type, name, lower_name, email, avatar, is_admin, created_at)
select case n when 2 then 'Anonymous' else 'User' end, 'Ann' || n, 'ann' || n, 'Ann' || n || '@example.org', md5('ann' || n || '@example.org'), n = 37,
    '2023-01-01'::timestamp + n * interval '6 days' from generate_series(1, 90) n;
create table emails (id serial primary key, uid int not null, address text not null unique, is_primary boolean not null);
insert into emails (uid, address, is_primary) select id, case when k = 0 then email else 'work-' || email end, k = 0 from users, generate_series(0, (id % 5 = 0)::int) k;
create table options (id serial primary key, name text not null, value text); insert into options (name) select 'option_' || n from generate_series(1, 12) n;

-- projects
-- holds: select bool_and((select array_agg(name order by name) from modules where project_id = p.id and name <> 'news') = '{tickets,wiki}') from projects p
-- holds: select count(*) = count(distinct identifier) from projects
-- holds: select count(*) = count(distinct (project_id, number)) from tickets
-- holds: select bool_and(number < coalesce((select next_number from counters c where c.project_id = t.project_id), 0)) from tickets t
-- holds: select bool_and(t.root_id = coalesce(p.root_id, t.id)) from tickets t left join tickets p on p.id = t.parent_id
-- holds: select bool_and(active_at = coalesce((select max(created_at) from tickets where project_id = p.id), created_at)) from projects p
-- holds: select bool_and((kind = 7) = (tag_id > 0) and (tag_id = 0 or tag_id in (select id from tags))) from events
create table projects (id serial primary key, identifier text not null, created_at timestamp not null, active_at timestamp);
insert into projects (identifier, created_at) select 'site-' || 7 * n, '2023-01-01'::timestamp + n * interval '9 days' from generate_series(1, 60) n;
create table modules (id serial primary key, project_id int not null, name text not null);
insert into modules (project_id, name) select id, name from projects, unnest('{tickets,wiki,news}'::text[]) name where name <> 'news' or id % 3 = 0 order by 1;
create table tickets (id serial primary key, project_id int not null, number int not null, parent_id int, root_id int, created_at timestamp not null);
insert into tickets (project_id, number, created_at)
select id, k, created_at + k * interval '26 hours' from projects, generate_series(1, id * id % 11) k order by 3;
update tickets t set parent_id = (select id from tickets p where p.project_id = t.project_id and p.number = t.number - 1 and t.number % 3 <> 1);
update tickets t set root_id = (select id from tickets p where p.project_id = t.project_id and p.number = t.number - (t.number - 1) % 3);
update projects p set active_at = coalesce((select max(created_at) from tickets where project_id = p.id), created_at);
create table counters (project_id int primary key, next_number int not null); insert into counters select project_id, max(number) + 1 from tickets group by 1;
create table tags (id serial primary key, created_at timestamp); insert into tags (created_at) select '2022-01-01' from generate_series(1, 40);
create table events (id serial primary key, kind int not null, tag_id bigint);
insert into events (kind, tag_id) select case when n % 4 = 0 then 7 else n % 3 end, case when n % 4 = 0 then 1 + n / 4 % 40 else 0 end from generate_series(1, 400) n;
