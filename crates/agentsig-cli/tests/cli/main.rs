//! Runs the built `agentsig` binary, against servers on loopback.

mod callers;
mod check;
mod config;
mod crawler_commands;
mod diagnoses;
mod end_to_end;
mod keys;
#[cfg(target_os = "linux")]
mod logs;
mod pasted;
#[cfg(unix)]
mod proxy_crowding;
mod proxy_forwarding;
mod proxy_headers;
mod proxy_limits;
#[cfg(target_os = "linux")]
mod proxy_misbehaving;
mod proxy_refusals;
mod proxy_tampering;
mod proxy_traffic;
#[cfg(target_os = "linux")]
mod proxy_unread;
mod proxy_upstream;
#[path = "../../../../tests/released/command.rs"]
mod released;
#[path = "../../../../tests/released-2/command.rs"]
mod released_2;
#[cfg(unix)]
mod reload;
mod rules;
mod running;
mod serve;
mod stored;
mod support;
mod verify;
