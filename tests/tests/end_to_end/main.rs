//! The resolver, the schemes, the layer and the middleware together, on loopback.

mod aip;
mod apertoid;
mod challenges;
mod directories;
mod rotation;
mod schemes;
mod sigilum;
mod strict;
mod telemetry;
mod world;
