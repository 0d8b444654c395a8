//! The core through its public API, with a toy scheme.

mod key_files;
mod key_sets;
mod pipeline;
mod toy;
