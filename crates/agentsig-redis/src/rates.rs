//! Allowances that all nodes share.

use std::time::Duration;

use agentsig_core::BoxError;
use agentsig_core::resolve::Standing;
use agentsig_core::text::printable;
use agentsig_policy::{Admission, Allowance, RateStore};
use futures_util::future::join_all;
use redis::Value;

use crate::error::{ConnectError, RecordError};
use crate::request::Request;
use crate::store::{RedisNonceStore, Store};

/// Sent whole each time, so that a restart or a failover leaves nothing to load.
const SCRIPT: &str = include_str!("rates.lua");

impl RateStore for RedisNonceStore {
    async fn take(&self, allowance: &Allowance<'_>) -> Result<Admission, BoxError> {
        let (key, standing) = (self.0.rate_key(allowance.key()), allowance.standing());
        let taken = self.0.take(&key, allowance.interval(), allowance.burst(), standing).await;
        // The policy's warning shows one message, so that must hold the server's reason.
        taken.map_err(|error| match error {
            RecordError::Command(error) => error.into(),
            error => error.into(),
        })
    }
}

impl RedisNonceStore {
    /// Checks that Redis lets this store keep rates, which takes more permissions than nonces do.
    /// Call it before giving the store to a policy: otherwise a missing permission only shows as
    /// warnings while each node counts alone. A server that does not answer passes, with a warning.
    pub async fn check_rates(&self) -> Result<(), ConnectError> {
        let store = &*self.0;
        let keys = store.servers.probes(|number| store.rate_key(crate::checks::probe(number)));
        let probes = keys.into_iter().map(async |(address, key)| {
            // The burst is never used up, so the script runs to its end. The key lasts a millisecond.
            let taken = store.take(&key, Duration::from_micros(1), u32::MAX, Standing::Named).await;
            let Err(error) = taken else { return Ok(()) };
            if let RecordError::Command(error) = &error
                && matches!(error.code(), Some("NOPERM" | "ERR"))
                && !error.to_string().contains("OOM")
            {
                // What follows would be the script.
                let reply = error.detail().and_then(|it| it.split(", with args").next());
                let cause = format!(
                    "rates need the permissions `+eval +time +get +set ~{}:*`, and it answered: {}",
                    store.namespace,
                    printable(reply.unwrap_or_default())
                );
                return Err(ConnectError::Unusable { address, cause });
            }
            let error = &error as &dyn std::error::Error;
            tracing::warn!(node = %printable(&address), error, "cannot check that Redis keeps rates");
            Ok(())
        });
        join_all(probes).await.into_iter().collect()
    }
}

impl Store {
    fn rate_key(&self, hash: [u8; 32]) -> String {
        format!("{}:v1:rate:{}", self.namespace, hex::encode(hash))
    }

    async fn take(
        &self,
        key: &str,
        interval: Duration,
        burst: u32,
        standing: Standing,
    ) -> Result<Admission, RecordError> {
        let micros = u64::try_from(interval.as_nanos().div_ceil(1000)).unwrap_or(u64::MAX);
        let mut command = redis::cmd("EVAL");
        command.arg(SCRIPT).arg(1).arg(key).arg(micros).arg(burst);
        let mut request = Request::new(command, self.timeout);
        // A second copy could count the request twice.
        request.repeatable = false;
        match self.write(key, standing, &self.strangers_rates, &mut request).await? {
            Value::Int(0) => Ok(Admission::Admitted),
            Value::Int(wait @ 1..) => Ok(Admission::Wait(Duration::from_micros(wait as u64))),
            _ => Err(RecordError::Reply),
        }
    }
}
