//! Which servers' certificates are believed.

use std::io;
use std::sync::Arc;

use agentsig_core::resolve::ResolveError;
use agentsig_core::{BoxError, ConfigError, internal};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

const CA_AS_SERVER: &str = "the server presents a CA's certificate as its own, which is what \
    `openssl req -x509` makes by default; make it again with `-addext \
    basicConstraints=critical,CA:FALSE -addext subjectAltName=DNS:<its host>`, and give that as \
    extra_ca";

pub(super) struct Trust {
    roots: Arc<RootCertStore>,
    tls: TlsConnector,
}

impl Trust {
    pub(super) fn new(extra_cas: &[Vec<u8>]) -> Result<Self, ConfigError> {
        let refuse = || {
            ConfigError::new("an extra CA is not a PEM or DER certificate").at("discovery.extra_ca")
        };
        let mut extra = Vec::new();
        for bytes in extra_cas {
            let found =
                internal::certificates(bytes, |pem| CertificateDer::pem_slice_iter(pem).collect());
            extra.extend(found.ok_or_else(refuse)?);
        }
        Self::with_system_roots(extra).map_err(|error| {
            ConfigError::new("cannot load the system's and the extra CAs")
                .at("discovery.extra_ca")
                .with_source(error)
        })
    }

    pub(super) fn includes(&self, other: &Self) -> bool {
        other.roots.roots.iter().all(|root| self.roots.roots.contains(root))
    }

    pub(super) async fn handshake(
        &self,
        name: ServerName<'static>,
        tcp: TcpStream,
    ) -> Result<TlsStream<TcpStream>, ResolveError> {
        self.tls.connect(name, tcp).await.map_err(explain)
    }

    /// The system's roots, but not its verifier: on some systems that fetches whatever URLs a
    /// certificate names, past the guard and the timeout.
    fn with_system_roots(extra: Vec<CertificateDer<'static>>) -> Result<Self, BoxError> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        extra.into_iter().try_for_each(|root| roots.add(root))?;
        if roots.is_empty() {
            return Err("the system has no root certificates; install them, or set extra_ca".into());
        }
        let roots = Arc::new(roots);
        // Named, because rustls cannot choose when another crate enables a second provider.
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots.clone())
            .with_no_client_auth();
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        // Tickets would be a second cache, which strangers fill.
        config.resumption = rustls::client::Resumption::disabled();
        Ok(Self { roots, tls: Arc::new(config).into() })
    }
}

/// rustls has no variant for a CA's certificate on a server, only the name in its message.
fn explain(error: io::Error) -> ResolveError {
    let (failed, text) = (ResolveError::new("the TLS handshake failed"), error.to_string());
    if text.contains("CaUsedAsEndEntity") {
        failed.with_source(CA_AS_SERVER)
    } else if text.contains("UnknownIssuer") {
        failed.with_source(format!("{text}; if a private CA issued it, give that as extra_ca"))
    } else {
        failed.with_source(error)
    }
}
