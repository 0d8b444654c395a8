//! `agentsig run`

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use agentsig::Signer;
use agentsig::sign::{AnySigner, OutgoingRequest, SignErrorKind, WhenAsked};
use agentsig_gateway::shutdown;
use agentsig_gateway::signing::{Host, SigningOptions, SigningProxy, start_log};
use anyhow::Result;
use http::Request;

use crate::output;
use crate::schemes::SignerFlags;

const EXAMPLES: &str = "\
Examples:
  agentsig run --key agent.key --agent https://bot.example -- python crawler.py
  agentsig run --scheme aip --key aip-secrets.toml --agent partner-1 --only api.example.com -- node agent.js
  agentsig run --key agent.key --agent https://bot.example --listen 127.0.0.1:8888

Exit status: the command's, or 2 if it could not be started.";

/// Run a program in any language, and sign its requests in a proxy
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Run {
    #[command(flatten)]
    signer: SignerFlags,
    /// Sign for this host alone, and leave TLS to the others unopened. May be repeated
    #[arg(long, value_name = "HOST[:PORT]")]
    only: Vec<Host>,
    /// Have the program reach this host directly and unsigned, by NO_PROXY. May be repeated
    #[arg(long, value_name = "HOST[:PORT]", requires = "command")]
    no_proxy: Vec<Host>,
    /// Sign for a site only once it has asked for a signature
    #[arg(long, help_heading = "Web Bot Auth")]
    only_when_asked: bool,
    /// Trust these authorities for sites, besides the system's. May be repeated
    #[arg(long, value_name = "FILE")]
    extra_ca: Vec<PathBuf>,
    /// Listen on this loopback address. With no command, stay up and print what a browser needs
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// Sign for http beyond loopback, where an onlooker can use the signature first
    #[arg(long)]
    dangerous_allow_http: bool,
    /// The program and its arguments
    #[arg(trailing_var_arg = true, required_unless_present = "listen")]
    command: Vec<OsString>,
}

impl Run {
    pub(crate) async fn run(self) -> Result<ExitCode> {
        // A warning must not wait for a stderr that nobody reads.
        let _log = start_log();
        let mut signer = self.signer.signer(&[("--only-when-asked", self.only_when_asked)])?;
        try_key(&signer).await?;
        if self.only_when_asked {
            signer = AnySigner::new(WhenAsked::new(signer));
        }
        let Self { listen, only, extra_ca, dangerous_allow_http: allow_http, .. } = self;
        let proxy =
            SigningProxy::start(SigningOptions { signer, listen, only, extra_ca, allow_http })
                .await?;
        if let Some((program, arguments)) = self.command.split_first() {
            return Ok(proxy.run(program, arguments, &self.no_proxy).await?.into());
        }

        let stopped = shutdown::signal()?;
        let lines =
            proxy.access().variables().map(|(name, value)| format!("{name}={}\n", value.display()));
        output::print(&lines.concat())?;
        output::message(
            "Signing until stopped. Give the browser this proxy and password, and give Chromium \
             the pin as --ignore-certificate-errors-spki-list.",
        );
        proxy.serve_until(stopped).await;
        Ok(ExitCode::SUCCESS)
    }
}

/// Signs a request that is never sent, since some signers look for their key only then.
async fn try_key(signer: &AnySigner) -> Result<()> {
    let (mut head, ()) = Request::get("https://example.invalid/").body(())?.into_parts();
    match signer.sign(&mut OutgoingRequest::new(&mut head, Some(b""))?).await {
        Err(error) if error.kind() == SignErrorKind::Key => Err(error.into()),
        _ => Ok(()),
    }
}
