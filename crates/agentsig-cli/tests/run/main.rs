//! `agentsig run`, between real clients and our own layer, on loopback.

#![cfg(unix)]

mod child;
mod clients;
mod connections;
mod guards;
mod next_proxy;
mod running;
mod signers;
mod site;
mod start;
#[allow(dead_code, reason = "the command's other tests use the rest")]
#[path = "../cli/support.rs"]
mod support;
mod traffic;
