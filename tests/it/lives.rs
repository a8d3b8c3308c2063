//! Rows that change, end and go, held against the true future of a generated firm.

use crate::support::{Db, assert_has};

/// The firm as it stood when each year began, in a schema such as `y2024`.
fn rentals(years: &[u32]) -> Db {
    let db = Db::new("");
    for year in years {
        let script = include_str!("rentals.sql");
        db.run(&format!(
            "create schema y{year}; set search_path = y{year}; set world.at = '{year}-01-01Z'; {script}"
        ));
    }
    db
}

fn answer(db: &Db, schema: &str, query: &str) -> f64 {
    db.number(&format!("set search_path = {schema}; set timezone = 'UTC'; {query}"))
}

/// Asserts that no row is in any of these lists, which are read in the schema `copy`.
#[track_caller]
fn has_none(db: &Db, lists: &[&str]) {
    for list in lists {
        assert_eq!(answer(db, "copy", &format!("select count(*) from ({list}) found")), 0.0, "{list}");
    }
}

#[test]
fn the_copy_answers_as_the_true_future_does() {
    let db = rentals(&[2024, 2026]);
    let report = db.json("scale --schema y2024 --into copy --until 2026-01-01");
    assert_eq!(report["warnings"], serde_json::json!([]));
    for (query, leeway) in [
        ("select count(*) from orders", 1.2),
        ("select count(*) from orders where status = 'shipped'", 1.4),
        ("select count(*) from payments where state = 'pending'", 1.5),
        ("select count(*) from customers where deleted_at is not null", 1.2),
        ("select count(distinct customer_id) from orders where created_at > '2025-10-01'", 1.4),
        ("select count(*) from repairs where fixed_at > '2025-07-01'", 1.4),
        ("select count(*) from prices", 1.25),
        ("select avg(view_count) from models", 1.2),
        ("select count(*) from pings", 1.4),
        ("select count(*) from ping_faults", 1.4),
        ("select max(id) from pings", 1.25),
    ] {
        let [copy, truth] = ["copy", "y2026"].map(|schema| answer(&db, schema, query));
        assert!((copy / truth).max(truth / copy) < leeway, "{copy} against {truth}: {query}");
    }
    has_none(
        &db,
        &[
            "select from pings where created_at not between '2025-12-18' and '2026-01-01'",
            "select from orders where status = 'placed' and created_at < '2025-11-01'",
            "select from orders where (status = 'returned') = (returned_at is null) or (tracking_code is null) <> (shipped_at is null)",
            "select from orders where updated_at <> coalesce(returned_at, shipped_at, created_at) or updated_at > '2026-01-01'",
            "select from orders o join customers c on c.id = customer_id where o.created_at > deleted_at + interval '1 day'",
            "select from pings p join bikes b on b.id = bike_id where p.created_at > retired_at + interval '1 day'",
            "select from (select valid_to, lead(valid_from) over (partition by model_id order by valid_from) from prices) p
             where valid_to is distinct from lead",
            // Today's rows keep all that does not age, and those that are finished stay as they are.
            "select id, created_at, customer_id from y2024.orders except select id, created_at, customer_id from orders",
            "select * from y2024.orders where status = 'returned' except table orders",
            "select * from y2024.payments where state = 'settled' except table payments",
            "select from y2024.models old join models using (id) where models.view_count < old.view_count",
        ],
    );
}

#[test]
fn an_earlier_date_is_a_prefix_of_a_later_one() {
    let db = rentals(&[2024]);
    db.aspect("scale --schema y2024 --into early --until 2025-03-10 --no-report");
    db.aspect("scale --schema y2024 --into copy --until 2027-02-01 --no-report");
    let made_by_then = "where created_at <= '2025-03-10'";
    for (columns, table, earlier) in [
        ("id, created_at", "customers", made_by_then),
        ("id, created_at, model_id", "bikes", made_by_then),
        ("id, created_at, bike_id", "repairs", made_by_then),
        ("id, created_at, customer_id", "orders", made_by_then),
        ("id, valid_from, model_id, cents", "prices", "where valid_from <= '2025-03-10'"),
        ("*", "lines", "where order_id in (select id from early.orders)"),
        ("id, deleted_at", "customers", "where deleted_at <= '2025-03-10'"),
        ("id, shipped_at, returned_at", "orders", "where returned_at <= '2025-03-10'"),
    ] {
        let [early, late] =
            ["early", "copy"].map(|schema| format!("select {columns} from {schema}.{table} {earlier}"));
        has_none(&db, &[&format!("{early} except {late}")]);
        // In a table with empty days, a further copy of a row may be dated some days before its turn.
        let margin = if table == "customers" { "and created_at < '2025-03-01'" } else { "" };
        has_none(&db, &[&format!("{late} {margin} except {early}")]);
    }
    assert!(
        db.number("select count(*) from early.orders") > 1.5 * db.number("select count(*) from y2024.orders")
    );

    let db = Db::site(200);
    db.aspect("scale --schema site --into early --until +7mo --no-report");
    db.aspect("scale --schema site --into copy --until +3y --no-report");
    for table in ["comments", "likes", "follows"] {
        has_none(&db, &[&format!("table early.{table} except table {table}")]);
    }
    has_none(
        &db,
        &[
            "select id, email from early.users except select id, email from users",
            "select id, author_id, title from early.posts except select id, author_id, title from posts",
        ],
    );
}

