//! `aspect subset`, and the same selection in `scale`.

use serde_json::Value;

use crate::support::{Db, assert_has, succeeded};

/// Tenant `t` has `4t` users. Every tenth order is a guest's, and every order has two lines.
const SHOP: &str = "
    create table currencies (code text primary key); insert into currencies values ('EUR'), ('USD'), ('CHF');
    create table tenants (id int primary key, name text, owner_id int);
    insert into tenants select n, 'tenant ' || n from generate_series(1, 12) n;
    create table users (id serial primary key, tenant_id int not null references tenants, order_count int, is_admin bool, unique (tenant_id, id));
    insert into users (tenant_id) select t from generate_series(1, 12) t, generate_series(1, 4 * t) order by t;
    update users set is_admin = id = 100;
    alter table tenants add foreign key (owner_id) references users;
    update tenants t set owner_id = (select min(id) from users where tenant_id = t.id);
    create table profiles (user_id int primary key references users, bio text); insert into profiles select id, 'bio' from users;
    create table products (id int primary key, name text, added date); insert into products select n, 'product ' || n from generate_series(1, 90) n;
    create table orders (id serial primary key, tenant_id int, user_id int, day int not null, currency text not null references currencies,
                         foreign key (tenant_id, user_id) references users (tenant_id, id));
    insert into orders (tenant_id, user_id, day, currency) select tenant_id, id, 7 * k + id % 7, 'EUR' from users, generate_series(1, id % 4) k;
    insert into orders (day, currency) select n, 'USD' from generate_series(1, 50) n;
    update users u set order_count = (select count(*) from orders where user_id = u.id);
    create table order_lines (order_id int references orders, line int, tenant_id int references tenants, product_id int not null, primary key (order_id, line))
        partition by list (line);
    create table first_lines partition of order_lines for values in (1);
    create table other_lines partition of order_lines default;
    insert into order_lines select id, k, tenant_id, 1 + id * k % 90 from orders, generate_series(1, 2) k;";

/// Runs a command with further arguments that have spaces in them.
#[track_caller]
pub fn run(db: &Db, command: &str, more: &[&str]) -> Value {
    serde_json::from_str(&succeeded(db.command(command).args(more).arg("--json").output().unwrap())).unwrap()
}

fn subset(db: &Db, selection: &[&str]) -> Value {
    run(db, "subset --into part --replace --no-report", selection)
}

#[track_caller]
fn assert_rows(db: &Db, table: &str, expected: &str) {
    let sorted = |rows: &str| db.run(&format!("select t::text from ({rows}) t order by 1"));
    assert_eq!(
        sorted(&format!("table part.{table}")),
        sorted(&format!("select * from {table} where {expected}")),
        "{table}"
    );
}

