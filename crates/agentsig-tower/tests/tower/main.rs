//! The layers and the directory service, with real schemes.

mod addresses;
mod bodies;
mod composition;
mod crowding;
mod deadlines;
mod directory;
mod escapes;
mod headers;
mod last_word;
mod modes;
mod nesting;
mod paths;
mod patience;
mod rates;
mod refusals;
mod replacing;
mod request_view;
mod responses;
mod reuse;
mod routes;
mod rules;
mod sign;
mod support;
mod trials;
