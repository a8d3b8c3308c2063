//! The config that `inspect` writes, on the tables that applications have.

use crate::support::Db;

#[test]
fn it_hides_people_and_secrets_and_leaves_what_the_application_needs() {
    let db = Db::new(include_str!("applications.sql"));
    db.aspect("inspect --write-config c.toml");
    db.file("c.toml", db.read("c.toml").replace("# strict = true", "strict = true"));
    db.aspect("subset --share 1 --into copy --config c.toml --no-report");

    let tables = db.run("select tablename from pg_tables where schemaname = 'copy'");
    let rows = tables.iter().flat_map(|table| db.run(&format!("table copy.{table}")));
    let rows = rows.collect::<Vec<_>>().join("\n").to_lowercase();
    let mut left = db.run("select lower(value) from secret.value where value is not null");
    left.retain(|secret| rows.contains(secret));
    assert_eq!(left, [""; 0], "{}", db.read("c.toml"));

    for check in [
        "bool_and(name_lower = lower(name) and \"NormalizedEmail\" = upper(email) and avatar = md5(lower(email))) from accounts",
        "array_agg(name order by id) = '{helper,Ghost}' from accounts where email is null",
        "surname = 'Passerby' from authors where id = 13",
        "bool_and((t.name, t.head_sha, t.owner_name) = (s.name, s.head_sha, a.name))
         from teams t join public.teams s using (id) join accounts a using (id)",
        "count(*) = 5 from schema_migrations natural join public.schema_migrations",
        "count(*) = 2 from options natural join public.options",
        "option_value ~ '^a:2:{s:4:\"port\";i:25;s:8:\"password\";s:7:\".......\";}$' from options where option_name = 'mailer'",
        "bool_and(form_field_id = 1) and count(*) = 6 from answers natural join public.answers",
        "bool_and(remote_address = 'https://depot.test/' || id) from parcels",
        "count(*) = 20 from fields where value = 'blue'",
        "bool_and(extras -> 'layout' = 'wide' and (next_of_kin).floor = account_id and history like E'%\\nplan: gold\\n') from profiles",
        "count(*) = 4 from posts natural join public.posts",
    ] {
        assert_eq!(db.one(&format!("set search_path = copy; select {check}")), "t", "{check}");
    }
}
