//! Runs that are killed, interrupted or cut off, and resumed.
//!
//! A trigger on `aspect.run` holds a run in the transaction that would commit a chosen step, and an event trigger holds
//! it at a chosen statement of the load. So every stop is at a known place, whatever the machine's speed.

use std::process::Stdio;

use nix::sys::signal::{Signal, kill};

use crate::server::Server;
use crate::support::{Db, Process, Session, assert_has, site, succeeded, text, wait_for};

const SCALE: &str = "scale --schema site --factor 1.4 --config c.toml --replace --into";
/// A mask that changes nothing, and lets a run be held while it reads.
const CONFIG: &str = "[columns.\"users.karma\"]\nmask_sql = \"karma + public.wait_at('reading')\"";

const GATE: &str = "
    create table public.gate (place text);
    create function public.wait_at(here text) returns int language sql as
        'select 0 * count(pg_advisory_xact_lock_shared(7)::text)::int from public.gate where here like place';";

const TRIGGERS: &str = "
    create function public.at_step() returns trigger language plpgsql as
        $$ begin perform public.wait_at(new.step || ' ' || coalesce(new.schedule ->> 'batches', '')); return new; end $$;
    create trigger at_step after update of step on aspect.run for each row execute function public.at_step();
    create function public.at_statement() returns event_trigger language plpgsql as $$ begin perform public.wait_at(current_query()); end $$;
    create event trigger at_statement on ddl_command_end execute function public.at_statement();";

const PLACES: [&str; 9] = [
    "reading",
    "staged %",
    "scaled 0",
    "scaled 1",
    "% 2",
    "CREATE%INDEX%",
    "%validate constraint%",
    "published %",
    "finished %",
];

/// Returns the digest that an unbroken run gives.
fn prepare(db: &Db) -> String {
    db.file("c.toml", CONFIG);
    db.run(GATE);
    db.aspect(&format!("{SCALE} whole"));
    db.run(TRIGGERS);
    db.digest("whole")
}

/// Starts a command and waits until it stands at `place`. Dropping the session lets it go on.
fn held_at(db: &Db, arguments: &str, place: &str) -> (Process, Session) {
    db.run(&format!("delete from public.gate; insert into public.gate values ('{place}')"));
    let holder = Session::open(&db.url).unwrap();
    holder.query("select pg_advisory_lock(7)").unwrap();
    let mut process =
        Process(db.command(arguments).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap());
    wait_for(place, || {
        assert!(process.0.try_wait().unwrap().is_none(), "the run never came to {place}");
        waiting(db) > 0.0
    });
    (process, holder)
}

fn waiting(db: &Db) -> f64 {
    db.number("select count(*) from pg_stat_activity where datname = current_database() and wait_event = 'advisory'")
}

fn said(mut process: Process) -> String {
    let mut said = Vec::new();
    std::io::Read::read_to_end(process.0.stderr.as_mut().unwrap(), &mut said).unwrap();
    assert_eq!(process.0.wait().unwrap().code(), Some(1));
    text(&said)
}

/// Breaks a run at every place, and resumes it.
fn survives(db: &Db, break_it: impl Fn(Process)) {
    let (whole, source) = (prepare(db), db.digest("site"));
    for place in PLACES {
        db.run("delete from public.gate");
        db.aspect("scale --schema site --into big --replace --no-report");
        let (process, holder) = held_at(db, &format!("{SCALE} big"), place);
        break_it(process);
        wait_for("the run's statements to end", || waiting(db) == 0.0);
        drop(holder);
        // Until the swap commits, the earlier copy is whole; afterwards the new one is.
        assert_eq!(&db.digest("big"), if place == "finished %" { &whole } else { &source }, "{place}");
        assert!(!db.aspect("resume").contains("mended"), "{place}");
        assert_eq!(db.digest("big"), whole, "{place}");
        assert_eq!(db.one("select count(*) from pg_namespace where nspname like 'aspect\\_%'"), "0");
    }
    assert_eq!(db.digest("site"), source);
}

#[test]
fn a_killed_process_resumes_to_the_same_rows_from_every_step() {
    survives(&Db::site(60), drop);
}

#[test]
fn a_crashed_server_resumes_to_the_same_rows_from_every_step() {
    let server = Server::start("fsync = off").unwrap();
    survives(&Db::on(&server, &site(60)), |process| {
        server.control("restart").unwrap();
        assert_has(&said(process), "aspect resume");
    });
}

#[test]
fn a_copy_of_the_future_resumes_to_the_same_rows() {
    let db = Db::site(60);
    db.run(GATE);
    let scale = "scale --schema site --until +1y --factor 3 --tools fanout --replace --into";
    db.aspect(&format!("{scale} whole"));
    db.run(TRIGGERS);
    for place in ["scaled 0", "% 1", "CREATE%INDEX%"] {
        let (process, holder) = held_at(&db, &format!("{scale} big"), place);
        drop(process);
        wait_for("the run's statements to end", || waiting(&db) == 0.0);
        drop(holder);
        db.aspect("resume");
        assert_eq!(db.digest("big"), db.digest("whole"), "{place}");
    }
}

