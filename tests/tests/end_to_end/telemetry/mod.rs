//! What an operator's metrics and logs receive.

mod logs;
mod metrics;
