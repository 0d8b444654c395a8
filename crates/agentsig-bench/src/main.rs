//! Benchmarks and the load run. `docs/performance.md` has the method and the figures.

mod agents;
mod cases;
mod crawlers;
mod footprint;
mod httpsig;
mod layer;
mod load;
mod loopback;
mod peers;
mod policy;
mod process;
mod proxy;
mod report;
mod router;
mod servers;
mod signing;
mod site;
mod targets;
mod timing;

use std::process::ExitCode;

use anyhow::{Result, ensure};

const USAGE: &str = "\
usage: agentsig-bench [--check]     compare with the peers; --check exits 1 if a target is missed
       agentsig-bench router        the layer on an axum router, with rules and without
       agentsig-bench policy        many rules, origins, parties, reloads and addresses
       agentsig-bench crawlers      what knowing crawlers adds to a request
       agentsig-bench http          requests per second over loopback; needs redis-server
       agentsig-bench proxy         the proxy and forward auth beside nginx; needs nginx and wrk
       agentsig-bench run           the signing proxy; needs curl
       agentsig-bench load [PART]   the load run, or one part of it; needs redis-server and the command
       agentsig-bench profile CASE  run one case alone, for a profiler

router, policy, crawlers, proxy, run and load exit 1 if a target is missed.";

fn main() -> Result<ExitCode> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let arguments: Vec<_> = arguments.iter().map(String::as_str).collect();
    let run: &dyn Fn() -> Result<bool> = match arguments[..] {
        [] => &|| targets::run().map(|_| true),
        ["--check"] => &targets::run,
        ["router"] => &router::run,
        ["policy"] => &policy::run,
        ["crawlers"] => &crawlers::run,
        ["proxy"] => &proxy::run,
        ["run"] => &signing::run,
        ["http"] => &|| loopback::run().map(|()| true),
        ["load"] => &|| load::run(None),
        ["load", part] => &move || load::run(Some(part)),
        ["profile", case] => &move || targets::profile(case).map(|()| true),
        _ => {
            eprintln!("{USAGE}");
            return Ok(ExitCode::from(2));
        }
    };
    ensure!(!cfg!(debug_assertions), "a debug build's figures mean nothing; add --release");
    println!("{}\n", report::hardware());
    Ok(if run()? { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
