//! Sources and targets behind a real PgBouncer.

use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Stdio;

use crate::support::{Db, Process, Session, command, wait_for};

/// PgBouncer in front of a database, and that database as seen through it. None if PgBouncer is not installed.
fn pooled(db: &Db, settings: &str) -> Option<(Process, Db)> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain([PathBuf::from("/usr/sbin")]);
    let Some(program) = folders.map(|folder| folder.join("pgbouncer")).find(|path| path.is_file()) else {
        crate::support::skip("pgbouncer");
        return None;
    };
    let direct: tokio_postgres::Config = db.url.parse().unwrap();
    let password = String::from_utf8_lossy(direct.get_password().unwrap());
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let config = format!(
        "[databases]\n* = host=127.0.0.1 port={} user=postgres password={password}\n\
         [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n{settings}\n",
        direct.get_ports()[0]
    );
    let mut start = command(program);
    // PgBouncer refuses to run as root.
    if nix::unistd::geteuid().is_root() {
        std::fs::set_permissions(db.folder.path(), PermissionsExt::from_mode(0o755)).unwrap();
        start.args(["--user", "nobody"]);
    }
    let process = Process(start.arg(db.file("pgbouncer.ini", config)).stderr(Stdio::null()).spawn().unwrap());
    let url = format!("postgres://postgres@127.0.0.1:{port}/{}", db.name());
    wait_for("PgBouncer", || Session::open(&url).is_ok());
    Some((process, Db { url, folder: db.folder.clone() }))
}

/// All that one client of a pool could leave behind for the next.
const SESSION_STATE: &str = "
    select name || ' = ' || setting from pg_settings where source = 'session' and name <> 'application_name'
    union all select name from pg_prepared_statements
    union all select locktype from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()";

#[test]
fn reading_through_a_transaction_pooler_leaves_nothing_for_its_other_clients() {
    let db = Db::site(30);
    let Some((_pooler, pooled)) = pooled(&db, "pool_mode = transaction\ndefault_pool_size = 2") else {
        return;
    };
    db.file("q.sql", "select count(*), set_config('work_mem', '77MB', false) from users");
    let clean = pooled.run(SESSION_STATE);
    for arguments in [
        "inspect --schema site".to_owned(),
        "profile --schema site --jobs 6".to_owned(),
        format!("scale --schema site --to-db {} --into big --factor 2 --jobs 4", db.url),
        "compare --schema site --with big --jobs 4 --max-error 0.001".to_owned(),
    ] {
        pooled.aspect(&arguments);
        // Two open transactions reach both connections of the pool.
        let others = [Session::open(&pooled.url).unwrap(), Session::open(&pooled.url).unwrap()];
        for other in &others {
            assert_eq!(other.query(&format!("begin; {SESSION_STATE}")).unwrap(), clean, "{arguments}");
        }
    }
    assert_eq!(db.one("select count(*) from big.users"), "60");
}

#[test]
fn writing_through_a_transaction_pooler_is_refused_before_anything_is_set() {
    for order in ["server_round_robin = 0", "server_round_robin = 1\nmin_pool_size = 3"] {
        let db = Db::new("create table t (id int primary key); insert into t values (1)");
        let Some((_pooler, pooled)) = pooled(&db, &format!("pool_mode = transaction\n{order}")) else {
            return;
        };
        db.file("c.toml", "");
        let clean = pooled.run(SESSION_STATE);
        for arguments in ["scale --into big", "tweak --config c.toml", "resume", "serve"] {
            pooled.refuses(arguments, 1, "pooler in transaction mode");
            assert_eq!(pooled.run(SESSION_STATE), clean, "{arguments}");
        }
    }
}

#[test]
fn a_session_pooler_works_as_a_direct_connection_does() {
    let db = Db::site(30);
    let Some((_pooler, pooled)) = pooled(&db, "pool_mode = session") else { return };
    pooled.aspect("scale --schema site --into big --factor 2");
    assert_eq!(db.one("select count(*) from big.users"), "60");
}