#[test]
fn each_finding_is_shown_and_the_config_overrules_it() {
    let db = rentals(&[2024]);
    let shown = db.aspect("inspect --schema y2024");
    for sentence in [
        "orders.shipped_at is set later, typically after 2 days",
        "orders.status is a state",
        "orders.tracking_code is set in some states only",
        "orders.updated_at is set again when the state changes",
        "then the row gets no more orders",
        "models.view_count builds up with age",
        "a row of prices is current until the next one",
        "rows of pings are purged 14 days after their created_at",
        "rows of ping_faults are purged with their parents",
        "each row of bikes goes on getting pings",
    ] {
        assert_has(&shown, sentence);
    }

    db.file(
        "stated.toml",
        r#"tables.pings = { retention = "3 days", owner = "none" }
           tables.repairs = { retention = "30 days", retention_from = "fixed_at" }
           tables.payments.lives = false
           columns."models.view_count".life = "fixed"
           columns."customers.deleted_at".life = "event""#,
    );
    let stated = db.aspect("inspect --schema y2024 --config stated.toml");
    assert!(
        !stated.contains("then the row gets no more orders") && !stated.contains("getting pings"),
        "{stated}"
    );
    db.aspect("scale --schema y2024 --into copy --until 2025-01-01 --config stated.toml --no-report");
    has_none(
        &db,
        &[
            "select from pings where created_at < '2024-12-29'",
            "select from repairs where fixed_at < '2024-12-02'",
            "table y2024.payments except table payments",
            "table y2024.models except table models",
        ],
    );
    assert!(db.number("select count(*) from copy.pings") > 200.0);

    for (entry, words) in [
        (r#"tables.pings.retention = "soon""#, "is no `retention`"),
        (r#"tables.pings.owner = "id""#, "name one as `owner`"),
        (r#"columns."orders.customer_id".life = "tally""#, "cannot have this `life`"),
    ] {
        db.file("bad.toml", entry);
        db.refuses("scale --schema y2024 --into bad --until +1y --config bad.toml", 1, words);
    }
}

#[test]
fn a_young_table_and_a_change_of_the_application_are_no_ageing() {
    let db = Db::new(
        "create table visits (id serial primary key, created_at timestamptz not null, channel text not null);
         insert into visits (created_at, channel)
         select '2022-01-01Z'::timestamptz + n * interval '8 hours', case when n > 1900 then 'app' else 'web' end from generate_series(1, 2000) n;
         create table surveys (id serial primary key, created_at timestamptz not null);
         insert into surveys (created_at) select created_at from visits where id > 1910",
    );
    db.aspect("scale --into copy --until +1y --no-report");
    has_none(&db, &["table public.visits except table visits", "table public.surveys except table surveys"]);
}

#[test]
fn old_parents_fade_or_last_as_they_did_on_each_link() {
    // A player's career takes two years, and the first venues stay the busiest for good.
    let db = Db::new(
        "select setseed(0.3);
         create table players as select n as id, '2010-01-01Z'::timestamptz + n * interval '6 days' as created_at from generate_series(1, 600) n;
         create table venues as table players;
         create table games as
         select n as id, '2010-01-08Z'::timestamptz + n * interval '6 hours' as created_at,
                1 + n / 24 - floor(least(n / 24, 120) * random())::int as player_id, 1 + floor(n / 24 * random() ^ 4)::int as venue_id
         from generate_series(1, 14000) n;
         alter table players add primary key (id);
         alter table venues add primary key (id);
         alter table games add primary key (id), add foreign key (player_id) references players, add foreign key (venue_id) references venues",
    );
    let trust = &db.json("scale --into copy --until +10y")["trust"];
    let of_todays = |link: &str| {
        let query = format!("select avg(({link} <= 300)::int) from games where created_at > '2027-01-01'");
        answer(&db, "copy", &query)
    };
    assert!(of_todays("player_id") < 0.02, "{}", of_todays("player_id"));
    assert!(of_todays("venue_id") > 0.55, "{}", of_todays("venue_id"));
    assert!((1.0..1.5).contains(&trust["tables"]["games"].as_f64().unwrap()), "{trust}");
}

#[test]
fn a_purged_row_that_repeats_its_parents_time_is_as_young_as_in_the_source() {
    let db = Db::new(
        "create table replies (id int primary key, created_at timestamptz not null);
         insert into replies select n, '2022-01-01Z'::timestamptz + n * interval '4 hours' from generate_series(1, 4000) n;
         create table notices (id int primary key, created_at timestamptz not null, reply_id int not null references replies);
         insert into notices select id, created_at, id from replies where id > 4000 - 30 * 6",
    );
    db.aspect("scale --into copy --until 2025-01-01 --no-report");
    has_none(&db, &["select from notices where created_at < '2024-11-29'"]);
    assert!(db.number("select count(*) from copy.notices") > 150.0);
}

#[test]
fn a_few_regulars_among_many_visitors_are_no_owners() {
    let db = Db::new(
        "create table people (id int primary key, created_at timestamptz not null);
         insert into people select n, '2020-01-01Z'::timestamptz + greatest(0, n - 8) * interval '5 days' from generate_series(1, 300) n;
         create table patches (id serial primary key, created_at timestamptz not null, author_id int not null references people);
         insert into patches (created_at, author_id)
         select created_at, id from people where id > 8
         union all select '2020-01-02Z'::timestamptz + n * interval '12 hours', 1 + n % 8 from generate_series(1, 2900) n
         order by 1",
    );
    let shown = db.aspect("inspect");
    assert!(!shown.contains("goes on getting") && !shown.contains("fall silent"), "{shown}");
}