#[test]
fn a_run_of_an_older_release_starts_again_from_its_request() {
    let db = Db::site(60);
    db.run(GATE);
    let scale = "scale --schema site --factor 1.4 --replace --into";
    db.aspect(&format!("{scale} whole"));
    db.run(TRIGGERS);
    for place in ["scaled 1", "finished %"] {
        let (process, holder) = held_at(&db, &format!("{scale} big"), place);
        drop(process);
        wait_for("the run's statements to end", || waiting(&db) == 0.0);
        drop(holder);
        db.run("update aspect.run set plan = (plan::jsonb - 'format' - 'strategies')::json where step <> 'finished'");
        db.aspect("resume");
        assert_eq!(db.digest("big"), db.digest("whole"), "{place}");
    }
}

#[test]
fn a_run_that_has_to_mask_again_needs_its_secret() {
    let db = Db::site(60);
    prepare(&db);
    db.run(
        "create or replace function public.wait_at(here text) returns int language sql as
             'select 0 * (1 / (1 - count(*)))::int from public.gate where here = place';
         insert into public.gate values ('staged ')",
    );
    let with_secret =
        |arguments: &str| db.command(arguments).env("ASPECT_MASK_SECRET", "swordfish").output().unwrap();
    assert_has(&text(&with_secret(&format!("{SCALE} big")).stderr), "division by zero");
    db.run("delete from public.gate");
    db.refuses("resume", 1, "ASPECT_MASK_SECRET");
    succeeded(with_secret("resume"));
    assert_eq!(db.digest("big"), db.digest("whole"));
}

#[test]
fn a_full_disk_leaves_a_run_that_resumes() {
    let db = Db::site(60);
    let whole = prepare(&db);
    db.run("create or replace function public.at_statement() returns event_trigger language plpgsql as
            $$ begin if current_query() like 'CREATE%INDEX%' then raise disk_full using message = 'No space left on device'; end if; end $$");
    let said = text(&db.command(&format!("{SCALE} big")).output().unwrap().stderr);
    assert!(said.contains("No space left") && said.contains("aspect resume"), "{said}");
    db.run("drop event trigger at_statement");
    db.aspect("resume");
    assert_eq!(db.digest("big"), whole);
}

#[test]
fn ctrl_c_cancels_and_drop_clears_and_targets_exclude_each_other() {
    let db = Db::site(60);
    prepare(&db);
    let (process, _holder) = held_at(&db, &format!("{SCALE} big"), "CREATE%INDEX%aspect_build_2%");
    assert_has(
        &text(&db.command(&format!("{SCALE} big")).output().unwrap().stderr),
        "another run is writing to `big`",
    );
    db.aspect(&format!("{SCALE} other"));
    let (_, stranger) = db.role("stranger");
    assert_has(&stranger.attempt("table aspect_work_2.staged").unwrap_err(), "permission denied");
    stranger.refuses("resume 2", 1, "this role has no run 2");

    kill(nix::unistd::Pid::from_raw(process.0.id() as i32), Signal::SIGINT).unwrap();
    assert_has(&said(process), "aspect resume 2");
    wait_for("the statement to be cancelled", || waiting(&db) == 0.0);
    assert_eq!(db.json("jobs")["unfinished_runs"][0]["id"], 2);
    db.aspect("drop 2");
    assert_eq!(
        db.one("select count(*) from pg_namespace where nspname like 'aspect\\_%' or nspname = 'big'"),
        "0"
    );
    db.refuses("resume", 1, "no unfinished run");
}

#[test]
fn after_every_batch_the_side_table_equals_a_recount_of_the_working_tables() {
    let db = Db::site(100);
    db.aspect("scale --schema site --into first --no-report");
    db.run(include_str!("recount.sql"));
    let batches = db.json("scale --schema site --into big --factor 1.5 --scaler rand")["turns"]
        .as_array()
        .unwrap()
        .last()
        .unwrap()["iteration"]
        .clone();
    assert!(batches.as_u64() > Some(2));
    assert_eq!(
        db.run("select count(*) - 1, sum(differing), min(cells) > 40 from public.recounts"),
        [format!("{batches}|0|t")]
    );
}

#[test]
fn a_view_shows_the_targets_of_a_run_and_resuming_mends_its_side_table_aloud() {
    let db = Db::site(60);
    let whole = prepare(&db);
    let posts = "select round(sum(cell::int * target)), sum(cell::int * current) from aspect.features
                 where copy = '{big}' and step <> 'finished' and feature = 'fanout' and instance = 'posts.author_id'";
    let cells = |run: &str| {
        db.run(&format!("select feature, instance, cell, target, current from aspect.features where run = {run} order by 1, 2, 3"))
    };
    for place in ["scaled 1", "CREATE%INDEX%"] {
        let (process, holder) = held_at(&db, &format!("{SCALE} big"), place);
        assert_eq!(db.one(posts), db.one("select count(*), count(*) from whole.posts"));
        drop(process);
        wait_for("the run's statements to end", || waiting(&db) == 0.0);
        drop(holder);
        db.run("update aspect.statistic set current = 999999 where run > 1");
        let report = db.json("resume");
        assert_has(&report["notes"].to_string(), "differed from a recount");
        assert_eq!(cells(&report["run"].to_string()), cells("1"));
        assert_eq!(db.digest("big"), whole);
    }
    assert!(db.role("stranger").1.run("table aspect.features").is_empty());
}
