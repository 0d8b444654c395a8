use agentsig_core::ConfigError;
use base64::prelude::{BASE64_STANDARD, Engine};
use redis::TlsCertificates;
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

/// Readies rustls, and gives the roots to trust if they are not just the system's.
pub(crate) fn prepare(extra_cas: &[Vec<u8>]) -> Result<Option<TlsCertificates>, ConfigError> {
    // The redis crate uses the process's default, and would panic if two providers were compiled in
    // and neither installed. An error means that the application has chosen one.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    if extra_cas.is_empty() {
        return Ok(None);
    }
    // It also takes roots only as PEM, and in place of the system's.
    let mut roots = rustls_native_certs::load_native_certs().certs;
    roots.retain(is_usable);
    for bytes in extra_cas {
        let mut extra: Vec<_> =
            CertificateDer::pem_slice_iter(bytes).collect::<Result<_, _>>().unwrap_or_default();
        if extra.is_empty() {
            extra.push(bytes.clone().into());
        }
        if !extra.iter().all(is_usable) {
            return Err(ConfigError::new("extra_ca must be certificates in PEM, or one in DER"));
        }
        roots.extend(extra);
    }
    let pem: String = roots.iter().map(to_pem).collect();
    Ok(Some(TlsCertificates { client_tls: None, root_cert: Some(pem.into()) }))
}

fn is_usable(root: &CertificateDer<'_>) -> bool {
    RootCertStore::empty().add(root.clone()).is_ok()
}

fn to_pem(root: &CertificateDer<'_>) -> String {
    let base64 = BASE64_STANDARD.encode(root);
    format!("-----BEGIN CERTIFICATE-----\n{base64}\n-----END CERTIFICATE-----\n")
}
