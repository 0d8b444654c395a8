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
    /// Redis answers, but is set up so that it would refuse what the store writes.
    #[error("cannot use Redis at {address}: {cause}")]
    #[non_exhaustive]
    Unusable {
        /// Its host and port.
        address: String,
        /// What is wrong, and how to mend it.
        cause: String,
    },
}

/// Why a command has no answer.
#[derive(Debug, thiserror::Error)]
pub(crate) enum RecordError {
    #[error("too many commands are waiting for Redis")]
    Busy,
    #[error("what is left of Redis's memory is kept for agents that the operator has named")]
    Reserved,
    #[error("Redis did not answer in time")]
    Timeout,
    #[error("there is no connection to Redis")]
    Disconnected(#[source] Arc<ConnectError>),
    #[error("the runtime on which the store connected has shut down")]
    Stopped,
    #[error("no node of the Redis cluster serves this key's slot")]
    NoOwner,
    #[error("Redis did not carry out the command")]
    Command(#[from] RedisError),
    #[error("a reply from Redis was lost, so the nonce's record may be this request's own")]
    Unsure,
    #[error("Redis gave a reply of the wrong kind")]
    Reply,
}

impl RecordError {
    /// The first word of the server's refusal, if it is one.
    pub(crate) fn code(&self) -> Option<&str> {
        match self {
            Self::Command(error) => error.code(),
            _ => None,
        }
    }
}
