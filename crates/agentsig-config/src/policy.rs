//! What verified agents may do.

use serde::Deserialize;

/// Each field is a top-level key of the file.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct PolicyTables {}
