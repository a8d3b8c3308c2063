//! Pages.
pub fn of_run(_: &crate::run::Report) -> anyhow::Result<String> {
    anyhow::bail!("not built yet")
}
pub fn of_backtest(_: &crate::run::backtest::Backtest) -> anyhow::Result<String> {
    anyhow::bail!("not built yet")
}
