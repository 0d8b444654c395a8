//! The four schemes, in process: real signers and the real pipeline, with keys from a table.

mod aip;
mod apertoid;
mod challenges;
mod properties;
mod published_sigilum;
mod published_web_bot_auth;
mod refusals;
mod settings;
mod sigilum;
mod sources;
mod support;
mod vectors;
mod web_bot_auth;
mod web_bot_auth_signer;
