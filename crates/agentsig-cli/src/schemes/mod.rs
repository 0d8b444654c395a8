//! What the command knows of each scheme: its flags, its signer, and how its agents are checked.

mod aip;
mod apertoid;
mod httpsig;
mod sigilum;
mod ucp;
mod web_bot_auth;

use std::path::PathBuf;
use std::pin::Pin;
use std::sync::LazyLock;
use std::time::Duration;

use agentsig::VerifierBuilder;
use agentsig::keys::KeySet;
use agentsig::sign::AnySigner;
use anyhow::{Result, bail};
use clap::builder::PossibleValuesParser;
use http::HeaderMap;

use crate::findings::Inquiry;

/// Each scheme, as the flags that it alone takes. A new one is added here and in `all`.
#[derive(Default, clap::Args)]
pub(crate) struct Schemes {
    #[command(flatten)]
    web_bot_auth: web_bot_auth::WebBotAuthFlags,
    #[command(flatten)]
    sigilum: sigilum::SigilumFlags,
    #[command(flatten)]
    aip: aip::AipFlags,
    #[command(flatten)]
    httpsig: httpsig::HttpSigFlags,
    #[command(flatten)]
    ucp: ucp::UcpFlags,
}

impl Schemes {
    /// The first is the default.
    fn all(&self) -> Vec<&dyn Scheme> {
        let Self { web_bot_auth, sigilum, aip, httpsig, ucp } = self;
        vec![web_bot_auth, &apertoid::ApertoIdFlags, sigilum, aip, httpsig, ucp]
    }
}

/// Every scheme, with none of its flags.
pub(crate) fn all() -> Vec<&'static dyn Scheme> {
    static PLAIN: LazyLock<Schemes> = LazyLock::new(Schemes::default);
    PLAIN.all()
}

/// One of the schemes' descriptions, as a list that ends with `conjunction`.
pub(crate) fn list(describe: fn(About) -> &'static str, conjunction: &str) -> String {
    let mut items = Vec::from_iter(all().into_iter().map(|scheme| describe(scheme.about())));
    let last = items.pop().unwrap_or_default();
    format!("{} {conjunction} {last}", items.join(", "))
}

pub(crate) trait Scheme {
    fn about(&self) -> About;

    /// Its own flags, and whether each was given.
    fn flags(&self) -> Vec<(&'static str, bool)> {
        Vec::new()
    }

    fn signer(&self, flags: &SharedFlags) -> Result<AnySigner>;

    /// Whether `agent` is one of its ids that may be written without a prefix.
    fn is_bare_id(&self, _agent: &str) -> bool {
        false
    }

    /// Looks up the agent whose id, less any prefix, is `agent`.
    fn check<'a>(&self, agent: &'a str, inquiry: &'a mut Inquiry) -> Checking<'a>;

    /// For `verify --key`: adds the scheme to `verifier`, if it runs only with keys of its own.
    fn with_local_keys(
        &self,
        verifier: VerifierBuilder,
        _: &KeySet,
        _: &HeaderMap,
    ) -> VerifierBuilder {
        verifier
    }
}

type Checking<'a> = Pin<Box<dyn Future<Output = Result<()>> + 'a>>;

pub(crate) struct About {
    /// As `--scheme` takes it.
    pub(crate) name: &'static str,
    pub(crate) title: &'static str,
    pub(crate) id_prefix: Option<&'static str>,
    /// How `check` takes an agent.
    pub(crate) id_form: &'static str,
    /// Those of the optional flags of several schemes that it takes.
    pub(crate) shared_flags: &'static [&'static str],
}

const RFC_9421: &str = "Web Bot Auth, httpsig and UCP";

/// The flags that several schemes take.
#[derive(clap::Args)]
pub(crate) struct SharedFlags {
    /// The private key, the Sigilum identity, or the shared secret
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The agent's URL, SELECTOR@DOMAIN, the AIP key id, or the UCP profile's URL
    #[arg(long)]
    agent: Option<String>,
    /// Cover this header or derived component as well
    #[arg(long, value_name = "COMPONENT", help_heading = RFC_9421)]
    cover: Vec<String>,
    /// How long the signature lasts [default: 300; UCP leaves it to the site]
    #[arg(long, value_name = "SECS", help_heading = RFC_9421)]
    lifetime: Option<u32>,
    /// The id by which the server knows the key [default: its kid, or else its thumbprint]
    #[arg(long, value_name = "ID", help_heading = "httpsig and UCP")]
    key_id: Option<String>,
}

impl SharedFlags {
    fn lifetime(&self) -> Option<Duration> {
        self.lifetime.map(|secs| Duration::from_secs(secs.into()))
    }
}

/// The flags that make a signer, for `sign` and `run` alike.
#[derive(clap::Args)]
pub(crate) struct SignerFlags {
    /// The scheme to sign in
    #[arg(long, value_name = "NAME", default_value = all()[0].about().name)]
    #[arg(value_parser = PossibleValuesParser::new(all().iter().map(|it| it.about().name)))]
    scheme: String,
    #[command(flatten)]
    shared: SharedFlags,
    #[command(flatten)]
    schemes: Schemes,
}

impl SignerFlags {
    /// `more` has the subcommand's own flags that not every scheme takes, and whether each was given.
    pub(crate) fn signer(&self, more: &[(&'static str, bool)]) -> Result<AnySigner> {
        let (chosen, others): (Vec<_>, Vec<_>) =
            self.schemes.all().into_iter().partition(|it| it.about().name == self.scheme);
        let [chosen] = chosen[..] else { bail!("there is no scheme {}", self.scheme) };
        let SharedFlags { agent, cover, lifetime, key_id, .. } = &self.shared;
        let shared = [
            ("--agent", agent.is_some()),
            ("--cover", !cover.is_empty()),
            ("--lifetime", lifetime.is_some()),
            ("--key-id", key_id.is_some()),
        ];
        let shared = shared.into_iter().chain(more.iter().copied());
        let mut foreign = shared
            .filter(|(flag, _)| !chosen.about().shared_flags.contains(flag))
            .chain(others.iter().flat_map(|it| it.flags()));
        match foreign.find(|&(_, is_given)| is_given) {
            Some((flag, _)) => bail!("{flag} does not apply to this scheme"),
            None => chosen.signer(&self.shared),
        }
    }
}
