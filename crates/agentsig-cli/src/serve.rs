//! `agentsig serve` and `agentsig proxy`

use std::path::PathBuf;

use anyhow::Result;

pub(crate) const SERVE_EXAMPLE: &str = r#"Example:
  agentsig serve --config agentsig.toml

with this in agentsig.toml:
  origins = ["https://api.example.com"]
  [web_bot_auth]
  [forward_auth]
  listen = "127.0.0.1:9091"
  gateway = "nginx"

SIGHUP reloads the configuration, keys and certificates."#;

pub(crate) const PROXY_EXAMPLE: &str = r#"Example:
  agentsig proxy --config agentsig.toml

with this in agentsig.toml:
  origins = ["https://api.example.com"]
  [web_bot_auth]
  [proxy]
  listen = "127.0.0.1:8080"
  upstream = "http://127.0.0.1:3000""#;

#[derive(clap::Args)]
pub(crate) struct Serve {
    /// The configuration
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Load the configuration and the files that it names, and exit without listening or connecting
    #[arg(long)]
    check: bool,
}

impl Serve {
    pub(crate) async fn run(self, only_proxy: bool) -> Result<()> {
        agentsig_gateway::Serve { path: self.config, only_proxy, check: self.check }.run().await
    }
}
