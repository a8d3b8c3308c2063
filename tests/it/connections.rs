//! Connections as psql makes them, against a server with TLS.

use std::os::unix::fs::PermissionsExt;

use crate::server::Server;
use crate::support::{Db, aspect, assert_has, command, succeeded, text};

#[test]
fn every_way_of_connecting_works_and_wrong_certificates_do_not() {
    let server = Server::start("fsync = off").unwrap();
    let db = Db::on(&server, "create table t (id int primary key); insert into t values (1)");
    let openssl = |arguments: &str| {
        succeeded(
            command("openssl")
                .args(arguments.split_whitespace())
                .current_dir(db.folder.path())
                .output()
                .unwrap(),
        )
    };
    let key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes";
    db.file("names", "subjectAltName = DNS:localhost");
    for name in ["root", "stranger", "localhost"] {
        openssl(&format!("req -x509 {key} -keyout {name}.key -out {name}.crt -subj /CN={name}"));
    }
    for (name, subject, extensions) in
        [("server", "other", "-extfile names"), ("old", "localhost", ""), ("client", "holder", "")]
    {
        openssl(&format!("req {key} -keyout {name}.key -out {name}.csr -subj /CN={subject}"));
        openssl(&format!(
            "x509 -req -in {name}.csr -CA root.crt -CAkey root.key -CAcreateserial -out {name}.crt {extensions}"
        ));
    }
    db.run("create role odd superuser login password 'p@:/ ''w\\d#%'; create role holder superuser login; create role plain superuser login password 'x'");
    let rules = "hostssl all holder all cert\nhostnossl all plain all scram-sha-256\nhostssl all odd all scram-sha-256\nlocal all all scram-sha-256";
    server.write("data/pg_hba.conf", rules).unwrap();
    server.write("data/root.crt", &db.read("root.crt")).unwrap();
    server.write("data/postgresql.conf", "ssl = on\nssl_ca_file = 'root.crt'").unwrap();
    let serve = |name: &str| {
        ["crt", "key"].iter().for_each(|kind| {
            server.write(&format!("data/server.{kind}"), &db.read(&format!("{name}.{kind}"))).unwrap()
        });
        server.control("restart").unwrap();
    };
    serve("server");

    // Scaling uses both drivers.
    let (port, name) = (server.port.to_string(), db.name());
    let attempt = |connection: &str, variables: &[(&str, &str)]| {
        let mut scale = aspect();
        scale
            .args(["scale", "--into", &crate::support::unique("c"), "--no-report"])
            .args((!connection.is_empty()).then(|| format!("--db={connection}")));
        let output = scale.envs(variables.iter().copied()).current_dir(db.folder.path()).output().unwrap();
        if output.status.success() { "connected".into() } else { text(&output.stderr) }
    };
    let check = |options: &str, expected: &str| {
        assert_has(
            &attempt(
                &format!(
                    "host=localhost port={port} dbname={name} user=odd password='p@:/ \\'w\\\\d#%' {options}"
                ),
                &[],
            ),
            expected,
        );
    };
    for mode in [
        "allow",
        "prefer",
        "require",
        "require channel_binding=require",
        "verify-ca sslrootcert=root.crt host=127.0.0.1",
        "verify-full sslrootcert=root.crt",
    ] {
        check(&format!("sslmode={mode}"), "connected");
    }
    check("sslmode=disable", "no pg_hba.conf entry");
    check("user=plain password=x", "connected");
    check("sslmode=verify-full", "needs the root certificate");
    check("sslmode=verify-full sslrootcert=root.crt host=127.0.0.1", "not valid for name");
    check("sslmode=verify-ca sslrootcert=stranger.crt", "UnknownIssuer");
    check("sslmode=require sslrootcert=stranger.crt", "UnknownIssuer");
    check("user=holder sslcert=client.crt sslkey=client.key", "connected");
    check("user=holder sslmode=require", "client certificate");
    check(&format!("host={}", server.folder.display()), "connected");
    check(&format!("host={0}/none,{0}", server.folder.display()), "connected");

    assert_eq!(
        attempt(
            &format!("postgresql://odd:p%40%3A%2F%20'w%5Cd%23%25@localhost:{port}/{name}?sslmode=require"),
            &[]
        ),
        "connected"
    );
    let passwords =
        db.file("pgpass", format!("# mine\nelsewhere:*:*:odd:no\nlocalhost:{port}:*:odd:p@\\:/ 'w\\\\d#%\n"));
    std::fs::set_permissions(passwords, PermissionsExt::from_mode(0o600)).unwrap();
    assert_eq!(
        attempt(
            "",
            &[
                ("PGHOST", "localhost"),
                ("PGPORT", &port),
                ("PGUSER", "odd"),
                ("PGDATABASE", name),
                ("PGPASSFILE", "pgpass")
            ]
        ),
        "connected"
    );
    db.file(
        "services",
        format!(
            "[other]\nport=1\n[mine]\nhost=localhost\nport={port}\nuser=odd\ndbname={name}\npassfile=pgpass\n"
        ),
    );
    assert_eq!(
        attempt("service=mine", &[("PGSERVICEFILE", "services"), ("PGUSER", "overruled")]),
        "connected"
    );

    // What PostgreSQL's manual teaches: a common name alone, signed by a root or by itself.
    serve("old");
    check("sslmode=verify-full sslrootcert=root.crt", "connected");
    check("sslmode=verify-full sslrootcert=stranger.crt", "UnknownIssuer");
    serve("localhost");
    check("sslmode=verify-full sslrootcert=localhost.crt", "connected");
    check("sslmode=verify-full sslrootcert=localhost.crt host=127.0.0.1", "NotValidForName");
}