#[test]
fn a_tenant_comes_with_its_own_rows_and_what_they_need() {
    let db = Db::new(SHOP);
    let report = subset(&db, &["--where", "tenants: id = 3"]);
    assert_rows(&db, "tenants", "id = 3");
    assert_rows(&db, "users", "tenant_id = 3");
    assert_rows(&db, "orders", "tenant_id = 3");
    assert_rows(&db, "order_lines", "tenant_id = 3");
    assert_rows(&db, "products", "id in (select product_id from order_lines where tenant_id = 3)");
    assert_rows(&db, "currencies", "true");
    let reasons = |table: &str| report["selection"]["tables"][table]["reasons"].to_string();
    assert_eq!(reasons("users"), r#"{"descendant":12}"#);
    assert_eq!(reasons("currencies"), r#"{"lookup":3}"#);
}

#[test]
fn a_lower_condition_narrows_and_counts_are_true_of_the_copy() {
    let db = Db::new(SHOP);
    subset(&db, &["--where", "tenants: id = 3", "--where", "orders: orders.day > 20"]);
    assert_rows(&db, "orders", "tenant_id = 3 and day > 20");
    assert_rows(&db, "order_lines", "order_id in (select id from part.orders)");
    let counts = "select count(*), bool_and(order_count = (select count(*) from part.orders where user_id = u.id)) from part.users u";
    assert_eq!(db.one(counts), "12|t");
}

#[test]
fn a_needed_parent_brings_only_the_children_that_it_keys() {
    let db = Db::new(SHOP);
    subset(&db, &["--where", "orders: user_id = 99 and day < 10"]);
    assert_rows(&db, "orders", "user_id = 99 and day < 10");
    assert_rows(&db, "profiles", "user_id in (85, 99)");
    assert_eq!(db.run("select id, order_count from part.users order by id"), ["85|0", "99|1"]);
}

#[test]
fn a_share_has_its_size_whole_orders_and_guests_and_is_stable() {
    let db = Db::new(SHOP);
    let (role, reader) = db.role("reader");
    db.run(&format!("grant select on all tables in schema public to {role}; alter role {role} set default_transaction_read_only = on"));
    let target = Db::new("");
    let choose = || {
        let report = run(
            &reader,
            "subset --into part --replace --share 0.25 --to-db",
            &[&target.url, "--pin", "users: is_admin"],
        );
        (report, target.run("select id from part.users"))
    };
    let (report, users) = choose();
    let rows: u64 = report["rows"].as_object().unwrap().values().filter_map(Value::as_u64).sum();
    assert!((520..760).contains(&rows), "{rows} of 2,283");
    assert!(report["after"]["features"]["fanout"]["mean"].is_number());
    assert!(users.contains(&"100".into()));
    assert!((8.0..20.0).contains(&target.number("select count(*) from part.orders where user_id is null")));
    assert_eq!(
        target.one("select 2 * count(*) - (select count(*) from part.order_lines) from part.orders"),
        "0"
    );

    db.run("insert into users (tenant_id, order_count) select 1 + n % 12, 0 from generate_series(1, 10) n");
    let tomorrow = choose().1;
    assert!(users.iter().all(|user| tomorrow.contains(user)));
}

#[test]
fn a_share_goes_beneath_parents_that_are_too_large_to_take() {
    let db = Db::new(SHOP);
    db.run("insert into tenants select n from generate_series(13, 500) n; insert into users (tenant_id) select 1 from generate_series(1, 9000)");
    subset(&db, &["--share", "0.1"]);
    assert!((700.0..1200.0).contains(&db.number("select count(*) from part.users")));
}

#[test]
fn a_share_of_one_tenant_stays_within_it() {
    let db = Db::new(SHOP);
    subset(&db, &["--where", "tenants: id = 12", "--share", "0.5"]);
    assert_rows(&db, "tenants", "id = 12");
    assert!((12.0..32.0).contains(&db.number("select count(*) from part.users")));
    assert_rows(&db, "order_lines", "order_id in (select id from part.orders)");
}

#[test]
fn undeclared_links_and_counts_are_found_on_samples() {
    let db = Db::new(
        "create table posts (id int primary key, reply_count int not null); create table photos (id uuid primary key);
         create table replies (id int primary key, post_id int not null, subject_type text, subject_id text);
         insert into posts select 3 * n, n % 3 from generate_series(1, 6000) n;
         insert into photos select md5(n::text)::uuid from generate_series(1, 4000) n;
         insert into replies select 2 * id + k, id, 'Post', id from posts, generate_series(1, reply_count) k;
         update replies set subject_type = 'Photo', subject_id = md5('7')::uuid where id = 13",
    );
    subset(&db, &["--where", "replies: id in (13, 31, 3001)"]);
    assert_eq!(db.run("table part.posts order by id"), ["6|1", "15|1", "1500|1"]);
    assert_rows(&db, "photos", "id = md5('7')::uuid");
}

#[test]
fn totals_and_latest_times_are_true_of_the_copy() {
    let db = Db::new(
        "create table customers (id int primary key, created_at date not null, spent numeric(10, 2) not null, last_order_at timestamp);
         create table orders (id int primary key, customer_id int not null references customers, created_at timestamp not null, total numeric(8, 2) not null);
         create table lines (id serial primary key, order_id int not null references orders, price numeric(6, 2) not null, quantity int not null);
         insert into customers select n, '2020-01-01', 0 from generate_series(1, 40) n;
         insert into orders select n, 1 + n * n % 37, timestamp '2024-01-01' + n * interval '7 hours', 0 from generate_series(1, 200) n;
         insert into lines (order_id, price, quantity) select id, 1.15 + id * k % 23, 1 + (id + k) % 4 from orders, generate_series(1, 2 + id % 3) k;
         update orders o set total = (select sum(price * quantity) from lines where order_id = o.id);
         update customers c set (spent, last_order_at) = (select coalesce(sum(total), 0), max(created_at) from orders where customer_id = c.id)",
    );
    subset(&db, &["--where", "lines: id % 20 = 0"]);
    let orders = "select count(*), bool_and(total = (select sum(price * quantity) from part.lines where order_id = o.id)) from part.orders o";
    assert_eq!(db.one(orders), "30|t");
    let customers = "select bool_and((spent, last_order_at) = (select sum(total), max(created_at) from part.orders where customer_id = c.id))
                     from part.customers c";
    assert_eq!(db.one(customers), "t");
}

#[test]
fn trees_and_keys_in_arrays_are_followed() {
    let db = Db::new(
        "create table labels (id int primary key, name text, added date); insert into labels select 11 * n, 'label ' || n from generate_series(1, 60) n;
         create table pages (id serial primary key, path text not null unique, numchild int not null default 0, label_ids int[]);
         insert into pages (path) select '0001' union all select '0001000' || a from generate_series(1, 8) a
             union all select '0001000' || a || '000' || b from generate_series(1, 8) a, generate_series(1, a) b order by 1;
         update pages p set numchild = (select count(*) from pages where left(path, -4) = p.path), label_ids = array[11 * id, 11 * id + 11];
         create table menus (id int primary key, parent_id int references menus, lft int not null, rght int not null);
         insert into menus select 1, null, 1, 42 union all select 1 + n, 1, 2 * n, 2 * n + 1 from generate_series(1, 20) n",
    );
    subset(&db, &["--where", "pages: path = '00010002'", "--where", "menus: id in (5, 9)"]);
    assert_eq!(
        db.run("select path, numchild from part.pages order by 1"),
        ["0001|1", "00010002|2", "000100020001|0", "000100020002|0"]
    );
    assert_rows(&db, "labels", "id in (select unnest(label_ids) from part.pages)");
    assert_eq!(db.run("select id, lft, rght from part.menus order by 1"), ["1|1|6", "5|2|3", "9|4|5"]);
}

#[test]
fn scale_grows_a_selection_and_keeps_pinned_rows() {
    let db = Db::new(SHOP);
    run(&db, "scale --into big --factor 3 --tools none --no-report", &["--where", "tenants: id = 3"]);
    assert_eq!(db.one("select count(*), count(distinct tenant_id) from big.users"), "36|3");
    for seed in 0..3 {
        let command = format!(
            "scale --into small --replace --factor 0.1 --iterations 1 --no-finish --no-report --seed {seed}"
        );
        run(&db, &command, &["--pin", "orders: id = 150"]);
        let pinned = "select o.id, o.user_id, u.tenant_id from SCHEMA.orders o join SCHEMA.users u on u.id = user_id where o.id = 150";
        assert_eq!(db.run(&pinned.replace("SCHEMA", "small")), db.run(&pinned.replace("SCHEMA", "public")));
    }
}

#[test]
fn a_dry_run_gives_sizes_and_bad_selections_are_refused() {
    let db = Db::new(SHOP);
    assert_has(&db.aspect("subset --into part --where tenants:id=3 --dry-run"), "12 beneath chosen rows");
    assert_eq!(db.one("select count(*) from pg_namespace where nspname ~ 'part|aspect'"), "0");
    db.refuses("subset --into part", 2, "--where");
    db.refuses("subset --into part --share 10", 2, "at most 1");
    db.refuses("subset --into part --where id=3", 2, "a table, a colon and a condition");
    db.refuses("subset --into part --where tenant:id=3", 1, "did you mean `tenants`");
    db.refuses("subset --into part --where tenants:nr=3", 1, "column \"nr\" does not exist");
    db.refuses("subset --into part --where tenants:id=99", 1, "no row of `tenants`");
    db.refuses("subset --into part --where users:id=nextval('users_id_seq')", 1, "read-only");
    db.refuses("scale --into part --memory-limit 24MB", 1, "--share or --where");
}
