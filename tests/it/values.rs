//! Masks, undeclared links, rules, and what the planner sees.

use crate::support::{Db, assert_has};

const PEOPLE: &str = "
    create table people (email varchar(40) primary key check (email like '%@%'), first_name text not null, phone varchar(12),
                         bio text, born date, shout text generated always as (upper(first_name)) stored, salary int check (salary > 0));
    create unique index on people (lower(first_name));
    create table letters (id int primary key, sender varchar(40) not null references people);
    insert into people (email, first_name, phone, bio, born, salary)
    select 'hidden' || n || '@real.test', 'Hidden' || n, 'hidden' || n, 'A hidden life', '1970-01-01', n
    from generate_series(1, 80) n;
    insert into letters select n, 'hidden' || 1 + n % 50 || '@real.test' from generate_series(1, 300) n;";

#[test]
fn masked_values_fit_and_real_ones_reach_nothing() {
    let (source, target) = (Db::new(PEOPLE), Db::new(""));
    assert_has(&source.aspect("inspect --write-config c.toml"), "people.phone");
    let more = "[columns.\"people.bio\"]\nmask = \"text\"\n[columns.\"people.salary\"]\nmask_sql = \"salary / 10 + 1\"";
    source.file("c.toml", source.read("c.toml") + more);
    // The trigger looks at the staged rows whenever the run commits a step.
    source.aspect(&format!("scale --to-db {} --into first --config c.toml", target.url));
    target.run(
        "create function look() returns trigger language plpgsql as $$ declare found_real boolean; begin
             if new.step = 'staged' then
                 execute format('select bool_or(encode(tuples, ''escape'') ~* ''hidden'') from aspect_work_%s.staged', new.id) into found_real;
                 assert not found_real and new::text !~* 'hidden';
             end if;
             return new; end $$;
         create trigger look after update on aspect.run for each row execute function public.look()",
    );
    let report = source
        .aspect(&format!("scale --to-db {} --into masked --factor 2.5 --config c.toml --json", target.url));
    let rows = target.run("table masked.people").join("\n") + &target.run("table masked.letters").join("\n");
    assert!(!(rows + &report).to_lowercase().contains("hidden"));
    assert_eq!(
        target.one("select count(distinct first_name), max(salary), count(distinct bio) from masked.people"),
        "200|9|1"
    );

    for (sql, words) in [("'same'", "repeats values"), ("null", "NOT NULL"), ("no_such", "no_such")] {
        source.file("c.toml", format!("[columns.\"people.first_name\"]\nmask_sql = \"{sql}\""));
        source.refuses("scale --into x --config c.toml", 1, words);
    }
    source.file("c.toml", "[columns.\"people.salary\"]\nmask_sql = \"0\"");
    source.refuses("scale --into x --config c.toml", 1, "people_salary_check");
}

#[test]
fn undeclared_and_polymorphic_links_are_found_followed_and_can_be_turned_off() {
    let db = Db::new(
        "create table blog_posts (id int primary key, mark int); create table photos (id int primary key, mark int);
         create table django_content_type (id int primary key, app_label text, model text); create table shop_item (id int primary key, mark int);
         create table notes (id int primary key, subject_type text, subject_id int, photo_id int, about int, content_type_id int, object_id text);
         insert into blog_posts select 3 * n, 3 * n from generate_series(1, 100) n;
         insert into photos select 7 * n, 7 * n from generate_series(1, 60) n;
         insert into shop_item select 5 * n, 5 * n from generate_series(1, 60) n;
         insert into django_content_type values (4, 'shop', 'item');
         insert into notes select n, case when n % 2 = 0 then 'BlogPost' else 'Photo' end, (1 + n % 57) * case when n % 2 = 0 then 3 else 7 end,
                7 * (1 + n % 11), 3 * (1 + n % 90), 4, 5 * (1 + n % 13) from generate_series(1, 400) n",
    );
    db.file("c.toml", "[[links]]\ntable = \"notes\"\ncolumns = [\"about\"]\nparent = \"blog_posts\"");
    let links = db.aspect("inspect --config c.toml");
    for link in [
        "notes.subject_id[BlogPost] -> blog_posts (undeclared",
        "notes.photo_id -> photos",
        "notes.object_id[4] -> shop_item",
        "(from the config)",
    ] {
        assert_has(&links, link);
    }
    db.aspect("scale --into big --factor 3 --config c.toml");
    // Each row's mark is the key of its model, so a link that was followed leads to the same marks.
    let marks = |schema: &str| {
        db.number(&format!(
            "set search_path = {schema}; select sum(coalesce(b.mark, p.mark) + q.mark + a.mark + i.mark) from notes n
             left join blog_posts b on (subject_type, subject_id) = ('BlogPost', b.id) left join photos p on (subject_type, subject_id) = ('Photo', p.id)
             join photos q on q.id = photo_id join blog_posts a on a.id = about join shop_item i on i.id::text = object_id"
        ))
    };
    assert_eq!(marks("big"), 3.0 * marks("public"));
    db.file("c.toml", "ignore = [\"notes.photo_id\"]");
    assert!(!db.aspect("inspect --config c.toml").contains("notes.photo_id"));
}

#[test]
fn rules_hold_even_from_random_links() {
    let db = Db::new(
        "create table posts (id int primary key, kind text not null, parent_id int references posts, best_id int references posts, made date not null);
         insert into posts select n, case when n % 4 = 1 then 'question' else 'answer' end, nullif(n - (n - 1) % 4, n), null, '2020-01-01'::date + n / 3
         from generate_series(1, 800) n;
         update posts set best_id = id + 1 + id % 3 where id % 8 = 1",
    );
    for scaler in ["auto", "rand"] {
        db.aspect(&format!("scale --into big --factor 1.7 --scaler {scaler} --replace"));
        let broken = "select count(*) from big.posts a left join big.posts q on q.id = a.parent_id left join big.posts b on b.id = a.best_id
                      where (a.kind = 'answer') <> (q.id is not null) or q.kind <> 'question' or q.made > a.made or b.parent_id is distinct from a.id and b.id is not null";
        assert_eq!(db.one(broken), "0", "{scaler}");
        assert!(db.number("select count(best_id) from big.posts") > 150.0);
    }
}

#[test]
fn a_counter_that_has_drifted_drifts_no_further() {
    let db = Db::site(200);
    db.run("update site.posts set comment_count = comment_count + 1 where id % 10 = 0");
    db.aspect("scale --schema site --into big --factor 2 --scaler rand");
    let wrong = "select avg((comment_count <> (select count(*) from big.comments where post_id = p.id))::int) from big.posts p";
    assert_eq!(db.number(wrong), 0.1);
}

#[test]
fn the_planner_sees_what_it_would_at_that_size() {
    let db = Db::site(400);
    // Replicas under kept keys can be in the order of their times or of their keys, but not of both.
    for (options, in_order) in [("", "'created_at'"), ("--renumber", "'created_at', 'id'")] {
        db.aspect(&format!("scale --schema site --into big --factor 4.5 --replace {options}"));
        let gaps = format!(
            "select tablename, attname from pg_stats s join pg_stats b using (tablename, attname)
             where s.schemaname = 'site' and b.schemaname = 'big' and (abs(s.null_frac - b.null_frac) > 0.02
                or attname in ({in_order}) and abs(s.correlation - b.correlation) > 0.02
                or s.n_distinct < -0.9 and abs(s.n_distinct - b.n_distinct) > 0.05 or attname in ('score', 'topic_id') and s.n_distinct <> b.n_distinct)"
        );
        assert_eq!(db.run(&gaps), [""; 0], "{options}");
    }
}
