//! What names suggest.

use std::sync::LazyLock;

use regex::Regex;

/// Whether a name matches a pattern, which is compiled once.
macro_rules! matches_pattern {
    ($name:expr, $pattern:expr) => {{
        static PATTERN: LazyLock<Regex> =
            LazyLock::new(|| Regex::new($pattern).expect("the pattern is valid"));
        PATTERN.is_match(&snake($name))
    }};
}

/// `BlogPost` and `blog-post` as `blog_post`.
pub fn snake(name: &str) -> String {
    let (mut words, mut after_lower) = (String::new(), false);
    for letter in name.chars() {
        if letter.is_uppercase() && after_lower {
            words.push('_');
        }
        after_lower = letter.is_lowercase() || letter.is_numeric();
        words.extend(if letter.is_alphanumeric() { letter } else { '_' }.to_lowercase());
    }
    words
}

/// The same for a word's singular and its plural, though not always a real word.
pub fn singular(word: &str) -> String {
    let word = match word {
        "people" => "person",
        "children" => "child",
        _ => word,
    };
    if let Some(stem) = word.strip_suffix("ies").or(word.strip_suffix("ie")).filter(|stem| stem.len() > 1) {
        return format!("{stem}y");
    }
    let hisses = |stem: &&str| ["s", "x", "ch", "sh"].iter().any(|sound| stem.ends_with(sound));
    let stem = word.strip_suffix("es").or(word.strip_suffix('e')).filter(hisses).unwrap_or(word);
    Some(stem.trim_end_matches('s')).filter(|stem| stem.len() > 1).unwrap_or(word).to_owned()
}

/// Whether `table` could be the table of the things called `thing`, which is in snake case.
pub fn is_table_of(table: &str, thing: &str) -> bool {
    let plurals =
        [("", ""), ("", "s"), ("", "es"), ("y", "ies"), ("person", "people"), ("child", "children")];
    let table = snake(table);
    plurals
        .iter()
        .any(|(one, many)| thing.strip_suffix(one).is_some_and(|stem| table.strip_suffix(many) == Some(stem)))
}

/// Whether a word of a column's name is the last of a table's, in the singular or the plural.
pub fn mentions(column: &str, table: &str) -> bool {
    let table = snake(table);
    let last = table.rsplit('_').next().unwrap_or_default();
    snake(column).split('_').any(|word| is_table_of(last, word) || is_table_of(word, last))
}

pub fn is_migrations(table: &str) -> bool {
    matches_pattern!(
        table,
        r"migrations?(_lock|_history|_log|_versions?|_table)?$|^_*(ef_?migrations_?history|migration_?history|sequelize_?(meta|data)|phinxlog|schema_?(versions?|info)$|version_?info$|play_evolutions)|schema_(version|history)$|_phinxlog$|alembic_version|databasechangelog|_db_version$|ar_internal_metadata|django_content_type|typeorm_metadata|atlas_schema_revisions"
    )
}

/// Django joins the words of a model's name, as in `shop_orderstatus`.
pub fn is_vocabulary(table: &str) -> bool {
    matches_pattern!(
        table,
        r"(^|_)(type|kind|status|state|category|categorie|country|countrie|currency|currencie|language|locale|genre|role|permission|region|unit|time_?zone|priority|prioritie)(s|es)?$|(permission|status|category|currency|country|language)$"
    )
}

/// Whether a key's name is one that any table's might have.
pub fn is_generic_key(column: &str) -> bool {
    matches_pattern!(column, "^(id|pk|uuid|guid|key|code|name|slug|type|version|number|token|value)$")
}

pub fn is_settings(table: &str) -> bool {
    matches_pattern!(
        table,
        "(^|_)(setting|option|config|configuration|preference|propertie|variable|parameter|flag|system)s?$"
    )
}

pub fn is_name(column: &str) -> bool {
    matches_pattern!(column, "(^|_)(name|key|var|code)$")
}

pub fn is_value(column: &str) -> bool {
    matches_pattern!(column, "(^|_)(value|val)$")
}

