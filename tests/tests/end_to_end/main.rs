//! The resolver, the schemes, the layer and the middleware together, on loopback.

mod aip;
mod apertoid;
mod directories;
mod schemes;
mod sigilum;
mod telemetry;
mod world;
