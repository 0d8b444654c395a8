//! The servers that a configuration can ask for.

/// One of them. They start in this order, so that the proxy's line on stderr is the last.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Directory,
    ForwardAuth,
    Proxy,
}

impl Role {
    /// The name of its table, and its name in the access log.
    pub(crate) fn table(self) -> &'static str {
        match self {
            Self::Directory => "directory",
            Self::ForwardAuth => "forward_auth",
            Self::Proxy => "proxy",
        }
    }

    /// The words before its address on stderr.
    pub(crate) fn greeting(self) -> &'static str {
        match self {
            Self::Directory => "directory listening on",
            Self::ForwardAuth => "forward auth listening on",
            Self::Proxy => "listening on",
        }
    }

    pub(crate) fn responses_metric(self) -> &'static str {
        match self {
            Self::Directory => "agentsig_directory_responses_total",
            Self::ForwardAuth => "agentsig_forward_auth_responses_total",
            Self::Proxy => "agentsig_proxy_responses_total",
        }
    }
}
