//! The layers and the directory service, with real schemes.

mod bodies;
mod composition;
mod crowding;
mod directory;
mod headers;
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
