use std::sync::Arc;

use agentsig_core::{BoxError, ConfigError};
use redis::RedisError;

/// Why there is no [`RedisNonceStore`](crate::RedisNonceStore). It never holds a password.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    /// A setting cannot work.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// Redis could not be reached, was not trusted, or turned the connection down.
    #[error("cannot connect to Redis at {address}")]
    #[non_exhaustive]
    Unavailable {
        /// The host and port that were tried last.
        address: String,
        /// What went wrong.
        source: BoxError,
    },
}

/// Why a nonce has no answer.
#[derive(Debug, thiserror::Error)]
pub(crate) enum RecordError {
    #[error("too many commands are waiting for Redis")]
    Busy,
    #[error("Redis did not answer in time")]
    Timeout,
    #[error("there is no connection to Redis")]
    Disconnected(#[source] Arc<ConnectError>),
    #[error("the runtime on which the store connected has shut down")]
    Stopped,
    #[error("no node of the Redis cluster serves this nonce's slot")]
    NoOwner,
    #[error("Redis did not record the nonce")]
    Command(#[from] RedisError),
    #[error("a reply from Redis was lost, so the nonce's record may be this request's own")]
    Unsure,
    #[error("Redis answered SET with neither OK nor nil")]
    Reply,
}
