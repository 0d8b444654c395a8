use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::PrivateKeyDer;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

/// A certificate authority that lives for one test. Cheap to clone.
#[derive(Clone)]
pub struct TestCa(Arc<CertifiedIssuer<'static, KeyPair>>);

/// The certificate that a server presents.
#[derive(Clone, Copy, Debug)]
pub enum Certificate {
    /// A good one, for 127.0.0.1 and whichever name the client asks for.
    Valid,
    /// One for a name that nobody asks for.
    WrongName,
    /// One that ran out long ago.
    Expired,
    /// The authority's own, as a server has after `openssl req -x509`.
    Authority,
}

impl TestCa {
    /// A new authority.
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let name = format!("test CA {}", rand::random::<u64>());
        params.distinguished_name.push(DnType::CommonName, name);
        Self(Arc::new(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()))
    }

    /// Its certificate in PEM.
    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// Its certificate in DER.
    pub fn der(&self) -> &[u8] {
        self.0.der()
    }

    /// Settings for a client that trusts this authority alone.
    pub fn client_config(&self) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth()
    }

    /// Settings for a server that offers HTTP/2 and HTTP/1.1.
    pub fn server_config(&self, certificate: Certificate) -> ServerConfig {
        let mint = Mint { ca: self.clone(), certificate, issued: Mutex::default() };
        let mut config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(mint));
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        config
    }

    /// A certificate for 127.0.0.1 and its private key, in PEM, for a server in another process.
    pub fn loopback_identity(&self) -> String {
        let params = CertificateParams::new(["127.0.0.1".into()]).unwrap();
        let key = KeyPair::generate().unwrap();
        params.signed_by(&key, &self.0).unwrap().pem() + &key.serialize_pem()
    }

    fn issue(&self, name: &str, certificate: Certificate) -> CertifiedKey {
        if let Certificate::Authority = certificate {
            let key = PrivateKeyDer::Pkcs8(self.0.key().serialize_der().into());
            let (chain, provider) = (vec![self.0.der().clone()], aws_lc_rs::default_provider());
            return CertifiedKey::from_der(chain, key, &provider).unwrap();
        }
        let names = match certificate {
            Certificate::WrongName => vec!["wrong.test".to_owned()],
            _ => vec![name.to_owned(), "127.0.0.1".to_owned()],
        };
        let mut params = CertificateParams::new(names).unwrap();
        if let Certificate::Expired = certificate {
            params.not_after = rcgen::date_time_ymd(2001, 1, 1);
        }
        let key = KeyPair::generate().unwrap();
        let chain = vec![params.signed_by(&key, &self.0).unwrap().der().clone()];
        let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
        CertifiedKey::from_der(chain, key, &aws_lc_rs::default_provider()).unwrap()
    }
}

impl Default for TestCa {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for TestCa {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestCa").finish_non_exhaustive()
    }
}

/// Issues a certificate for each name as it is first asked for.
#[derive(Debug)]
struct Mint {
    ca: TestCa,
    certificate: Certificate,
    issued: Mutex<HashMap<String, Arc<CertifiedKey>>>,
}

impl ResolvesServerCert for Mint {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().unwrap_or("localhost");
        let mut issued = self.issued.lock().unwrap();
        // A load run names a new host in every request.
        if issued.len() >= 1024 {
            issued.clear();
        }
        let issue = || self.ca.issue(name, self.certificate).into();
        Some(issued.entry(name.to_owned()).or_insert_with(issue).clone())
    }
}
