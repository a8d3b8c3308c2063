//! Runs where `ASPECT_CITUS_URL` names a coordinator with workers.

use crate::support::{Db, assert_has};

const SHOP: &str = "
    create schema shop; set search_path = shop;
    create table countries (code text primary key);
    create table tenants (id serial primary key, slug text not null unique);
    create table users (tenant_id int references tenants, id int, email text not null unique, country text references countries, primary key (tenant_id, id));
    create table orders (tenant_id int, id int, user_id int not null, primary key (tenant_id, id), foreign key (tenant_id, user_id) references users);
    insert into countries values ('DE'), ('JP');
    insert into tenants select n, 'shop-' || n from generate_series(1, 30) n;
    insert into users select 1 + n % 30, n, 'u' || n || '@example.com', 'DE' from generate_series(1, 600) n;
    insert into orders select tenant_id, id * 10 + k, id from users, generate_series(1, id % 7) k;";

#[test]
fn a_cluster_gets_the_same_rows_as_one_server() {
    let Ok(url) = std::env::var("ASPECT_CITUS_URL") else {
        // Written past the test harness, which hides what a passing test prints.
        return std::io::Write::write_all(
            &mut std::io::stderr(),
            b"skipped: the Citus test needs ASPECT_CITUS_URL\n",
        )
        .unwrap();
    };
    let (db, cluster) = (Db::new(SHOP), Db::at(&url));
    let copy = format!("aspect_test_{}", std::process::id());
    db.aspect("scale --schema shop --into plain --factor 2.5");
    let report = db.aspect(&format!("scale --schema shop --into {copy} --factor 2.5 --to-db {url}"));
    assert_has(&report, "Citus cannot declare the constraint users_email_key; a query found that it holds");
    let spread = format!(
        "select table_name, distribution_column from citus_tables where table_name::text like '{copy}.%' order by table_name::text"
    );
    assert_eq!(
        cluster.run(&spread).join(" ").replace(&copy, ""),
        ".countries|<none> .orders|tenant_id .tenants|id .users|tenant_id"
    );
    for table in ["countries", "tenants", "users", "orders"] {
        let sorted = |db: &Db, schema: &str| {
            itertools::sorted(db.run(&format!("table {schema}.{table}"))).collect::<Vec<_>>()
        };
        assert_eq!(sorted(&cluster, &copy), sorted(&db, "plain"));
    }
    db.aspect(&format!("compare --schema shop --with {copy} --with-db {url} --max-error 0.05"));
    cluster.run(&format!("drop schema {copy} cascade"));
}