pub fn is_party(table: &str) -> bool {
    matches_pattern!(
        table,
        r"(^|_)(user|account|customer|client|person|people|member|author|tenant|org|organi[sz]ation|company|companie|team|shop|workspace|project)s?$"
    )
}

pub fn is_count(column: &str) -> bool {
    matches_pattern!(column, r"count|(^|_)(n|num|cnt|total)(_|$)|^num_?child")
}

/// What a name such as `label_ids` says that its values are keys of.
pub fn referent(name: &str) -> Option<&str> {
    let marked = ["_id", "_ids", "_uuid", "_uuids", "_guid", "_fk", "_pk"]
        .iter()
        .find_map(|ending| name.strip_suffix(ending));
    let is_word = || {
        matches_pattern!(name, "(pa|val|gr|vo|u|gu|flu|l|ac|m|br|sol|rap|andro|s|p)id$")
            && !name.ends_with("userid")
    };
    // A short form such as `uid` or `nid` is no word.
    let is_short = name.len() == 3 && !["bid", "mid", "kid", "lid"].contains(&name);
    let joined = || name.strip_suffix("id").filter(|thing| is_short || thing.len() > 2 && !is_word());
    marked
        .or_else(|| name.strip_prefix("id_").or(name.strip_prefix("fk_")))
        .or_else(joined)
        .filter(|thing| !thing.is_empty())
}

/// Whether a column names a person by what they did or are, as `author_id` and `created_by` do.
pub fn is_role(column: &str) -> bool {
    matches_pattern!(
        column,
        r"(^|_)uid$|(ed_by|assigned_to|(^|_)(poster|doer|principal|author|owner|creator|editor|updater|modifier|assignee|reporter|reviewer|approver|sender|recipient|actor|manager|moderator|follower|followee|inviter|buyer|seller|uploader|watcher|whodunnit|user))(_?id|_ids|_user_id)?$"
    ) && !is_quantity(column)
}

/// Whether a word could be for someone who does something, as `committer` is and `folder` only seems to be.
pub fn may_be_role(thing: &str) -> bool {
    matches_pattern!(thing, "(er|or|ee|ant|ent|_by|_to|_rep)$")
}

/// Whether a name's last word is for another row of the same table, as in `parent_id` and `reports_to`.
pub fn is_relative(word: &str) -> bool {
    matches_pattern!(word, "^(parent|root|ancestor|prev|previou|next|predecessor|successor|of|to)$")
}

/// Whether a column says where its row came from or went, as `inherited_from` and `merged_into` do.
pub fn is_origin(column: &str) -> bool {
    matches_pattern!(column, "(inherited|copied|cloned|derived|forked|split|merged)_(from|into)(_id)?$")
}

/// Whether a word after a thing only says which of two it is, as in `ticket_from_id`.
pub fn is_direction(word: &str) -> bool {
    matches_pattern!(word, "^(from|to|old|new|left|right|src|dst|source|target|ref|a|b|[0-9]+)$")
}

/// Whether a column's name begins as that of a flag, a limit or a count does.
fn is_quantity(column: &str) -> bool {
    matches_pattern!(column, "^(is|has|can|allow|max|min|n|num|total)_")
}

/// Whether a column that has a table's name rather counts or limits its rows, as `comments` does.
pub fn is_measure(column: &str) -> bool {
    is_quantity(column) || matches_pattern!(column, "[^su]s$")
}

/// Whether a column says what kind of thing its own row is.
pub fn is_own_kind(column: &str) -> bool {
    matches_pattern!(column, "^(type|kind|class|discriminator|dtype)$")
}

/// Whether a column holds an id that another system gave.
pub fn is_foreign_id(column: &str) -> bool {
    matches_pattern!(
        column,
        r"(^|_)(external|ext|legacy|remote|old|original|source|import|trace|session|request|batch)_"
    )
}

pub fn is_users(table: &str) -> bool {
    matches_pattern!(table, r"^(\w+_)?users?$")
}