#[test]
fn a_host_that_never_answers_is_given_up_for_the_next() {
    let db = Db::new("create table t (id int primary key)");
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = db.url.replace('@', &format!("@{},", silent.local_addr().unwrap()));
    db.aspect(&format!("inspect --db {url}?connect_timeout=4"));
}

#[test]
fn libpq_variables_that_protect_a_connection_are_obeyed_or_refused() {
    let db = Db::new("create table t (id int primary key)");
    let inspect = |variable: &str, value: &str| db.command("inspect").env(variable, value).output().unwrap();
    assert_has(&text(&inspect("PGREQUIRESSL", "1").stderr), "does not support TLS");
    assert_has(&text(&inspect("PGREQUIREAUTH", "scram-sha-256").stderr), "cannot obey require_auth");
    assert_has(&text(&inspect("PGGSSENCMODE", "require").stderr), "cannot obey gssencmode");
    succeeded(inspect("PGGSSENCMODE", "disable"));
}

#[test]
fn both_drivers_get_the_options_of_a_url() {
    let db = Db::new("create table t (id int primary key); insert into t values (1)");
    let (owner, _) = db.role("owner");
    let (member, as_member) = db.role("member");
    db.run(&format!(
        "alter role {member} noinherit; grant {owner} to {member}; grant select on t to {owner};
         grant create on database {} to {owner}",
        db.name()
    ));
    db.aspect(&format!("scale --into big --factor 2 --db {}?options=-c%20role%3D{owner}", as_member.url));
    assert_eq!(db.one("select owner, (select count(*) from big.t) from aspect.run"), format!("{owner}|2"));
}

#[test]
fn a_roles_statement_timeout_does_not_apply() {
    let db = Db::new("create table t (id int primary key, read_under text); insert into t values (1)");
    db.run(&format!("alter database {} set statement_timeout = '10min'", db.name()));
    db.file("c.toml", "[columns.\"t.read_under\"]\nmask_sql = \"current_setting('statement_timeout')\"");
    db.run(
        "create function note() returns event_trigger language plpgsql as
                $$ begin assert current_setting('statement_timeout') = '0'; end $$;
            create event trigger note on ddl_command_end execute function note()",
    );
    db.aspect("scale --into big --config c.toml");
    assert_eq!(db.one("select read_under from big.t"), "0");
}

#[test]
fn a_clone_of_the_server_is_another_database() {
    let original = Server::start("fsync = off").unwrap();
    let db = Db::on(&original, "create schema app; create table app.t as select 1 as id");
    let clone = Server::start("fsync = off").unwrap();
    // The clone keeps its own port, and takes all else from a backup of the original.
    let own_settings = std::fs::read_to_string(clone.folder.join("data/postgresql.auto.conf")).unwrap();
    clone.control("stop").unwrap();
    std::fs::remove_dir_all(clone.folder.join("data")).unwrap();
    db.run("checkpoint");
    original.control("stop").unwrap();
    succeeded(
        command("cp").arg("-pR").arg(original.folder.join("data")).arg(&clone.folder).output().unwrap(),
    );
    clone.write("data/postgresql.auto.conf", &own_settings).unwrap();
    original.control("start").unwrap();
    clone.control("start").unwrap();

    let cloned = Db::at(&db.url.replace(&format!(":{}/", original.port), &format!(":{}/", clone.port)));
    cloned.run("drop schema app cascade");
    db.aspect(&format!("scale --schema app --to-db {} --factor 2", cloned.url));
    assert_eq!(cloned.one("select count(*) from app.t"), "2");
}
