//! `agentsig proxy`

use std::path::PathBuf;

use anyhow::Result;

const EXAMPLE: &str = r#"Example:
  agentsig proxy --config agentsig.toml

with this in agentsig.toml:
  origins = ["https://api.example.com"]
  [web_bot_auth]
  [proxy]
  listen = "127.0.0.1:8080"
  upstream = "http://127.0.0.1:3000""#;

/// Verify requests in front of any origin, and tell it who sent them
#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Proxy {
    /// The configuration
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Load the configuration and the files that it names, and exit without listening or connecting
    #[arg(long)]
    check: bool,
}

impl Proxy {
    pub(crate) async fn run(self) -> Result<()> {
        agentsig_gateway::serve(&self.config, self.check).await
    }
}