pub fn is_people(table: &str) -> bool {
    matches_pattern!(
        table,
        r"(^|_)(user|account|member|person|people|profile|staff|employee|admin|customer)s?$"
    )
}

pub fn is_administrator(column: &str) -> bool {
    matches_pattern!(column, "^(is_)?(super_?user|(super_?|site_)?admin(istrator)?)$")
}

pub fn is_login_or_role(column: &str) -> bool {
    matches_pattern!(column, "^(login|(user_?)?name|role)$")
}

/// Whether a column is called the largest number that was given out, or the next.
pub fn is_high_mark(column: &str) -> bool {
    matches_pattern!(
        column,
        "counter|(^|_)(max|last|next|latest|highest|current|seq|sequence|version|revision)(_|$)"
    )
}

/// Whether a column is called what a row is looked up by.
pub fn is_handle(column: &str) -> bool {
    matches_pattern!(column, "(^|_)(identifier|slug|login|username|handle|key|code|token|email|mail)$")
}

/// Whether a table is called something that applications keep only for a while.
pub fn is_transient(table: &str) -> bool {
    matches_pattern!(
        table,
        "(^|_)(session|token|log|event|job|task|queue|cache|notification|message|metric|stat|request|attempt|outbox|audit)s?(_|$)"
    )
}

/// Whether a column is called a count of the times that its row was looked at.
pub fn counts_visits(column: &str) -> bool {
    matches_pattern!(column, "(^|_)(view|hit|download|visit|play|impression|click)(s|s?_?(count|total))(_|$)")
}

/// Whether a column is called the hash of some content, which is the same wherever that content is.
pub fn is_checksum(column: &str) -> bool {
    matches_pattern!(
        column,
        "^((file|content|body|blob)_)?(checksum|digest|etag|crc|md5)$|^(file|content|body|blob)_hash$"
    )
}

/// Whether a column marks a row that the application relies on.
pub fn is_built_in(column: &str) -> bool {
    matches_pattern!(column, "^(is_)?(default|built_?in|system|anonymous|guest)(_|$)")
}

pub fn is_last(column: &str) -> bool {
    matches_pattern!(column, "last|latest|recent")
}

pub fn is_depth(column: &str) -> bool {
    matches_pattern!(column, "depth|level|^lvl$")
}

pub fn is_path(column: &str) -> bool {
    matches_pattern!(column, "(^|_)(m?path|ancestry|ancestors|lineage)(_|$)")
}

/// Whether a column is called the left end of a nested set.
pub fn is_left_end(column: &str) -> bool {
    matches_pattern!(column, "(^|_)(lft|(ns?)?left)(_|$)")
}

pub fn is_kind(column: &str) -> bool {
    matches_pattern!(column, "type|kind|class|discriminator")
}

pub fn is_default(column: &str) -> bool {
    matches_pattern!(column, "^(is_)?default(_|$)")
}

/// Whether a column or a document's member is called as times are.
pub fn is_time(name: &str) -> bool {
    matches_pattern!(
        name,
        "time|date|unix|epoch|stamp|creat|updat|modified|expir|deadline|(^|_)(at|on|ts|dt|day|month|period|ym|when|since|until|seen|due|exp|iat|start|end)(_|$)|ed(_ms|_sec|_secs)?$"
    )
}

/// Whether a name says no more than that it is a time.
pub fn is_plain_time(name: &str) -> bool {
    matches_pattern!(name, "^[@_]?(ts|at|time|timestamp|date|when|event_time|occurred_at)$")
}

pub fn is_creation(column: &str) -> bool {
    matches_pattern!(column, "creat|insert")
}

/// Whether a time is called as another than that at which its row was made.
pub fn is_other_time(column: &str) -> bool {
    matches_pattern!(
        column,
        r"updat|modif|chang|edit|delet|birth|born|(^|_)(dob|last|next|end|ends|due|until|to)(_|$)|expir|clos|finish|return|cancel|deadline"
    )
}

pub fn is_identifier(name: &str) -> bool {
    matches_pattern!(name, "(^|_)(u?ids?|number|no|phone|hash|crc|ip)$")
}
