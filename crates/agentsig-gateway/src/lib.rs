//! The servers behind the `agentsig` command. They share one listener, log and shutdown.
//!
//! This crate is the command's inside. **Its Rust API is not promised**, and any release may change
//! it. What is promised is the command: its flags, its configuration and the headers that it sends.

#![allow(missing_debug_implementations, reason = "servers hold keys, and nothing prints them")]

pub mod access_log;
mod admin;
mod directory;
pub mod forward_auth;
pub mod forwarding;
mod hops;
pub mod identity;
pub mod listener;
pub mod log;
pub mod proxy;
pub mod reply;
mod role;
mod serve;
pub mod shutdown;
pub mod signing;
pub mod status;
pub mod tls;

pub use self::serve::Serve;
