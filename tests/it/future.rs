//! The scaler `continue`, and the keys that the source's rows keep in every mode.

use crate::support::{Db, assert_has, worst};

/// A database with these statements run in the new schema `app`.
fn app(sql: &str) -> Db {
    Db::new(&format!("create extension btree_gist; create schema app; set search_path = app, public; {sql}"))
}

/// Asserts that each query gives `true` in the schema `copy`.
#[track_caller]
pub fn holds(db: &Db, queries: &[&str]) {
    for query in queries {
        assert_eq!(
            db.one(&format!("set search_path = copy, public; set timezone = 'UTC'; {query}")),
            "t",
            "{query}"
        );
    }
}

fn total(report: &serde_json::Value) -> f64 {
    report["rows"].as_object().unwrap().values().map(|rows| rows.as_f64().unwrap()).sum()
}

#[test]
fn the_present_stays_and_new_rows_come_after_it() {
    let db = Db::site(300);
    let today = total(&db.json("scale --schema site --into x --dry-run")) - 6.0;
    let report = db.json("scale --schema site --into copy --factor 4 --until +2y");
    assert!((total(&report) - 6.0 - 4.0 * today).abs() < 0.005 * today, "{}", report["rows"]);
    for table in ["users", "comments", "likes", "follows"] {
        assert_eq!(
            db.one(&format!("select count(*) from (table site.{table} except table copy.{table}) x")),
            "0"
        );
        assert_eq!(db.number(&format!("select count(*) from copy.{table}")), report["rows"][table]);
    }
    let top = "(select author_id from site.posts group by 1 order by count(*) desc limit 1)";
    holds(
        &db,
        &[
            "select count(*) = 900 from site.posts s join posts c using (id, author_id, topic_id, title, created_at)",
            "select bool_and(comment_count = (select count(*) from comments where post_id = p.id)) from posts p",
            "select min(created_at) > (select max(created_at) from site.comments) from posts where id > 900",
            "select max(created_at) between '2026-09-01' and '2026-10-10' from comments",
            "select bool_and(c.created_at >= p.created_at) from comments c join posts p on p.id = post_id",
            "select bool_and(is_later) from (select id > lag(id) over w and created_at >= lag(created_at) over w - interval '1 ms' as is_later
             from posts where id > 900 window w as (order by ctid)) x",
            &format!("select count(*) > 1.5 * (select count(*) from site.posts where author_id = {top}) from posts where author_id = {top}"),
            // Old and new rows meet, and new users get busy.
            "select count(*) filter (where author_id <= 300) > 50 and count(*) filter (where author_id > 300) > 50 from posts where id > 900",
        ],
    );
    let trust = &report["trust"];
    let [miss, of_replicas] = ["miss", "miss_of_replicas"].map(|name| trust[name].as_f64().unwrap());
    assert!((1.0..of_replicas).contains(&miss), "{trust}");
}

