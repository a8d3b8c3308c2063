//! The rewrites that point a statement at another schema.

use std::collections::BTreeMap;

use itertools::Itertools;
use sqlparser::tokenizer::Token;

use crate::sql::ident;
use crate::sql::tokens::pieces;

/// The schema that now has an object, by the object's old schema and its name.
pub type Moved = BTreeMap<(String, String), String>;

/// Replaces the schema in each `schema.name` that `moved` lists.
pub fn retarget(sql: &str, moved: &Moved) -> String {
    let pieces = pieces(sql);
    let mut texts = pieces.iter().map(|piece| piece.text.to_owned()).collect_vec();
    let solid = pieces.iter().enumerate().filter(|(_, piece)| !piece.is_blank());
    for ((at, schema), (_, dot), (_, name)) in solid.tuple_windows() {
        if dot.token == Token::Period
            && let Some(object) = schema.name().zip(name.name())
            && let Some(target) = moved.get(&object)
        {
            texts[at] = ident(target);
        }
    }
    texts.concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_qualified_names_move() {
        let moved = [(("app".into(), "t".into()), "big".into())].into();
        assert_eq!(
            retarget("select app.id, 'app.t' from APP . \"t\" app", &moved),
            "select app.id, 'app.t' from \"big\" . \"t\" app"
        );
    }
}
