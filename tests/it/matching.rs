//! `scale --match`: the user's own queries as features.

use serde_json::Value;

use crate::support::{Db, assert_has};

/// A shop in which a few customers order much, and dear orders are refunded more often.
const SHOP: &str = "create schema shop; set search_path = shop; select setseed(0.3);
    create table regions (id int primary key, name text not null);
    insert into regions select n, 'region ' || n from generate_series(1, 4) n;
    create table customers (id int primary key, region_id int not null references regions, tier text not null,
                            order_count int not null default 0, created_at timestamptz not null);
    insert into customers select n, 1 + floor(4 * random() ^ 2), case when random() < 0.1 then 'gold' else 'plain' end, 0,
        timestamptz '2023-01-01Z' + n * interval '12 hours' from generate_series(1, 1000) n;
    create table orders (id int primary key, customer_id int not null references customers, total numeric(8, 2) not null,
                         items int not null, is_refunded bool not null, created_at timestamptz not null);
    insert into orders select n, 1 + floor(n / 4.0 * random() ^ 3), total, floor(4 * random()), random() < total / 1500,
        timestamptz '2023-01-02Z' + n * interval '3 hours'
    from (select n, round((200 * random() ^ 2)::numeric, 2) as total from generate_series(1, 4000) n) drawn;
    create table reviews (id int primary key, customer_id int references customers, stars int not null);
    insert into reviews select n, case when n % 10 > 0 then 1 + floor(1000 * random() ^ 2) end, 1 + floor(5 * random())
    from generate_series(1, 2000) n;
    update customers set order_count = (select count(*) from orders where customer_id = customers.id);
    analyze";

const COUNTS: [&str; 8] = [
    "select count(*) from orders where is_refunded",
    "select count(*) from orders where items > 0 and total / items > 60",
    "select sum(total) from orders o join customers c on c.id = o.customer_id where c.tier = 'gold'",
    "select count(*) from orders join reviews r using (customer_id) where r.stars = 5",
    "select count(*) from customers c where not exists (select from orders where customer_id = c.id and total > 100)",
    "select count(*) from customers where order_count between 2 and 5",
    "select count(*) from reviews where customer_id is null",
    "select sum(o.total * r.stars) from orders o, reviews r where o.customer_id = r.customer_id and o.is_refunded",
];
const AVERAGE: &str = "select avg(total / items) from orders o join customers c on c.id = customer_id where items > 0 and region_id = 2";
const REFUNDED: &str = COUNTS[0];

fn answer(db: &Db, schema: &str, sql: &str) -> f64 {
    db.number(&format!("set search_path = {schema}; {sql}"))
}

#[track_caller]
fn assert_near(actual: f64, wanted: f64, sql: &str) {
    assert!((actual - wanted).abs() <= 1.0 + 0.03 * wanted, "{sql} gives {actual}, not {wanted}");
}

fn matched<'a>(report: &'a Value, name: &str) -> &'a Value {
    report["matched"].as_array().unwrap().iter().find(|query| query["name"] == name).unwrap()
}

#[test]
fn smaller_and_larger_copies_give_the_sources_answers() {
    let db = Db::new(SHOP);
    let grouped = "select g.name, r.stars, count(*) from reviews r join customers c on c.id = r.customer_id
                   join regions g on g.id = c.region_id group by 1, 2 order by 3 limit 2";
    db.file("queries.sql", format!("{};\n{AVERAGE};\n-- name: grouped\n{grouped};", COUNTS.join(";\n")));
    for (factor, copy) in [(0.2, "small"), (2.3, "large")] {
        let report =
            db.json(&format!("scale --schema shop --into {copy} --factor {factor} --match queries.sql"));
        for sql in COUNTS {
            assert_near(answer(&db, copy, sql), factor * answer(&db, "shop", sql), sql);
        }
        assert_near(answer(&db, copy, AVERAGE), answer(&db, "shop", AVERAGE), AVERAGE);
        assert_eq!(report["unmatched"], serde_json::json!([]));
        assert!(matched(&report, "grouped")["error"].as_f64().unwrap() < 0.03, "{report:#}");
        assert_near(
            matched(&report, "grouped")["answers"][0]["actual"].as_f64().unwrap(),
            factor * 1800.0,
            grouped,
        );
        let too_early = "select count(*) from orders o join customers c on c.id = customer_id where o.created_at < c.created_at";
        assert_eq!(answer(&db, copy, too_early), 0.0);
    }

    db.file("refunded.sql", REFUNDED);
    let comparison = db.json("compare --schema shop --with small --queries refunded.sql --runs 1");
    let estimate = &comparison["queries"][0]["sides"][1]["estimate"];
    assert_eq!(estimate["real"].as_f64().unwrap(), answer(&db, "shop", REFUNDED));
    assert_near(estimate["scaled_up"].as_f64().unwrap() / 5.0, answer(&db, "shop", REFUNDED) / 5.0, REFUNDED);
}

