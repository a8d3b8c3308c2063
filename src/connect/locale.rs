//! A new database that treats text as another does.

use anyhow::Result;
use itertools::Itertools;
use tokio_postgres::Client;

use crate::sql::{ident, literal};

/// The columns on providers differ between versions.
const LOCALE: &str = "select pg_encoding_to_char(encoding)::text, datcollate::text, datctype::text, fields ->> 'datlocprovider',
                             coalesce(fields ->> 'datlocale', fields ->> 'daticulocale'), fields ->> 'daticurules'
                      from pg_database d, to_jsonb(d) fields where datname = current_database()";

/// Makes a database that sorts text and tells letters as the source does. Where the server lacks that locale, it takes
/// the nearest, and returns a sentence that says so.
pub async fn create_like(source: &Client, admin: &Client, name: &str) -> Result<Option<String>> {
    let row = source.query_one(LOCALE, &[]).await?;
    let [encoding, collate, ctype]: [&str; 3] = [0, 1, 2].map(|at| row.get(at));
    let [provider, locale, rules]: [Option<&str>; 3] = [3, 4, 5].map(|at| row.get(at));
    let icu = |locale: &str| format!("locale_provider icu icu_locale {}", literal(locale));
    let provider = match (provider, locale, rules) {
        (Some("i"), Some(locale), Some(rules)) => {
            Some(format!("{} icu_rules {}", icu(locale), literal(rules)))
        }
        (Some("i"), Some(locale), None) => Some(icu(locale)),
        (Some("b"), Some(locale), _) => {
            Some(format!("locale_provider builtin builtin_locale {}", literal(locale)))
        }
        _ => None,
    };
    let libc =
        |collate: &str, ctype: &str| format!("lc_collate {} lc_ctype {}", literal(collate), literal(ctype));
    let own = format!("{} {}", provider.as_deref().unwrap_or_default(), libc(collate, ctype));

    // ICU knows every language, whichever locales the system has. `C.UTF-8` at least knows all letters.
    let language = collate.split('.').next().filter(|language| language.contains('_'));
    let providers = provider.or(language.map(icu)).into_iter().chain([String::new()]);
    let nearest = providers.cartesian_product([libc("C.UTF-8", "C.UTF-8"), libc("C", "C")]);
    let create = format!("create database {} template template0 encoding {}", ident(name), literal(encoding));
    let mut outcome = admin.batch_execute(&format!("{create} {own}")).await;
    if outcome.is_ok() {
        return Ok(None);
    }
    for (provider, libc) in nearest {
        outcome = admin.batch_execute(&format!("{create} {provider} {libc}")).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome?;
    let lacking = locale.unwrap_or(collate);
    Ok(Some(format!(
        "This machine lacks the locale {lacking}, so text may sort in another order and at another speed than on the source."
    )))
}
