//! A private PostgreSQL server from the installed binaries. The tests include this file, so it uses nothing of the crate.

use std::io::Write;
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::{User, geteuid};

/// Stops the server and removes its folder once its input closes, which it does even if this process is killed.
const WATCHDOG: &str = r#"trap '' INT TERM HUP; read -r word; [ "$word" = keep ] && exit
"$0" -D "$1/data" -m immediate stop; rm -rf "$1""#;

pub struct Server {
    pub folder: PathBuf,
    pub port: u16,
    password: String,
    programs: PathBuf,
    /// PostgreSQL refuses to run as root.
    account: Option<User>,
    watchdog: Option<Child>,
}

/// The folder of `initdb`: `ASPECT_PG_BIN`, the `PATH`, or the newest in the usual places.
pub fn programs() -> Result<PathBuf> {
    let mut folders: Vec<PathBuf> =
        std::env::var_os("ASPECT_PG_BIN").map(PathBuf::from).into_iter().collect();
    if folders.is_empty() {
        folders.extend(std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()));
        for version in (14..40).rev() {
            let homes = [
                "/usr/lib/postgresql/",
                "/usr/pgsql-",
                "/opt/homebrew/opt/postgresql@",
                "/usr/local/opt/postgresql@",
            ];
            folders.extend(homes.map(|home| PathBuf::from(format!("{home}{version}/bin"))));
        }
    }
    // A folder on the `PATH` may have links to only some of the programs.
    let mut homes = folders
        .iter()
        .filter_map(|folder| Some(folder.join("initdb").canonicalize().ok()?.parent()?.to_owned()));
    homes.find(|home| home.join("pg_ctl").is_file()).context(
        "PostgreSQL's server programs are missing; install them (`apt install postgresql`, `dnf install \
         postgresql-server` or `brew install postgresql@18`), or set ASPECT_PG_BIN to the folder that holds initdb",
    )
}

impl Server {
    /// Starts a server on a free loopback port, with further lines of postgresql.conf.
    pub fn start(settings: &str) -> Result<Server> {
        let programs = programs()?;
        let account = geteuid().is_root().then(|| {
            let found =
                ["postgres", "nobody"].into_iter().find_map(|name| User::from_name(name).ok().flatten());
            found.context(
                "PostgreSQL does not run as root, and there is no account `postgres` or `nobody`; add one",
            )
        });
        let account = account.transpose()?;
        // Another account may not be able to enter root's own temporary folder.
        let base = if account.is_some() { "/tmp".into() } else { std::env::temp_dir() };
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let folder = tempfile::Builder::new().prefix("aspect-").permissions(private).tempdir_in(base)?.keep();
        let mut secret = [0; 12];
        std::io::Read::read_exact(&mut std::fs::File::open("/dev/urandom")?, &mut secret)?;
        let password = secret.iter().fold(String::new(), |text, byte| text + &format!("{byte:02x}"));
        let mut server = Server { folder, port: 0, password, programs, account, watchdog: None };
        server.give(&server.folder)?;
        let mut watchdog = server.command("/bin/sh");
        watchdog.args(["-c", WATCHDOG]).arg(server.programs.join("pg_ctl")).arg(&server.folder);
        server.watchdog =
            Some(watchdog.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?);

        server.write("password", &server.password)?;
        let options =
            ["-D", "data", "-U", "postgres", "-A", "scram-sha-256", "--pwfile=password", "-E", "UTF8"];
        server.run("initdb", &[&options[..], &["--locale=C", "--no-sync"]].concat())?;
        let folder = server.folder.display().to_string().replace('\'', "''");
        let mut failure = Ok(());
        for _ in 0..5 {
            // Another process may take the port between this look and the start.
            server.port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
            let own = format!(
                "listen_addresses = '127.0.0.1'\nport = {}\nunix_socket_directories = '{folder}'",
                server.port
            );
            server.write("data/postgresql.auto.conf", &format!("{own}\n{settings}\n"))?;
            failure = server.control("start");
            if failure.is_ok() {
                break;
            }
        }
        failure.map(|()| server)
    }

    pub fn url(&self, database: &str) -> String {
        format!("postgres://postgres:{}@127.0.0.1:{}/{database}", self.password, self.port)
    }

    /// A client program such as `pg_dump`, set to log in to the database `postgres`.
    pub fn client(&self, program: &str) -> Command {
        let mut command = self.command(self.programs.join(program));
        command.env("PGHOST", "127.0.0.1").env("PGPORT", self.port.to_string());
        command.env("PGUSER", "postgres").env("PGPASSWORD", &self.password).env("PGDATABASE", "postgres");
        command
    }

    /// Runs `pg_ctl start` or `restart`, without a clean shutdown.
    pub fn control(&self, action: &str) -> Result<()> {
        self.run("pg_ctl", &["-D", "data", "-l", "log", "-w", "-m", "immediate", action])
    }

    /// Writes a file that only the server can read.
    pub fn write(&self, name: &str, text: &str) -> Result<()> {
        let path = self.folder.join(name);
        std::fs::write(&path, text)?;
        std::fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
        self.give(&path)
    }

    /// Leaves the server running, and returns the command that stops it.
    pub fn keep(mut self) -> Result<String> {
        if let Some(input) = self.watchdog.as_mut().and_then(|watchdog| watchdog.stdin.as_mut()) {
            input.write_all(b"keep\n")?;
        }
        let folder = self.folder.display();
        Ok(format!("kill -INT $(head -1 {folder}/data/postmaster.pid) && sleep 2 && rm -r {folder}"))
    }

    fn give(&self, path: &Path) -> Result<()> {
        self.account
            .iter()
            .try_for_each(|account| Ok(nix::unistd::chown(path, Some(account.uid), Some(account.gid))?))
    }

    fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.folder).stdin(Stdio::null()).process_group(0);
        std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("PG")).for_each(
            |(name, _)| {
                command.env_remove(name);
            },
        );
        if let Some(account) = &self.account {
            command.uid(account.uid.as_raw()).gid(account.gid.as_raw());
        }
        command
    }

    fn run(&self, program: &str, arguments: &[&str]) -> Result<()> {
        let path = self.programs.join(program);
        let Ok(done) = self.command(&path).args(arguments).output() else {
            bail!("cannot run {}; set ASPECT_PG_BIN to a folder that every account can read", path.display());
        };
        let log = std::fs::read_to_string(self.folder.join("log")).unwrap_or_default();
        let said = String::from_utf8_lossy(&done.stderr);
        ensure!(
            done.status.success(),
            "{program} failed: {} {}",
            said.trim(),
            log.lines().last().unwrap_or("")
        );
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.watchdog.iter_mut().for_each(|watchdog| _ = watchdog.wait());
    }
}
