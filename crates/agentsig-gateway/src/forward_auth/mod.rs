//! Forward auth.
