//! A Web Bot Auth directory: its keys, its signature, and which verifiers would accept it.

use agentsig::bytes::Bytes;
use agentsig::keys::{Algorithm, KeySet, VerifyingKey};
use agentsig::resolve::Standing;
use agentsig::rfc9421::directory::{self, MEDIA_TYPE, WELL_KNOWN_PATH};
use agentsig::rfc9421::{CONTENT_DIGEST, Signature};
use agentsig::web_bot_auth::{AgentUrl, Form};
use agentsig::{Failure, KeyResolver, Origin, RequestView, Resolver, UnixTime};
use anyhow::Result;
use http::Response;

use super::findings::{Findings, PINNED, describe};
use crate::output::{GOOD, PLAIN, WARN};

/// Checks the directory of `url`, which must list the `wanted` keys.
pub(super) async fn check(
    url: &AgentUrl,
    wanted: &KeySet,
    resolver: &Resolver,
    findings: &mut Findings,
) -> Result<()> {
    findings.table.row(PLAIN, "directory", url.directory());
    let fetched = async {
        let keys = resolver.directory(url.directory(), "", Standing::Named).await?;
        Ok::<_, Failure>((keys, resolver.fetch_directory(url.directory()).await?))
    };
    let (keys, response) = match fetched.await {
        Ok(fetched) => fetched,
        Err(failure) => {
            findings.error(failure);
            return Ok(());
        }
    };
    let mut usable = findings.usable(&keys, "the directory", |_| None);
    findings.expect(wanted, &usable);
    if !wanted.keys().is_empty() {
        usable.retain(|key| wanted.keys().iter().any(|it| it.key() == *key));
    }

    let Some(response) = response else {
        findings.ok(PINNED);
        return Ok(());
    };
    let (head, ()) = http::Request::get(url.directory()).body(())?.into_parts();
    let origin = Origin::of(&head.uri)?;
    let served = Served { request: RequestView::new(&origin, &head), response, now: findings.now };
    served.report_signature(&keys, &usable, findings);
    if !usable.is_empty() {
        served.report_generations(&keys, &usable, findings);
    }
    Ok(())
}

/// Checks the `keys` that stand in for a directory.
pub(super) fn check_pinned(keys: &KeySet, wanted: &KeySet, findings: &mut Findings) {
    let usable = findings.usable(keys, "the pinned file", |_| None);
    findings.expect(wanted, &usable);
    findings.ok(PINNED);
}

/// A directory as it was sent.
struct Served<'a> {
    request: RequestView<'a>,
    response: Response<Bytes>,
    now: UnixTime,
}

impl Served<'_> {
    /// Those of `keys` that signed the response.
    fn signers(&self, keys: &KeySet) -> Result<KeySet, Failure> {
        directory::verify(
            self.request,
            self.response.headers(),
            self.response.body(),
            keys,
            self.now,
        )
    }

    fn report_signature(&self, keys: &KeySet, usable: &[&VerifyingKey], findings: &mut Findings) {
        const WHY: &str = "some verifiers require a signed directory";
        let signers = match self.signers(keys) {
            Ok(signers) => signers,
            Err(failure)
                if Signature::parse_all(self.response.headers()).is_ok_and(|it| it.is_empty()) =>
            {
                return findings.warning(format_args!("{WHY}: {}", failure.detail()));
            }
            Err(failure) => {
                return findings.warning(format_args!("{WHY}, and its signature fails: {failure}"));
            }
        };
        findings.ok("the directory's response is signed");
        for key in usable.iter().filter(|&&key| signers.keys().iter().all(|it| it.key() != key)) {
            findings.warning(format_args!("{WHY}: {} has not signed it", describe(key)));
        }
        let signatures = Signature::parse_all(self.response.headers()).unwrap_or_default();
        if !signatures.iter().any(|it| it.params().covers(CONTENT_DIGEST.as_str())) {
            findings.warning("its signature does not cover content-digest, as draft -01 requires");
        }
    }

    /// One line for each form of `Signature-Agent`, about the verifiers that want it.
    fn report_generations(&self, keys: &KeySet, usable: &[&VerifyingKey], findings: &mut Findings) {
        let (headers, body) = (self.response.headers(), self.response.body());
        let earlier = directory::conforms_to_earlier_drafts(self.request, headers, body);
        let current = directory::conforms(self.request, headers, body);
        let detail = |failure: Failure| failure.detail().to_owned();
        for (form, who, result) in [
            (Form::Quoted, "Cloudflare", self.suits_cloudflare(keys, usable)),
            (Form::Typed, "the drafts up to -00", earlier.map_err(detail)),
            (Form::Url, "draft -01", current.map_err(detail)),
        ] {
            let (style, text) = match result {
                Ok(()) => (GOOD, format!("accepted by {who}")),
                Err(why) => (WARN, format!("refused by {who}: {why}")),
            };
            findings.table.row(style, &form.to_string(), text);
        }
    }

    /// By Cloudflare's documentation.
    fn suits_cloudflare(&self, keys: &KeySet, usable: &[&VerifyingKey]) -> Result<(), String> {
        if self.request.path() != WELL_KNOWN_PATH {
            return Err(format!("the directory must be at {WELL_KNOWN_PATH}"));
        } else if !directory::has_media_type(self.response.headers()) {
            return Err(format!("the directory's Content-Type must be {MEDIA_TYPE}"));
        }
        let is_wanted =
            |key: &VerifyingKey| key.algorithm() == Algorithm::Ed25519 && usable.contains(&key);
        if !usable.iter().any(|key| is_wanted(key)) {
            return Err("the key must be Ed25519".to_owned());
        }
        let signers = self.signers(keys).map_err(|failure| failure.detail().to_owned())?;
        // Without their kids, since it knows a key by its thumbprint alone.
        let bare = signers.keys().iter().map(|it| it.key()).filter(|key| is_wanted(key));
        match self.signers(&KeySet::new(bare.cloned())) {
            Ok(_) => Ok(()),
            Err(_) => {
                Err("the key must sign the response, with its thumbprint as keyid".to_owned())
            }
        }
    }
}
