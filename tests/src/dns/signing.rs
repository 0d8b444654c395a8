//! DNSSEC signatures, made as each answer goes out.

use std::fmt;

use agentsig_core::keys::SigningKey;
use agentsig_core::{Clock, SystemClock};
use base64::prelude::{BASE64_STANDARD, Engine};
use hickory_resolver::proto::dnssec::rdata::{DNSKEY, DNSSECRData, RRSIG, SigInput};
use hickory_resolver::proto::dnssec::{Algorithm, PublicKeyBuf, TBS};
use hickory_resolver::proto::rr::{DNSClass, Name, RData, Record, RecordType};

use super::DnsFault;

pub(super) struct ZoneKey {
    pub(super) apex: Name,
    key: SigningKey,
    public: DNSKEY,
}

impl ZoneKey {
    pub(super) fn generate(apex: Name) -> Self {
        let key = SigningKey::generate();
        let bytes = key.verifying_key().as_ed25519().unwrap().to_vec();
        Self { apex, key, public: DNSKEY::from_key(&PublicKeyBuf::new(bytes, Algorithm::ED25519)) }
    }

    pub(super) fn dnskey(&self) -> RData {
        RData::DNSSEC(DNSSECRData::DNSKEY(self.public.clone()))
    }

    pub(super) fn trust_anchor(&self) -> String {
        let key = BASE64_STANDARD.encode(self.key.verifying_key().as_ed25519().unwrap());
        format!("{} 3600 IN DNSKEY {} 3 15 {key}", self.apex, self.public.flags())
    }

    /// The records of one name and type, followed by their signature.
    pub(super) fn sign(&self, mut set: Vec<Record>, fault: Option<DnsFault>) -> Vec<Record> {
        let (name, kind, ttl) = (set[0].name.clone(), set[0].record_type(), set[0].ttl);
        let fault = fault.filter(|_| kind != RecordType::DNSKEY);
        if fault == Some(DnsFault::NoSignatures) {
            return set;
        }
        let now = SystemClock.now().as_secs() as u32;
        let input = SigInput {
            type_covered: kind,
            algorithm: Algorithm::ED25519,
            num_labels: name.num_labels(),
            original_ttl: ttl,
            sig_inception: (now - 3600).into(),
            sig_expiration: (now + 86_400).into(),
            key_tag: self.public.calculate_key_tag().unwrap(),
            signer_name: self.apex.clone(),
        };
        let message = TBS::from_input(&name, DNSClass::IN, &input, set.iter()).unwrap();
        let mut signature = self.key.sign_local(message.as_ref()).unwrap();
        if fault == Some(DnsFault::BadSignatures) {
            signature[0] ^= 1;
        }
        let rrsig = DNSSECRData::RRSIG(RRSIG::from_sig(input, signature));
        set.push(Record::from_rdata(name, ttl, RData::DNSSEC(rrsig)));
        set
    }
}

impl fmt::Debug for ZoneKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ZoneKey").field(&self.apex).finish()
    }
}
