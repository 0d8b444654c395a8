//! A program written for version 0.1. It is never edited: see README.md.

#![cfg(test)]
// New lints and deprecations must not force an edit.
#![allow(warnings, clippy::all)]

mod bounds;
mod engine;
mod keys;
mod layers;
mod schemes;
mod support;
mod traits;
