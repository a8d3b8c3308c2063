//! Holds a request against the source's catalog and the target, before any row is read.

use anyhow::{Result, bail};

use crate::analysis::{configure, masks};
use crate::connect::Identity;
use crate::error::Usage;
use crate::publish::in_place;
use crate::run::open::Opening;
use crate::run::tweak::{self};
use crate::run::{Context, Request};
use crate::source::catalog::is_cluster;
use crate::source::ddl::{Naming, Provided, SchemaDdl, copy_names};
use crate::source::sequences;

/// A source whose catalog fits the request, and a target that can take the copy.
pub struct Checked<'a> {
    pub opening: Opening<'a>,
    pub ddl: SchemaDdl,
    pub naming: Naming,
    pub source_database: String,
    pub is_cluster: bool,
}

pub async fn check<'a>(context: &Context, request: &'a Request) -> Result<Checked<'a>> {
    request.check()?;
    tweak::choose(context, &request.tweaking, &request.config)?;
    let copy = copy_names(&request.schemas, &request.into)?;
    let target = context.target.connect().await?;
    let target_database = Identity::of(&target).await?;
    let is_cluster = is_cluster(&target).await?;
    drop(target);
    let mut opening =
        Opening::new(&context.source, &request.schemas, &request.config, request.lookups(), &request.empty)
            .await?;
    let source_database = Identity::of(&opening.snapshot.client).await?;
    let elsewhere = !source_database.is_same_database(&target_database);
    let is_beside_source = !elsewhere && !request.in_place;
    if let Some(name) = copy.iter().find(|&name| is_beside_source && request.schemas.contains(name)) {
        bail!(Usage(format!(
            "the copy would be `{name}`, which is the source and is never written to; choose another name with --into"
        )));
    }
    if request.in_place {
        in_place::check(&opening.catalog)?;
    }
    configure::mark_sized(&mut opening.catalog, request.rows.keys())?;
    masks::check_strict(&opening.catalog, &request.config, &request.empty)?;
    let provided = match elsewhere {
        true => Some(Provided::read(&context.target.connect().await?, &copy).await?),
        false => None,
    };
    let mut ddl = SchemaDdl::read(
        &opening.snapshot.client,
        &opening.catalog,
        provided.as_ref(),
        &request.config.allow_outside,
    )
    .await?;
    opening.catalog.sequences = sequences::read(&opening.snapshot.client, &ddl).await?;
    for table in opening.catalog.tables.iter().filter(|table| table.has_heirs_elsewhere) {
        let label = &table.label;
        ddl.notes.push(format!(
            "the rows of the tables in other schemas that inherit from {label} are in {label} itself"
        ));
    }
    let naming = Naming::new(&request.schemas, &request.into, &ddl)?;
    if let Some(name) = naming.targets().iter().find(|&name| is_beside_source && naming.0.contains_key(name))
    {
        bail!(Usage(format!("the source depends on the schema `{name}`; choose another name with --into")));
    }
    opening.include_large_objects().await?;
    Ok(Checked { opening, ddl, naming, source_database: source_database.stored(), is_cluster })
}
