//! Wires the edges to the engine.

use std::path::PathBuf;

use crate::config::Config;

/// Runs the agent until SIGTERM. `path` is read again on each reload.
pub async fn run(_path: PathBuf, _config: Config) -> anyhow::Result<()> {
    anyhow::bail!("this build has no runtime")
}
