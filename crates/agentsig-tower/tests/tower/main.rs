//! The layers and the directory service, with real schemes.

mod bodies;
mod composition;
mod directory;
mod modes;
mod request_view;
mod responses;
mod routes;
mod sign;
mod support;
