//! `SignMiddleware` against loopback servers, with real schemes.

mod challenges;
mod failures;
mod policies;
mod redirects;
mod requests;
mod responses;
mod stacking;
mod support;
mod wrappers;
