/// A scheme's series for verified requests, made once since the macros would allocate each time.
pub(super) struct Series {
    pub(super) verified: metrics::Key,
    pub(super) duration: metrics::Key,
}

impl Series {
    pub(super) fn of(scheme: &'static str) -> Self {
        let labels = [("outcome", "verified"), ("scheme", scheme), ("reason", "none")];
        Self {
            verified: metrics::Key::from_parts("agentsig_requests_total", &labels),
            duration: metrics::Key::from_parts(
                "agentsig_verify_duration_seconds",
                &[("scheme", scheme)],
            ),
        }
    }
}
