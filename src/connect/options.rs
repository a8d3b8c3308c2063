//! Connection options from where psql takes them: the string, a service file, `PG*` variables and `.pgpass`.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use percent_encoding::percent_decode_str;

/// Each option with its variable.
const KNOWN: &[(&str, &str)] = &[
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("service", "PGSERVICE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslcrl", "PGSSLCRL"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
];

/// Options of libpq that neither choose the server nor make a connection safer.
const IGNORED: &[&str] = &[
    "client_encoding",
    "fallback_application_name",
    "keepalives",
    "keepalives_count",
    "keepalives_idle",
    "keepalives_interval",
    "load_balance_hosts",
    "sslcompression",
    "sslnegotiation",
    "sslsni",
    "tcp_user_timeout",
];

/// Options of libpq that make a connection safer in ways that Aspect cannot, each with its variable and the values that
/// ask for nothing more than Aspect does.
const UNSUPPORTED: &[(&str, &str, &[&str])] = &[
    ("gssencmode", "PGGSSENCMODE", &["disable", "prefer"]),
    ("require_auth", "PGREQUIREAUTH", &[]),
    ("requirepeer", "PGREQUIREPEER", &[]),
    ("sslcertmode", "PGSSLCERTMODE", &["allow"]),
    ("sslcrldir", "PGSSLCRLDIR", &[]),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION", &["TLSv1", "TLSv1.1", "TLSv1.2"]),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION", &["TLSv1.3"]),
    ("min_protocol_version", "PGMINPROTOCOLVERSION", &["3.0"]),
];

/// Holds the password, so it has no `Debug`; and no error quotes the text that it was read from.
#[derive(Clone, Default)]
pub struct Options(BTreeMap<String, String>);

/// A file in the home folder.
pub fn at_home(name: &str) -> PathBuf {
    std::env::home_dir().unwrap_or_default().join(name)
}

impl Options {
    pub fn resolve(text: &str) -> Result<Options> {
        let mut options = Options::parse(text)?;
        if let Some(service) =
            options.get("service").map(String::from).or_else(|| std::env::var("PGSERVICE").ok())
        {
            service_entries(&service)?.iter().try_for_each(|(key, value)| options.default_to(key, value))?;
        }
        let unsupported = UNSUPPORTED.iter().map(|&(key, variable, _)| (key, variable));
        for (key, variable) in KNOWN.iter().copied().chain(unsupported) {
            options.default_to(key, &std::env::var(variable).unwrap_or_default())?;
        }
        options.default_to("requiressl", &std::env::var("PGREQUIRESSL").unwrap_or_default())?;
        options.refuse_unsupported()?;
        let login = nix::unistd::User::from_uid(nix::unistd::geteuid()).ok().flatten();
        options.default_to("user", &login.map_or_else(|| "postgres".into(), |login| login.name))?;
        let user = options.0["user"].clone();
        options.default_to("dbname", &user)?;
        Ok(options)
    }

    pub fn parse(text: &str) -> Result<Options> {
        let text = text.trim();
        let pairs = match text.strip_prefix("postgresql://").or_else(|| text.strip_prefix("postgres://")) {
            Some(rest) => url(rest)?,
            None if text.contains("://") && !text.contains(' ') => bail!("a URL must begin with postgres://"),
            None if text.contains('=') => key_values(text)?,
            None => vec![("dbname".into(), text.into())],
        };
        let mut options = Options::default();
        pairs.iter().rev().try_for_each(|(key, value)| options.default_to(key, value))?;
        Ok(options)
    }

    fn refuse_unsupported(&self) -> Result<()> {
        for (key, variable, harmless) in UNSUPPORTED {
            let asks_more = |value: &str| !harmless.iter().any(|known| known.eq_ignore_ascii_case(value));
            ensure!(
                !self.get(key).is_some_and(asks_more),
                "Aspect cannot obey {key} ({variable}); unset it, and protect the connection with sslmode=verify-full"
            );
        }
        Ok(())
    }

    fn default_to(&mut self, key: &str, value: &str) -> Result<()> {
        // The older spelling of sslmode=require.
        if key == "requiressl" {
            return self.default_to("sslmode", if value.starts_with('1') { "require" } else { "" });
        }
        let is_libpq = IGNORED.contains(&key) || UNSUPPORTED.iter().any(|known| known.0 == key);
        ensure!(
            is_libpq || KNOWN.iter().any(|known| known.0 == key),
            "the connection has an option that Aspect does not know; it takes {}",
            KNOWN.iter().map(|known| known.0).join(", ")
        );
        if !value.is_empty() {
            self.0.entry(key.into()).or_insert_with(|| value.into());
        }
        Ok(())
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    /// The same server for another role, with none of this one's credentials.
    pub fn for_role(&self, role: &str) -> Options {
        let mut options = self.clone();
        if self.get("user") != Some(role) {
            options.0.retain(|key, _| !["password", "options"].contains(&key.as_str()));
            options.0.insert("user".into(), role.into());
        }
        options
    }

    pub fn password(&self, host: &str, port: u16) -> Option<String> {
        if let Some(password) = self.get("password") {
            return Some(password.into());
        }
        let path = self.get("passfile").map_or_else(|| at_home(".pgpass"), PathBuf::from);
        if path.metadata().ok()?.permissions().mode() & 0o077 != 0 {
            tracing::warn!("{} is ignored, since others can read it; run chmod 600 on it", path.display());
            return None;
        }
        let port = port.to_string();
        let wanted = [host, &port, self.get("dbname")?, self.get("user")?];
        crate::files::read(&path).ok()?.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
            let fields = password_fields(line);
            let is_socket = host.starts_with('/') && fields[0] == "localhost";
            let fits = |at: usize| fields[at] == "*" || fields[at] == wanted[at] || at == 0 && is_socket;
            (fields.len() > 4 && (0..4).all(fits)).then(|| fields[4].clone())
        })
    }
}

