//! A program written for the second release. It is never edited: see README.md.

#![cfg(test)]
// New lints and deprecations must not force an edit.
#![allow(warnings, clippy::all)]

mod bounds;
mod clients;
mod config;
mod policy;
mod schemes;
mod support;
mod traits;
