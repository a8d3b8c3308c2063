//! `aspect serve`.
#[derive(Debug, clap::Args)]
pub struct Args {}
#[derive(Debug, clap::Args)]
pub struct JobsArgs {}
pub async fn run(_: Args, _: &[crate::tools::Factory]) -> anyhow::Result<()> {
    anyhow::bail!("not built yet")
}
pub async fn jobs(_: JobsArgs) -> anyhow::Result<()> {
    anyhow::bail!("not built yet")
}
