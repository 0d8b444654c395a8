//! Runs the built `agentsig` binary, against servers on loopback.

mod check;
mod config;
mod diagnoses;
mod end_to_end;
mod keys;
mod pasted;
mod proxy_headers;
mod proxy_limits;
mod proxy_traffic;
#[path = "../../../../tests/released/command.rs"]
mod released;
mod running;
mod stored;
mod support;
mod verify;
