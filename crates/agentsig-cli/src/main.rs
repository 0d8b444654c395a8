//! The `agentsig` command: makes and publishes keys, signs requests, explains signatures, and
//! verifies them in front of any origin.

mod check;
mod crawlers;
mod discovery;
mod files;
mod findings;
mod keygen;
mod output;
mod publish;
mod run;
mod schemes;
mod serve;
mod sign;
mod time;
mod verify;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};

/// A proxied request allocates dozens of times, and the system's allocator is slower at that.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const EXAMPLES: &str = "\
Examples:
  agentsig keygen --out agent.key
  agentsig publish directory --key agent.key
  agentsig check https://bot.example
  agentsig sign --key agent.key --agent https://bot.example $URL | curl -H @- $URL
  agentsig run --key agent.key --agent https://bot.example -- python crawler.py
  agentsig verify request.txt
  agentsig serve --config agentsig.toml

Exit status: 0 for success, 1 for a negative result, 2 for bad usage, configuration or input.";

fn about() -> String {
    let schemes = schemes::list(|about| about.title, "and");
    format!("Signs and verifies the requests of AI agents: {schemes}")
}

#[derive(Parser)]
#[command(name = "agentsig", version, about = about(), after_help = EXAMPLES)]
enum Command {
    Keygen(keygen::Keygen),
    #[command(subcommand)]
    Publish(publish::Publish),
    Sign(sign::Sign),
    Run(run::Run),
    Verify(verify::Verify),
    Check(check::Check),
    Crawlers(crawlers::List),
    /// Run the proxy, forward auth and key directory that a configuration has
    #[command(after_help = serve::SERVE_EXAMPLE)]
    Serve(serve::Serve),
    /// Verify requests in front of any origin, and tell it who sent them
    #[command(after_help = serve::PROXY_EXAMPLE)]
    Proxy(serve::Serve),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(agentsig completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    run(Command::parse()).unwrap_or_else(|error| {
        output::error(&error);
        ExitCode::from(2)
    })
}

fn run(command: Command) -> Result<ExitCode> {
    let runtime = tokio::runtime::Runtime::new()?;
    let status = runtime.block_on(command.run());
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    status
}

impl Command {
    async fn run(self) -> Result<ExitCode> {
        match self {
            Self::Verify(verify) => return verify.run().await,
            Self::Check(check) => return check.run().await,
            Self::Run(run) => return run.run().await,
            Self::Crawlers(list) => list.run()?,
            Self::Keygen(keygen) => keygen.run()?,
            Self::Publish(publish) => publish.run().await?,
            Self::Sign(sign) => sign.run().await?,
            Self::Serve(serve) => serve.run(false).await?,
            Self::Proxy(proxy) => proxy.run(true).await?,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "agentsig", &mut script);
                output::print(&String::from_utf8(script)?)?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
