//! The credential that opens the proxy.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderMap;
use http::header::PROXY_AUTHORIZATION;
use subtle::ConstantTimeEq;

pub(super) const USER: &str = "agentsig";

/// It has no `Debug` or `Display`, so that it cannot slip into a message.
#[derive(Clone)]
pub(super) struct Password {
    text: String,
    /// With the user's name, as `Basic` sends it.
    encoded: String,
}

impl Password {
    /// Hexadecimal, which needs no escaping in a URL or a shell.
    pub(super) fn generate() -> Self {
        let text = format!("{:032x}", rand::random::<u128>());
        Self { encoded: BASE64_STANDARD.encode(format!("{USER}:{text}")), text }
    }

    pub(super) fn reveal(&self) -> &str {
        &self.text
    }

    pub(super) fn is_in(&self, headers: &HeaderMap) -> bool {
        let given = headers.get(PROXY_AUTHORIZATION).and_then(|it| it.to_str().ok());
        given.and_then(|it| it.split_once(' ')).is_some_and(|(scheme, encoded)| {
            scheme.eq_ignore_ascii_case("basic")
                && encoded.trim_start().as_bytes().ct_eq(self.encoded.as_bytes()).into()
        })
    }
}
