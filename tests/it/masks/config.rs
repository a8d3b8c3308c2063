//! Which values an entry of the config masks.

use crate::support::Db;

#[test]
fn a_wildcard_may_name_the_schema_and_must_match_and_heirs_are_masked() {
    let db = Db::new(
        "create table log (id int, sender text, extra jsonb default '{\"nickname\": \"uno\"}');
         create table old_log () inherits (log); create table older () inherits (old_log);
         insert into log values (1, 'one@inner.test'); insert into older values (2, 'two@inner.test')",
    );
    let scale = "scale --into copy --replace --config c.toml --no-report";
    for pattern in ["log.sender", "public.*.sender", "public.l*.send*"] {
        db.file("c.toml", format!("columns.\"{pattern}\".mask = \"email\""));
        db.aspect(scale);
        assert_eq!(
            db.one("select count(*) from copy.log where sender like '%@example.com'"),
            "2",
            "{pattern}"
        );
    }
    db.run("insert into log select 3, n || '@inner.test' from generate_series(1, 20) n");
    for (entry, words) in [
        (r#"columns."*.sendr".mask = "email""#, "did you mean `sender`"),
        (r#"columns."shop.*.sender".mask = "email""#, "matches no column"),
        (r#"columns."*.id".mask = "email""#, "fits none of the columns"),
        (r#"columns."log.sender".when = "id > 1""#, "need a mask"),
        (
            r#"columns."log.sender" = { mask = "email", when = "idd > 1" }"#,
            "in `when` of the config's mask for `log.sender`",
        ),
        (r#"columns."log.sender" = { mask = "email", when = "id > 7" }"#, "is false for every row"),
        (r#"columns."log.extra".members.nickanme = "username""#, "did you mean `nickname`"),
        (r#"columns."log.sender" = { mask = "scrub", named_by = "kind" }"#, "in `named_by`"),
    ] {
        db.file("c.toml", entry);
        db.refuses(scale, 1, words);
    }
}

#[test]
fn a_condition_leaves_its_other_rows_and_the_links_to_them() {
    let db = Db::new(
        "create table staff (code text primary key, is_robot bool, pay int not null);
         insert into staff select 'worker' || n, case when n <= 2 then true when n > 3 then false end, 100 from generate_series(1, 30) n;
         create table shifts (id int primary key, code text not null references staff);
         insert into shifts select n, 'worker' || 1 + n % 30 from generate_series(1, 90) n",
    );
    db.file(
        "c.toml",
        r#"columns."staff.code" = { mask = "username", when = "not is_robot" }
           columns."staff.pay" = { mask_sql = "0", when = "code <> 'worker9'" }"#,
    );
    for command in ["scale --factor 1", "subset --share 1"] {
        db.aspect(&format!("{command} --into copy --replace --config c.toml --no-report"));
        let real = "select code, count(*) from copy.shifts where code like 'worker%' group by 1 order by 1";
        assert_eq!(db.run(real), ["worker1|3", "worker2|3"]);
        assert_eq!(db.one("select sum(pay) from copy.staff"), "100");
    }
    assert_eq!(db.one("select count(*) from aspect.run r where r::text ~ 'worker9'"), "0");
}

#[test]
fn a_masked_key_is_followed_into_arrays_documents_and_polymorphic_links() {
    let db = Db::new(
        "create table patients (id int primary key, n int); insert into patients select 5000 + n, n from generate_series(1, 40) n;
         create table rooms (id int primary key); insert into rooms select 5000 + n from generate_series(1, 40) n;
         create table charts (id int primary key, seen int[], form jsonb, about_type text, about_id int);
         insert into charts select n, array[5000 + n], jsonb_build_object('of', 5000 + n, 'cost', 5000 + n),
                                   case when n % 2 = 0 then 'Patient' else 'Room' end, 5000 + n from generate_series(1, 40) n",
    );
    db.file(
        "c.toml",
        r#"columns."patients.id".mask = "token"
           links = [{ table = "charts", columns = ["seen"], parent = "patients" },
                    { table = "charts", columns = ["form"], member = ["of"], parent = "patients" },
                    { table = "charts", columns = ["about_id"], type_column = "about_type", parents = { Patient = "patients", Room = "rooms" } }]"#,
    );
    db.aspect("subset --share 1 --into copy --config c.toml --no-report");
    let followed = "select count(*) from copy.charts c join copy.patients p on p.n = c.id
                    where p.id <> 5000 + n and seen = array[p.id] and form = jsonb_build_object('of', p.id, 'cost', 5000 + n)
                      and about_id = case about_type when 'Patient' then p.id else 5000 + n end";
    assert_eq!(db.one(followed), "40");
}
