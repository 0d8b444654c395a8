//! The certificate authority of one run. Its key never leaves memory.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use agentsig::{Clock, SystemClock};
use anyhow::Result;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose, PublicKeyData,
};
use rustls::crypto::aws_lc_rs::sign;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SigningKey};
use sha2::{Digest, Sha256};
use tokio_rustls::TlsAcceptor;

use crate::tls;

const MAX_CACHED_HOSTS: usize = 1024;
const DAY: Duration = Duration::from_hours(24);
const AUTHORITY_DAYS: u32 = 3650;
/// Some systems refuse a site's certificate that lasts much over a year.
const SITE_DAYS: u32 = 90;

pub(super) struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    /// One key serves every site, so that a browser needs one pin.
    site_key: KeyPair,
    site_signer: Arc<dyn SigningKey>,
    issued: Mutex<Issued>,
}

/// Emptied when full, and each day so that nothing in it expires. Issuing again costs one signature.
#[derive(Default)]
struct Issued {
    day: u32,
    by_host: HashMap<String, TlsAcceptor>,
}

impl Authority {
    pub(super) fn new() -> Result<Self> {
        let name = format!("agentsig run {:016x}", rand::random::<u64>());
        let mut params = params(Vec::new(), &name, today(), AUTHORITY_DAYS)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate()?)?;

        let site_key = KeyPair::generate()?;
        let site_signer =
            sign::any_ecdsa_type(&PrivateKeyDer::Pkcs8(site_key.serialized_der().into()))?;
        Ok(Self { issuer, site_key, site_signer, issued: Mutex::default() })
    }

    pub(super) fn certificate(&self) -> &CertificateDer<'static> {
        self.issuer.der()
    }

    /// The hash of the sites' public key, as Chromium and curl take it.
    pub(super) fn pin(&self) -> String {
        BASE64_STANDARD.encode(Sha256::digest(self.site_key.subject_public_key_info()))
    }

    /// Accepts TLS as `host`, whatever name the client then asks for.
    pub(super) fn acceptor(&self, host: &str) -> Result<TlsAcceptor> {
        let (mut issued, day) =
            (self.issued.lock().unwrap_or_else(PoisonError::into_inner), today());
        if let Some(acceptor) = issued.by_host.get(host).filter(|_| issued.day == day) {
            return Ok(acceptor.clone());
        }
        if issued.day != day || issued.by_host.len() >= MAX_CACHED_HOSTS {
            *issued = Issued { day, by_host: HashMap::new() };
        }
        let acceptor = self.issue(host, day)?;
        issued.by_host.insert(host.to_owned(), acceptor.clone());
        Ok(acceptor)
    }

    fn issue(&self, host: &str, day: u32) -> Result<TlsAcceptor> {
        let names = vec![host.trim_end_matches('.').to_owned()];
        let mut params = params(names, "a site, as agentsig run shows it", day, SITE_DAYS)?;
        // Python's strict checks want all of these.
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let chain = vec![params.signed_by(&self.site_key, &self.issuer)?.into()];
        tls::accepting_as(CertifiedKey::new(chain, self.site_signer.clone()))
    }
}

fn params(hosts: Vec<String>, name: &str, today: u32, days: u32) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name.push(DnType::CommonName, name);
    // rcgen would derive it from the key, and Firefox refuses a number that it has seen before.
    params.serial_number = Some(rand::random::<u64>().into());
    let midnight = rcgen::date_time_ymd(1970, 1, 1) + DAY * today;
    (params.not_before, params.not_after) = (midnight - DAY, midnight + DAY * days);
    Ok(params)
}

fn today() -> u32 {
    (SystemClock.now().as_secs() / DAY.as_secs()) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn certificates_are_reused_for_a_day_and_only_so_many_are_kept() {
        let authority = Authority::new().unwrap();
        let issue = |host: &str| authority.acceptor(host).unwrap().config().clone();
        let first = issue("a.example");
        assert!(Arc::ptr_eq(&first, &issue("a.example")));
        authority.issued.lock().unwrap().day -= 1;
        assert!(!Arc::ptr_eq(&first, &issue("a.example")));
        for number in 0..MAX_CACHED_HOSTS + 10 {
            issue(&format!("host{number}.example"));
        }
        assert!(authority.issued.lock().unwrap().by_host.len() <= MAX_CACHED_HOSTS);
    }
}
