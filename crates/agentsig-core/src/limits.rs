use std::ops::RangeInclusive;
use std::time::Duration;

/// Bounds on the work that one request can cause. Each is checked before that work is done.
///
/// ```
/// let mut limits = agentsig_core::Limits::default();
/// limits.max_body_bytes = 8 << 20;
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The values of all signature headers of a request, together. Default: 16 KiB.
    pub max_header_bytes: usize,
    /// Signatures of enabled schemes on a request. With more, none is checked and the request is
    /// `malformed`, since one left unchecked could be replayed alone. Default: 4.
    pub max_signatures: usize,
    /// Components that one signature covers. Default: 64.
    pub max_components: usize,
    /// A request or response body that is buffered to be hashed. Default: 2 MiB.
    pub max_body_bytes: usize,
    /// All such buffers at once, about a quarter of it kept for named agents. Default: 256 MiB.
    pub max_buffered_bytes: usize,
    /// Time to receive a covered request body. Default: 30 s.
    pub body_timeout: Duration,
    /// What is read and thrown away of a request body that nobody wants, so that a caller who is
    /// still sending it can read the response. Default: 16 MiB.
    pub max_drain_bytes: usize,
    /// Time for that. Default: 10 s.
    pub drain_timeout: Duration,
    /// Time to collect a response body that is to be signed. Default: 5 s.
    pub response_timeout: Duration,
    /// Time for one call to a store, resolver, scheme, key or function of your own. The built-in
    /// resolver and the Redis store have their own timeouts. Default: 5 s.
    pub extension_timeout: Duration,
    /// RSA modulus sizes. The default, 2048 to 8192 bits, can be narrowed but not widened.
    pub rsa_bits: RangeInclusive<usize>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_header_bytes: 16 << 10,
            max_signatures: 4,
            max_components: 64,
            max_body_bytes: 2 << 20,
            max_buffered_bytes: 256 << 20,
            body_timeout: Duration::from_secs(30),
            max_drain_bytes: 16 << 20,
            drain_timeout: Duration::from_secs(10),
            response_timeout: Duration::from_secs(5),
            extension_timeout: Duration::from_secs(5),
            rsa_bits: crate::keys::RSA_BITS,
        }
    }
}
