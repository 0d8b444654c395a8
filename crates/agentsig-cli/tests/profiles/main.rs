//! The schemes `httpsig` and `ucp` through the command.

#[allow(dead_code, reason = "the other tests use the rest")]
#[path = "../cli/running.rs"]
mod running;
#[allow(dead_code, reason = "the other tests use the rest")]
#[path = "../cli/support.rs"]
mod support;

mod check;
mod proxy;
mod sign_and_verify;

const PROFILE: &str = "https://platform.example/.well-known/ucp";
const HTTPSIG: &str = "--scheme httpsig --key agent.key";
const UCP: &str = "--scheme ucp --key agent.key --agent https://platform.example/.well-known/ucp";
