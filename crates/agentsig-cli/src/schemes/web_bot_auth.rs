//! Web Bot Auth. Its check goes through a directory's keys and signature, and says which verifiers
//! would accept it.

use agentsig::bytes::Bytes;
use agentsig::keys::{Algorithm, KeySet, VerifyingKey};
use agentsig::resolve::Standing;
use agentsig::rfc9421::directory::{self, MEDIA_TYPE, WELL_KNOWN_PATH};
use agentsig::rfc9421::{CONTENT_DIGEST, Signature};
use agentsig::sign::AnySigner;
use agentsig::web_bot_auth::{self, AgentUrl, Form};
use agentsig::{
    Failure, KeyResolver, Origin, RequestView, Resolver, SigningKey, UnixTime, WebBotAuthSigner,
};
use agentsig_config::internal::ResolverExt;
use anyhow::Result;
use http::Response;

use super::{About, Checking, Scheme, SharedFlags};
use crate::findings::{Findings, Inquiry, PINNED, describe};
use crate::output::{GOOD, PLAIN, WARN};

#[derive(Default, clap::Args)]
pub(super) struct WebBotAuthFlags {
    /// How to write Signature-Agent: quoted for Cloudflare, url for the current IETF draft, or
    /// typed for earlier drafts and UCP [default: typed]
    #[arg(long, requires = "agent", help_heading = "Web Bot Auth")]
    form: Option<Form>,
    /// The same as --form quoted
    #[arg(long, requires = "agent", conflicts_with = "form", help_heading = "Web Bot Auth")]
    quoted_agent: bool,
}

impl Scheme for WebBotAuthFlags {
    fn about(&self) -> About {
        About {
            name: web_bot_auth::NAME,
            title: "Web Bot Auth",
            id_prefix: None,
            id_form: "an https URL",
            shared_flags: &["--agent", "--cover", "--lifetime", "--only-when-asked"],
        }
    }

    fn flags(&self) -> Vec<(&'static str, bool)> {
        vec![("--form", self.form.is_some()), ("--quoted-agent", self.quoted_agent)]
    }

    fn signer(&self, flags: &SharedFlags) -> Result<AnySigner> {
        let key = SigningKey::from_file(&flags.key)?;
        let signer = match &flags.agent {
            Some(url) => WebBotAuthSigner::new(key, url)?,
            None => WebBotAuthSigner::without_url(key)?,
        };
        let signer = flags.lifetime().into_iter().fold(signer, WebBotAuthSigner::lifetime);
        let form = self.form.or(self.quoted_agent.then_some(Form::Quoted));
        let signer = form.into_iter().fold(signer, WebBotAuthSigner::form);
        Ok(AnySigner::new(signer.cover(&flags.cover)?))
    }

    fn is_bare_id(&self, agent: &str) -> bool {
        agent.contains("://")
    }

    fn check<'a>(&self, agent: &'a str, inquiry: &'a mut Inquiry) -> Checking<'a> {
        Box::pin(check(agent, inquiry))
    }
}

async fn check(agent: &str, inquiry: &mut Inquiry) -> Result<()> {
    let resolver = inquiry.resolver_at(Some(inquiry.findings.now))?;
    let (url, wanted): (AgentUrl, _) = (agent.parse()?, inquiry.wanted()?);
    let (file, replacement) = inquiry.config.schemes.web_bot_auth_exceptions(&url);
    let (pinned, findings) = (inquiry.pinned(file)?, &mut inquiry.findings);
    findings.table.row(PLAIN, "agent", url.id());
    let Some(keys) = pinned else {
        let url = replacement.map_or(Ok(url), |it| it.parse())?;
        return check_directory(&url, &wanted, &resolver, findings).await;
    };
    let usable = findings.usable(&keys, "the pinned file", |_| None);
    findings.expect(&wanted, &usable);
    findings.ok(PINNED);
    Ok(())
}

/// Checks the directory of `url`, which must list the `wanted` keys.
async fn check_directory(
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
