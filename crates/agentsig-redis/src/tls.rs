//! The certificates that connections trust and present.

use agentsig_core::{ConfigError, internal};
use base64::prelude::{BASE64_STANDARD, Engine};
use redis::{ClientTlsConfig, TlsCertificates};
use rustls::RootCertStore;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use zeroize::Zeroizing;

#[derive(Default)]
pub(crate) struct TlsOptions {
    pub(crate) extra_cas: Vec<Vec<u8>>,
    /// A chain of certificates, and its key.
    pub(crate) identity: Option<(Vec<u8>, Zeroizing<Vec<u8>>)>,
}

impl TlsOptions {
    /// Readies rustls, and gives what differs from the redis crate's defaults, if anything does.
    pub(crate) fn prepare(&self) -> Result<Option<TlsCertificates>, ConfigError> {
        // The redis crate uses the process's default, and would panic if two providers were compiled
        // in and neither installed. An error means that the application has chosen one.
        let _ = default_provider().install_default();
        let root_cert = (!self.extra_cas.is_empty()).then(|| self.roots()).transpose()?;
        let client_tls =
            self.identity.as_ref().map(|(chain, key)| identity(chain, key)).transpose()?;
        let differs = root_cert.is_some() || client_tls.is_some();
        Ok(differs.then_some(TlsCertificates { client_tls, root_cert }))
    }

    /// The name of a setting that is given, if any is.
    pub(crate) fn given(&self) -> Option<&'static str> {
        let extra_ca = (!self.extra_cas.is_empty()).then_some("extra_ca");
        extra_ca.or(self.identity.as_ref().map(|_| "client_cert"))
    }

    /// The redis crate takes roots only as PEM, and in place of the system's.
    fn roots(&self) -> Result<Vec<u8>, ConfigError> {
        let mut roots = rustls_native_certs::load_native_certs().certs;
        roots.retain(is_usable);
        for bytes in &self.extra_cas {
            let extra = certificates(bytes).filter(|extra| extra.iter().all(is_usable));
            roots.extend(extra.ok_or_else(|| {
                mistake("extra_ca", "must be certificates in PEM, or one in DER")
            })?);
        }
        Ok(to_pem(&roots))
    }
}

fn identity(chain: &[u8], key: &[u8]) -> Result<ClientTlsConfig, ConfigError> {
    const NO_CHAIN: &str = "must be X.509 version 3 certificates in PEM, or one in DER";
    let client_key = internal::tidy_pem(key);
    // The parser's own error can quote a line of the key.
    let key = PrivateKeyDer::from_pem_slice(&client_key)
        .map_err(|_| mistake("client_key", "must be an unencrypted private key in PEM"))?;
    let chain = certificates(chain).ok_or_else(|| mistake("client_cert", NO_CHAIN))?;
    CertifiedKey::from_der(chain.clone(), key, &default_provider()).map_err(|error| {
        let (key, problem) = match error {
            rustls::Error::InconsistentKeys(_) => ("client_key", "is not the key of client_cert"),
            rustls::Error::InvalidCertificate(_) => ("client_cert", NO_CHAIN),
            _ => ("client_key", "is of a kind that TLS cannot use"),
        };
        mistake(key, problem).with_source(error)
    })?;
    Ok(ClientTlsConfig { client_cert: to_pem(&chain), client_key: client_key.to_vec() })
}

fn mistake(key: &str, problem: &str) -> ConfigError {
    ConfigError::new(format!("{key} {problem}")).at(format!("nonces.{key}"))
}

fn certificates(bytes: &[u8]) -> Option<Vec<CertificateDer<'static>>> {
    internal::certificates(bytes, |pem| CertificateDer::pem_slice_iter(pem).collect())
}

fn is_usable(root: &CertificateDer<'_>) -> bool {
    RootCertStore::empty().add(root.clone()).is_ok()
}

fn to_pem(certificates: &[CertificateDer<'_>]) -> Vec<u8> {
    let block = |certificate| {
        let base64 = BASE64_STANDARD.encode(certificate);
        format!("-----BEGIN CERTIFICATE-----\n{base64}\n-----END CERTIFICATE-----\n")
    };
    certificates.iter().map(block).collect::<String>().into()
}