#[test]
fn each_table_follows_its_own_trend_unless_its_size_is_given() {
    let db = app("
        create table products (id serial primary key, created_at timestamptz not null, price numeric(8, 2) not null check (price > 0));
        create table orders (id serial primary key, created_at timestamptz not null, channel text not null, coupon text not null);
        create table lines (order_id int references orders, line int, product_id int not null references products, primary key (order_id, line));
        insert into products (created_at, price) select '2023-01-01'::timestamptz + 600 * (n / 200.0) ^ 6 * interval '1 day', 5 + n * n / 100.0 from generate_series(1, 200) n;
        insert into orders (created_at, channel, coupon)
        select '2023-03-01'::timestamptz + n * interval '13 hours', case when n > 700 and n % 10 > 0 then 'app' else 'web' end, 'Offer ' || chr(65 + n / 200) || chr(97 + n / 10 % 20)
        from generate_series(1, 1000) n;
        insert into lines select id, k, 1 + id * k * 7 % 130 from orders, generate_series(1, 1 + id % 3) k;");
    db.aspect("scale --schema app --into copy --factor 3 --until 2026-06-01 --no-report");
    holds(
        &db,
        &[
            "select count(*) between 210 and 350 and count(distinct price) > 205 and max(price) = 405 from products",
            "select count(*) between 2900 and 3300 and count(distinct coupon) between 200 and 400 from orders",
            "select avg((channel = 'app')::int) between 0.6 and 0.95 and count(distinct channel) = 2 from orders where id > 1000",
            "select bool_and((select count(*) = max(line) from lines where order_id = o.id) is true) from orders o",
        ],
    );
    let exact = db.json("scale --schema app --into x --factor 2.5 --growth history --no-report");
    assert_eq!(exact["rows"], serde_json::json!({"products": 500, "orders": 2500, "lines": 5000}));
    let named = db.json("scale --schema app --into y --rows orders=4000 --until 2026-06-01 --no-report");
    assert_eq!(named["rows"]["orders"], 4000);

    let forecast = &db.json("scale --schema app --into z --until +540d --no-report")["forecast"];
    let [low, expected, high] = ["low", "expected", "high"].map(|end| forecast[end].as_f64().unwrap());
    assert!(low < expected && expected < high && (5800.0..6600.0).contains(&expected), "{forecast}");
    // Only the replay makes later times, whichever way of growing is named beside a date.
    for way in ["--growth proportional", "--scaler dscaler"] {
        let report =
            db.json(&format!("scale --schema app --into t --replace --until 2026-01-01 --no-report {way}"));
        assert_eq!(report["until"], "2026-01-01 00:00:00", "{way}");
        assert_eq!(db.one("select max(created_at) > '2025-12-25' from t.orders"), "t", "{way}");
    }
    // A smaller size is no future, and keeps the other scalers' way.
    assert_eq!(
        db.json("scale --schema app --into small --factor 0.5 --growth history")["rows"]["orders"],
        500
    );
}

#[test]
fn times_move_together_and_keep_their_habits() {
    let db = app("
        create table plans (id uuid primary key, created_at timestamp not null, due_on date not null, during tstzrange not null,
                            valid_to timestamptz not null, updated_at timestamp not null, check (created_at::date <= due_on));
        insert into plans select (lpad(to_hex((extract(epoch from t) * 1000)::bigint), 12, '0') || '70008000' || left(md5(n::text), 12))::uuid, t,
                                 t::date + 14 * (n % 2), tstzrange(t + interval '1 day', case when n % 4 > 0 then t + interval '3 days' end),
                                 case when n % 3 = 0 then t + interval '30 days' else '2099-12-31' end, least(t + interval '40 days', '2024-03-01')
        from generate_series(1, 600) n, lateral (select '2023-01-01'::timestamp + n * interval '17 hours 1 second') x (t);
        create table invoices (plan_id uuid references plans, month date, primary key (plan_id, month));
        insert into invoices select id, month from (select id from plans order by created_at limit 20) p, generate_series('2023-02-01'::date, '2024-03-01', '1 month') month;
        create table posts (id bigint primary key, created_at timestamptz not null);
        insert into posts select ((extract(epoch from created_at) * 1000)::bigint << 22) + 5, created_at at time zone 'UTC' from plans;");
    db.aspect("scale --schema app --into copy --until 2026-01-01 --factor 4 --no-report");
    holds(
        &db,
        &[
            "select count(*) > 2000 and bool_and(due_on - created_at::date in (0, 14)) from plans",
            "select bool_and(lower(during) - created_at::timestamptz between '23:59:59' and '24:00:01') from plans",
            "select count(distinct valid_to) = 1 from plans where valid_to > '2030-01-01'",
            "select bool_and(updated_at between created_at - interval '1 day' and '2026-01-01') from plans",
            "select bool_and(abs(('x' || left(replace(id::text, '-', ''), 12))::bit(48)::bigint / 1000 - extract(epoch from created_at)) < 2) from plans",
            "select bool_and(extract(day from month) = 1) and count(distinct month) = 36 from invoices",
            "select bool_and(abs((id >> 22) / 1000 - extract(epoch from created_at)) < 2) from posts",
        ],
    );
}

#[test]
fn keys_and_exclusions_use_the_room_of_later_times() {
    let db = app("
        create table rooms (id serial primary key, created_at timestamptz not null);
        insert into rooms (created_at) select '2022-01-01' from generate_series(1, 20);
        create table stays (room_id int not null references rooms, created_at timestamptz not null, starts timestamptz not null, ends timestamptz not null,
                            exclude using gist (room_id with =, tstzrange(starts, ends) with &&));
        insert into stays select r, t + r * interval '1 hour 1 second', t + interval '30 days', t + interval '44 days'
        from generate_series('2023-01-01'::timestamptz, '2024-05-01', '14 days') t, generate_series(1, 20) r;
        create table readings (room_id int references rooms, day date, primary key (room_id, day));
        insert into readings select r, day from generate_series(1, 3) r, generate_series('2023-01-01'::date, '2024-05-01', '1 day') day;
        create table closings (closed_on date primary key, created_at timestamp not null);
        insert into closings select day, day from generate_series('2023-01-01'::date, '2024-05-01', '1 day') day;
        create table goods (room_id int not null references rooms, name text not null, created_at timestamptz not null, unique (room_id, name));
        insert into goods select r, 'Good ' || n, '2023-01-01'::timestamptz + n * interval '12 days' from generate_series(1, 40) n, generate_series(1, 20) r;");
    db.aspect("scale --schema app --into copy --until 2025-06-01 --no-report");
    holds(
        &db,
        &[
            "select count(*) = 20 from rooms",
            "select count(*) > 1150 and bool_and(ends - starts = '14 days') from stays",
            "select count(*) > 2500 and max(day) = '2025-06-01' from readings",
            "select count(*) > 850 and max(closed_on) = '2025-06-01' from closings",
            "select count(*) > 1300 from goods",
        ],
    );
    // A size that Aspect derived shrinks to the room that there is, and one that was asked for is refused.
    assert_has(
        &db.aspect("scale --schema app --into full --until 2025-06-01 --factor 4 --no-report"),
        "closings",
    );
    db.refuses(
        "scale --schema app --into x --until 2025-06-01 --rows closings=2000",
        1,
        "closings_pkey leaves room",
    );
}

#[test]
fn missing_partitions_are_made_in_the_sources_pattern() {
    let partition = |month: u32| {
        format!(
            "create table events_2023_{month:02} partition of events for values from ('2023-{month}-01Z') to ('2023-{month}-01'::date + interval '1 month');"
        )
    };
    let db = app(&format!(
        "set timezone = 'UTC';
         create table events (id serial, created_at timestamptz not null, primary key (id, created_at)) partition by range (created_at);
         {} create index on events (created_at);
         insert into events (created_at) select '2023-01-01'::timestamptz + n * interval '17 hours 1 second' from generate_series(1, 500) n;
         create table notes (event_id int, event_at timestamptz, foreign key (event_id, event_at) references events);
         insert into notes table events;",
        (1..=12).map(partition).collect::<String>()
    ));
    db.aspect("scale --schema app --into copy --until 2024-06-15 --no-report");
    holds(
        &db,
        &[
            "select count(*) between 30 and 60 from events_2024_03",
            "select count(distinct tableoid) = 18 and count(distinct id) = count(*) from events",
            "select count(*) = 2 from pg_index where indrelid = 'events_2024_06'::regclass",
            "select count(*) = (select count(*) from events) from notes",
        ],
    );
}

#[test]
fn a_count_that_is_often_stale_is_right_in_new_rows() {
    let db = Db::new(
        "create table posts (id int primary key, comment_count int not null, created_at timestamp not null);
         insert into posts select n, 1 + n % 4 + (n > 60)::int, '2023-01-01'::timestamp + n * interval '7 days'
         from generate_series(1, 90) n;
         create table comments (id serial primary key, post_id int not null references posts);
         insert into comments (post_id) select id from posts, generate_series(1, 1 + id % 4)",
    );
    db.aspect("scale --into later --until +1y");
    let stale = "select count(*) from later.posts p
                 where comment_count <> (select count(*) from later.comments where post_id = p.id)";
    assert_eq!(db.one(stale), "30");
    assert!(db.number("select count(*) from later.posts") > 120.0);
}

#[test]
fn a_rule_that_recent_rows_no_longer_keep_is_not_carried_on() {
    let db = app("
        create table people (id serial primary key, created_at timestamptz not null);
        insert into people (created_at) select '2020-01-01' from generate_series(1, 60);
        create table commits (id serial primary key, author_id int not null references people, committer_id int not null references people, created_at timestamptz not null);
        insert into commits (author_id, committer_id, created_at)
        select 1 + n % 60, case when n > 3940 then 1 else 1 + n % 60 end, '2020-01-02'::timestamptz + (n / 4000.0) ^ 4 * interval '500 days' from generate_series(1, 4000) n;");
    assert_has(&db.aspect("scale --schema app --into copy --until +1y --factor 2"), "no longer keep");
    holds(&db, &["select avg((author_id <> committer_id)::int) > 0.1 from commits where id > 4000"]);
}

#[test]
fn rows_stay_within_their_tenants_and_threads() {
    let db = app("
        create table tenants (id serial primary key, created_at timestamptz not null);
        create table members (id serial primary key, tenant_id int not null references tenants, created_at timestamptz not null);
        create table posts (id serial primary key, tenant_id int not null references tenants, member_id int not null references members,
                            question_id int references posts, accepted_id int unique references posts, created_at timestamptz not null);
        create table votes (member_id int references members, post_id int references posts, primary key (member_id, post_id));
        insert into tenants (created_at) select '2023-01-01'::timestamptz + n * interval '20 days' from generate_series(0, 19) n;
        insert into members (tenant_id, created_at) select id, created_at + k * interval '9 days' from tenants, generate_series(0, 9) k order by 2;
        insert into posts (tenant_id, member_id, created_at) select tenant_id, id, created_at + k * interval '5 days' from members, generate_series(1, 3) k order by 3;
        insert into posts (tenant_id, member_id, question_id, created_at)
        select tenant_id, (select min(id) from members where tenant_id = p.tenant_id), id, created_at + interval '2 days' from posts p order by 4;
        update posts q set accepted_id = a.id from posts a where a.question_id = q.id and q.id % 2 = 0;
        insert into votes select m.id, p.id from posts p join members m on m.tenant_id = p.tenant_id and m.created_at < p.created_at and (m.id + p.id) % 7 = 0;");
    db.aspect("scale --schema app --into copy --until +2y --factor 5 --no-report");
    holds(
        &db,
        &[
            "select count(*) > 4000 and bool_and(p.tenant_id = m.tenant_id) from posts p join members m on m.id = member_id",
            "select bool_and(a.tenant_id = q.tenant_id and a.created_at >= q.created_at and q.question_id is null) from posts a join posts q on q.id = a.question_id",
            "select count(*) > 900 and bool_and(a.question_id = q.id) from posts q join posts a on a.id = q.accepted_id",
            "select bool_and(p.tenant_id = m.tenant_id) from votes v join posts p on p.id = post_id join members m on m.id = v.member_id",
        ],
    );
}

#[test]
fn tools_meet_a_profile_by_changing_new_rows_only() {
    let db = Db::site(300);
    db.aspect("snapshot --schema site --into past --share 0.4");
    db.aspect("profile --schema site --out now.json");
    let scale = "scale --schema past --targets now.json --until 2024-10-05 --into";
    let untweaked = worst(&db.json(&format!("{scale} plain --tools none"))["after"]);
    let tweaked = worst(&db.json(&format!("{scale} copy"))["after"]);
    assert!(tweaked < 0.08 && tweaked < untweaked / 2.0, "{tweaked} {untweaked}");
    for table in ["users", "comments", "likes", "follows"] {
        assert_eq!(
            db.one(&format!("select count(*) from (table past.{table} except table copy.{table}) x")),
            "0"
        );
    }
    holds(
        &db,
        &["select bool_and(c.created_at >= p.created_at) from comments c join posts p on p.id = post_id"],
    );
}

#[test]
fn a_schema_without_a_history_is_refused_with_the_remedy() {
    let db = app("create table events (id serial primary key, created_at timestamp);
                  insert into events (created_at) select '2024-01-01'::timestamp + n * interval '1 hour' from generate_series(1, 100) n");
    db.refuses("scale --schema app --into x --until +1y", 1, "too short to carry on");
    db.run("update app.events set created_at = created_at + id * interval '1 day'");
    db.refuses("scale --schema app --into x --until 2600-01-01", 2, "give an earlier --until");
    db.refuses("scale --schema app --into x --scaler continue --factor 0.5", 2, "keeps every row");
    db.refuses("scale --schema app --into x --until +1y --renumber", 2, "--renumber");
}

#[test]
fn the_sources_rows_keep_their_keys_unless_they_are_renumbered() {
    let db = app("
        create table users (id int primary key, name text not null unique);
        insert into users select 2 * n, 'user' || n from generate_series(1, 200) n;
        create table orders (id int primary key, user_id int);
        insert into orders select n, case when n % 10 = 0 then 371 + n else 2 * (1 + n % 200) end from generate_series(1, 600) n;
        alter table orders add foreign key (user_id) references users not valid;
        create table logs (id serial primary key);
        create table logs_a (primary key (id)) inherits (logs);
        create table logs_b (primary key (id)) inherits (logs);
        insert into logs_a select from generate_series(1, 300);
        insert into logs_b select from generate_series(1, 200);
        create table posts (id bigint primary key, second int not null);
        insert into posts select n * 1000::bigint << 16, n from generate_series(1, 100) n;");
    assert_has(&db.aspect("scale --schema app --into copy --factor 2.5"), "side by side");
    holds(
        &db,
        &[
            "select count(*) = 200 from app.users join users using (id, name)",
            "select count(*) between 140 and 160 from orders where user_id not in (select id from users)",
            "select count(*) = 1250 and count(distinct id) = 1250 from logs",
            "select count(*) = 250 and bool_and((id >> 16) / 1000 = second) from posts",
        ],
    );
    db.aspect("scale --schema app --into small --factor 0.3 --no-report");
    assert_eq!(db.one("select count(*) from app.users join small.users using (id, name)"), "60");
    db.aspect("scale --schema app --into dense --factor 2 --renumber --no-report");
    assert_eq!(db.one("select min(id), max(id) from dense.users"), "2|401");
}
