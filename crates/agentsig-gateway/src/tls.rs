//! TLS towards callers and towards the upstream.

use std::path::Path;
use std::sync::Arc;

use agentsig::Origin;
use agentsig_config::internal::{Locate, TlsFiles, files, mistake};
use anyhow::{Result, ensure};
use rustls::CertificateError::{ExpiredContext, NotValidYetContext};
use rustls::Error::{InconsistentKeys, InvalidCertificate};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use rustls_platform_verifier::Verifier;
use tokio_rustls::TlsAcceptor;

/// Ends TLS with the certificate and key in these files.
pub fn acceptor(tls: &TlsFiles, folder: &Path) -> Result<TlsAcceptor> {
    let (chain, key) = (folder.join(&tls.certificate), folder.join(&tls.key));
    let pem = files::tidy_pem(&files::read_text(&key).at("key")?);
    // The parser's own error may quote a line of the key.
    let Ok(private) = PrivateKeyDer::from_pem_slice(&pem) else {
        return mistake(
            "key",
            format!("{}: expected an unencrypted private key in PEM", key.display()),
        );
    };
    let certificates = files::certificates(&chain).at("certificate")?;
    let identity =
        CertifiedKey::from_der(certificates, private, &default_provider()).or_else(|error| {
            let is_mismatch = matches!(error, InconsistentKeys(_));
            let advice =
                if is_mismatch { "; give the key that the certificate was made for" } else { "" };
            let (chain, key) = (chain.display(), key.display());
            mistake("certificate", format!("cannot use {chain} with {key}: {error}{advice}"))
        })?;
    accepting_as(identity)
}

/// Why callers would refuse the certificate in these files today, if its dates are the reason.
pub(crate) fn out_of_date(tls: &TlsFiles, folder: &Path) -> Option<String> {
    let path = folder.join(&tls.certificate);
    let chain = files::certificates(&path).ok()?;
    // The dates are checked before an issuer is looked for.
    let checked = verify_server_cert_signed_by_trust_anchor(
        &ParsedCertificate::try_from(chain.first()?).ok()?,
        &RootCertStore::empty(),
        &[],
        UnixTime::now(),
        &[],
    );
    let (fault, time) = match checked {
        Err(InvalidCertificate(ExpiredContext { not_after, .. })) => ("expired at", not_after),
        Err(InvalidCertificate(NotValidYetContext { not_before, .. })) => {
            ("is not valid until", not_before)
        }
        _ => return None,
    };
    let time = jiff::Timestamp::from_second(time.as_secs().try_into().ok()?).ok()?;
    Some(format!("the certificate in {} {fault} {time}, so callers will refuse it", path.display()))
}

/// Ends TLS with this certificate, and offers both versions of HTTP.
pub(crate) fn accepting_as(identity: CertifiedKey) -> Result<TlsAcceptor> {
    let mut config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

/// The settings for one upstream. For an http one, the system's authorities need not exist.
pub fn client(upstream: &Origin, extra_ca: Option<&Path>) -> Result<ClientConfig> {
    if upstream.scheme() == "https" {
        return verifying(extra_ca.map(files::certificates).transpose()?.unwrap_or_default());
    }
    ensure!(extra_ca.is_none(), "upstream_extra_ca is set, but the upstream is not https");
    let config = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?;
    Ok(config.with_root_certificates(RootCertStore::empty()).with_no_client_auth())
}

/// Trusts the system's authorities, and these.
pub fn verifying(extra: Vec<CertificateDer<'static>>) -> Result<ClientConfig> {
    let provider = Arc::new(default_provider());
    let config = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()?;
    let verifier = Arc::new(Verifier::new_with_extra_roots(extra, provider)?);
    Ok(config.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth())
}

/// What to do about a server's certificate, where rustls gives only a code. The text goes between
/// "the server's" and "as" with the name of the setting for extra authorities.
pub fn advice(error: &anyhow::Error) -> Option<&'static str> {
    // rustls hides the first of these in a type that it does not export.
    let has = |code| error.chain().any(|cause| cause.to_string().contains(code));
    if has("CaUsedAsEndEntity") {
        Some(
            "certificate is marked as an authority, as `openssl req -x509` does by default; make it \
             again with `-addext basicConstraints=critical,CA:FALSE`, and give that one",
        )
    } else if has("UnknownIssuer") {
        Some("certificate is from an unknown issuer; give the issuer's certificate")
    } else {
        None
    }
}
