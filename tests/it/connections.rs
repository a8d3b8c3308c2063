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
