//! `SignMiddleware` against loopback servers, with real schemes.

mod redirects;
mod requests;
mod responses;
mod stacking;
mod support;