type Pairs = Vec<(String, String)>;

fn url(rest: &str) -> Result<Pairs> {
    let decode = |part: &str| -> Result<String> {
        Ok(percent_decode_str(part).decode_utf8().ok().context("the URL has a bad percent escape")?.into())
    };
    let mut pairs = Pairs::new();
    let authority = rest.find('/').unwrap_or(rest.len());
    let (login, rest) = rest[..authority].rfind('@').map_or(("", rest), |at| (&rest[..at], &rest[at + 1..]));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (servers, database) = rest.split_once('/').unwrap_or((rest, ""));
    let servers =
        servers.split(',').map(|server| match server.strip_prefix('[').and_then(|s| s.split_once(']')) {
            Some((address, port)) => (address, port.trim_start_matches(':')),
            None => server.split_once(':').unwrap_or((server, "")),
        });
    let (hosts, ports): (Vec<_>, Vec<_>) = servers.unzip();
    ensure!(
        !database.contains('@') && ports.iter().all(|port| port.is_empty() || port.parse::<u16>().is_ok()),
        "the URL's host or port is not valid; if the password has one of / ? @ #, write it with percent escapes"
    );
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let parts =
        [("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", database)];
    let query = query
        .split('&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    for (key, value) in parts.into_iter().chain(query) {
        let (key, value) =
            if (key, value) == ("ssl", "true") { ("sslmode", "require") } else { (key, value) };
        pairs.push((decode(key)?, decode(value)?));
    }
    Ok(pairs)
}

fn key_values(mut text: &str) -> Result<Pairs> {
    const REMEDY: &str = "write key=value pairs, with single quotes around a value that has spaces";
    let mut pairs = Pairs::new();
    while !text.is_empty() {
        let (key, rest) =
            text.split_once('=').with_context(|| format!("the connection string lacks a `=`; {REMEDY}"))?;
        let rest = rest.trim_start();
        let quoted = rest.starts_with('\'');
        let (mut value, mut letters) = (String::new(), rest[usize::from(quoted)..].chars());
        loop {
            match letters.next() {
                Some('\\') => value.extend(letters.next()),
                Some('\'') if quoted => break,
                Some(letter) if quoted || !letter.is_whitespace() => value.push(letter),
                None if quoted => bail!("the connection string has an open quote; {REMEDY}"),
                _ => break,
            }
        }
        pairs.push((key.trim().into(), value));
        text = letters.as_str().trim_start();
    }
    Ok(pairs)
}

fn service_entries(service: &str) -> Result<Pairs> {
    let own = std::env::var_os("PGSERVICEFILE").map_or_else(|| at_home(".pg_service.conf"), PathBuf::from);
    let shared =
        std::env::var_os("PGSYSCONFDIR").map_or_else(|| "/etc/postgresql-common".into(), PathBuf::from);
    for path in [own.clone(), shared.join("pg_service.conf")].into_iter().filter(|path| path.exists()) {
        let (text, heading) = (crate::files::read(&path)?, format!("[{service}]"));
        let mut lines = text.lines().map(str::trim).filter(|line| !line.starts_with('#'));
        if lines.any(|line| line == heading) {
            let entries =
                lines.take_while(|line| !line.starts_with('[')).filter_map(|line| line.split_once('='));
            return Ok(entries.map(|(key, value)| (key.trim().into(), value.trim().into())).collect());
        }
    }
    bail!("there is no service `{service}`; add a [{service}] section to {}", own.display())
}

fn password_fields(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut letters) = (Vec::new(), String::new(), line.chars());
    while let Some(letter) = letters.next() {
        match letter {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.extend(letters.next()),
            _ => field.push(letter),
        }
    }
    fields.push(field);
    fields
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_mean_what_they_mean_to_psql() {
        let check = |text, expected: &str| {
            let options = Options::parse(text).unwrap();
            assert_eq!(options.0.iter().map(|(key, value)| format!("{key}={value}")).join(" "), expected);
        };
        check("shop", "dbname=shop");
        check(
            "postgres://a:p%40%2F@h:1/d?sslmode=allow",
            "dbname=d host=h password=p@/ port=1 sslmode=allow user=a",
        );
        check("postgresql://[::1]:2,b/d", "dbname=d host=::1,b port=2,");
        check("postgres:///d?host=%2Ftmp&port=7", "dbname=d host=/tmp port=7");
        check(r"host = h password='it\'s a b' user=x\ y", "host=h password=it's a b user=x y");
    }

    #[test]
    fn errors_do_not_quote_the_password() {
        for text in
            ["postgres://a:top/secret@h/d", "password=top secret=1", "password='secret", "mysql://a:secret@h"]
        {
            let error = Options::parse(text).err().expect("it is not valid");
            assert!(!format!("{error:#}").contains("secret"), "{error:#}");
        }
    }
}
