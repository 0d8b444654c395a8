//! Forward auth behind real gateways, the status page, and the files for deployment.
#![cfg(unix)]

mod cases;
mod checks;
mod crawlers;
mod defaults;
mod deploy;
mod front;
mod particulars;
mod process;
mod rules;
mod site;
mod status;
#[allow(dead_code, reason = "the command's other tests use the rest")]
#[path = "../cli/support.rs"]
mod support;
mod table;
mod wire;