#[test]
fn a_target_asks_what_if() {
    let db = Db::new(SHOP);
    db.file(
        "queries.sql",
        format!("-- target: 800\n{REFUNDED};\n-- target: 4\nselect avg(stars) from reviews;"),
    );
    db.aspect("scale --schema shop --into what_if --match queries.sql");
    assert_near(answer(&db, "what_if", REFUNDED), 800.0, REFUNDED);
    assert_eq!(answer(&db, "what_if", "select count(*) from orders"), 4000.0);
    assert_eq!(answer(&db, "what_if", "select round(avg(stars), 1) from reviews"), 4.0);
}

#[test]
fn targets_that_contradict_each_other_both_give_way() {
    let db = Db::new(SHOP);
    let kept = "select count(*) from orders where not is_refunded";
    db.file(
        "queries.sql",
        format!("-- name: back\n-- target: 300\n{REFUNDED};\n-- name: kept\n-- target: 300\n{kept};"),
    );
    let report = db.aspect("scale --schema shop --into torn --factor 0.2 --match queries.sql");
    assert_has(&report, "The target of \"back\" gave way by 33.");
    assert_has(&report, "The target of \"kept\" gave way by 33.");
}

#[test]
fn a_copy_of_the_future_meets_the_queries_that_have_a_target() {
    let db = Db::new(SHOP);
    let of_gold =
        "select count(*) from orders o join customers c on c.id = o.customer_id where c.tier = 'gold'";
    db.file(
        "queries.sql",
        format!("-- target: 1500\n{of_gold};\n-- target: 900\n{REFUNDED};\n-- name: open\n{};", COUNTS[1]),
    );
    let report = db.json("scale --schema shop --into later --until +1y --match queries.sql");
    assert_near(answer(&db, "later", of_gold), 1500.0, of_gold);
    assert_near(answer(&db, "later", REFUNDED), 900.0, REFUNDED);
    assert_eq!(report["unmatched"][0]["name"], "open");
    assert_eq!(db.one("select count(*) from (table shop.orders except table later.orders) changed"), "0");
}

#[test]
fn queries_that_cannot_be_matched_are_listed_with_the_reason() {
    let db = Db::new(SHOP);
    let queries = [
        ("misspelt", "select count(*) from orders where totel > 1", "totel"),
        ("failing", "select sum(1 / items) from orders", "division by zero"),
        ("lookup", "select count(*) from regions", "only lookups"),
        ("masked", "select count(*) from customers where tier = 'gold'", "customers.tier, which is masked"),
    ];
    let script: String = queries.iter().map(|(name, sql, _)| format!("-- name: {name}\n{sql};\n")).collect();
    db.file("none.sql", &script);
    db.file("some.sql", script + REFUNDED);
    db.file("masks.toml", "columns.\"customers.tier\".mask = \"text\"");
    let scale = "scale --schema shop --into copy --factor 0.1 --config masks.toml --match";
    db.refuses(&format!("{scale} none.sql"), 2, "--match has nothing to aim at");
    db.refuses(&format!("{scale} some.sql --share 0.5"), 2, "leave out --where and --share");

    let report = db.json(&format!("{scale} some.sql"));
    assert_eq!(report["matched"].as_array().unwrap().len(), 1);
    for (name, _, reason) in queries {
        let listed =
            report["unmatched"].as_array().unwrap().iter().find(|query| query["name"] == name).unwrap();
        assert_has(listed["reason"].as_str().unwrap(), reason);
    }
    assert_eq!(db.one("select count(*) from aspect.run where run::text like '%gold%'"), "0");
}
