//! TLS towards callers and towards the upstream.

use std::path::Path;
use std::sync::Arc;

use agentsig::Origin;
use agentsig_config::internal::{TlsFiles, files};
use anyhow::{Context, Result, anyhow, ensure};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use rustls_platform_verifier::Verifier;
use tokio_rustls::TlsAcceptor;

pub(crate) fn acceptor(tls: &TlsFiles, folder: &Path) -> Result<TlsAcceptor> {
    let (chain, key) = (folder.join(&tls.certificate), folder.join(&tls.key));
    // The parser's own error may quote a line of the key.
    let private = PrivateKeyDer::from_pem_slice(&files::tidy_pem(&files::read_text(&key)?))
        .map_err(|_| anyhow!("{}: expected an unencrypted private key in PEM", key.display()))?;
    let mut config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(files::certificates(&chain)?, private)
        .with_context(|| format!("cannot use {} with {}", chain.display(), key.display()))?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

pub(crate) fn client(upstream: &Origin, extra_ca: Option<&Path>) -> Result<ClientConfig> {
    let provider = Arc::new(default_provider());
    let config = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()?;
    if upstream.scheme() == "http" {
        ensure!(extra_ca.is_none(), "upstream_extra_ca is set, but the upstream is not https");
        return Ok(config.with_root_certificates(RootCertStore::empty()).with_no_client_auth());
    }
    let roots = extra_ca.map(files::certificates).transpose()?.unwrap_or_default();
    let verifier = Arc::new(Verifier::new_with_extra_roots(roots, provider)?);
    Ok(config.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth())
}
