//! The configuration file, and the library's objects that it describes. A key that is absent
//! leaves the library's default alone.

mod discovery;
mod nonces;
mod proxy;
mod schemes;
mod values;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use agentsig::resolve::ResolverBuilder;
use agentsig::{KeyResolver, Limits, Mode, Verifier, VerifierBuilder, WebBotAuth};
use anyhow::{Context, Result, anyhow, ensure};
use serde::Deserialize;

use self::discovery::Discovery;
pub(crate) use self::discovery::DiscoveryFlags;
use self::nonces::Nonces;
pub(crate) use self::proxy::{LogFormat, ProxySettings, TlsFiles};
use self::schemes::{AipTable, ApertoIdTable, SigilumTable, WebBotAuthTable};
use self::values::{Chain, Secs, set};
use crate::files;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    /// What paths are relative to.
    #[serde(skip)]
    pub(crate) folder: PathBuf,

    origins: Vec<String>,
    host_aliases: BTreeMap<String, String>,
    dangerous_allow_http: bool,
    #[serde(with = "ModeName")]
    pub(crate) mode: Mode,
    allow: Option<Vec<String>>,
    named_agents: Vec<String>,

    max_header_bytes: Option<usize>,
    max_signatures: Option<usize>,
    max_components: Option<usize>,
    max_body_bytes: Option<usize>,
    max_buffered_bytes: Option<usize>,
    body_timeout_secs: Option<Secs>,
    response_timeout_secs: Option<Secs>,
    min_rsa_bits: Option<usize>,
    max_rsa_bits: Option<usize>,

    web_bot_auth: Option<WebBotAuthTable>,
    apertoid: Option<ApertoIdTable>,
    sigilum: Option<SigilumTable>,
    aip: Option<AipTable>,
    pub(crate) nonces: Nonces,
    discovery: Discovery,
    pub(crate) proxy: Option<ProxySettings>,
}

#[derive(Deserialize)]
#[serde(remote = "Mode", rename_all = "lowercase")]
enum ModeName {
    Require,
    Optional,
    Observe,
}

impl Config {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let text = files::read_text(path)?;
        let mut config: Self = toml::from_str(&text)
            .map_err(|error| anyhow!("{}: {}", path.display(), describe(error, &text)))?;
        config.check_sources().with_context(|| files::name(path))?;
        config.folder = path.parent().unwrap_or(path).to_owned();
        Ok(config)
    }

    /// Stands in for a file: discovery as the flags say, and no origin or scheme yet.
    pub(crate) fn from_flags(flags: &DiscoveryFlags) -> Self {
        Self { discovery: flags.into(), ..Self::default() }
    }

    /// Turns every scheme on, for requests with this `host` that were sent to `origin`.
    pub(crate) fn accepting(self, origin: String, host: String) -> Self {
        Self {
            origins: vec![origin.clone()],
            host_aliases: [(host, origin)].into(),
            dangerous_allow_http: true,
            max_body_bytes: Some(Limits::default().max_buffered_bytes),
            web_bot_auth: Some(WebBotAuthTable::default()),
            apertoid: Some(ApertoIdTable::default()),
            sigilum: Some(SigilumTable::default()),
            aip: Some(AipTable::default()),
            ..self
        }
    }

    pub(crate) fn resolver(&self) -> Result<ResolverBuilder> {
        let mut resolver = self.discovery.resolver(&self.folder).context("[discovery]")?;
        if let Some(sigilum) = &self.sigilum {
            let approvals = sigilum.approvals(&self.folder).context("[sigilum]")?;
            resolver = approvals.into_iter().fold(resolver, ResolverBuilder::approvals);
        }
        if let Some(aip) = &self.aip {
            let secrets = aip.secrets(&self.folder).context("[aip]")?;
            resolver = resolver.with(secrets, ResolverBuilder::secrets);
        }
        Ok(resolver)
    }

    /// Everything but the nonce store. `adjust` has the last word on Web Bot Auth.
    pub(crate) fn verifier<R: KeyResolver + Clone>(
        &self,
        resolver: &R,
        adjust: impl FnOnce(WebBotAuth<R>) -> WebBotAuth<R>,
    ) -> Result<VerifierBuilder> {
        let (first, others) = self.origins.split_first().context(
            r#"origins must list the URLs that agents use, as in origins = ["https://api.example.com"]"#,
        )?;
        let mut verifier = others
            .iter()
            .fold(Verifier::builder(first), VerifierBuilder::origin)
            .when(self.dangerous_allow_http, VerifierBuilder::dangerous_allow_http)
            .with(self.allow.as_ref(), VerifierBuilder::allow)
            .name_agents(&self.named_agents)
            .limits(self.limits()?);
        for (host, origin) in &self.host_aliases {
            verifier = verifier.host_alias(host, origin);
        }

        // This order is documented: it decides between several verified signatures.
        if let Some(table) = &self.web_bot_auth {
            let scheme = table.scheme(resolver.clone(), &self.folder).context("[web_bot_auth]")?;
            verifier = verifier.scheme(adjust(scheme));
        }
        if let Some(table) = &self.apertoid {
            verifier = verifier.scheme(table.scheme(resolver.clone()).context("[apertoid]")?);
        }
        let sigilum = self.sigilum.as_ref().map(|table| table.scheme(resolver.clone()));
        let aip = self.aip.as_ref().map(|table| table.scheme(resolver.clone()));
        Ok(verifier.with(sigilum, VerifierBuilder::scheme).with(aip, VerifierBuilder::scheme))
    }

    /// The library would refuse these too, but in terms of its own API.
    fn check_sources(&self) -> Result<()> {
        ensure!(
            self.sigilum.as_ref().is_none_or(SigilumTable::has_approvals),
            "[sigilum] needs approvals, since anyone can make a certificate: set approved, feed or did_documents"
        );
        ensure!(self.aip.as_ref().is_none_or(AipTable::has_secrets), "[aip] needs secrets or keys");
        Ok(())
    }

    fn limits(&self) -> Result<Limits> {
        let mut limits = Limits::default();
        set(&mut limits.max_header_bytes, self.max_header_bytes);
        set(&mut limits.max_signatures, self.max_signatures);
        set(&mut limits.max_components, self.max_components);
        set(&mut limits.max_body_bytes, self.max_body_bytes);
        set(&mut limits.max_buffered_bytes, self.max_buffered_bytes);
        set(&mut limits.body_timeout, self.body_timeout_secs);
        set(&mut limits.response_timeout, self.response_timeout_secs);
        let (min, max) = limits.rsa_bits.into_inner();
        limits.rsa_bits = self.min_rsa_bits.unwrap_or(min)..=self.max_rsa_bits.unwrap_or(max);
        ensure!(!limits.rsa_bits.is_empty(), "min_rsa_bits must not exceed max_rsa_bits");
        Ok(limits)
    }
}

/// The line, the key and the cause. toml would quote the line, and serde the value, and either may
/// be a secret.
fn describe(mut error: toml::de::Error, text: &str) -> String {
    let offset = error.span().map_or(0, |span| span.start);
    let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    let message = error.message();
    let quotes_value = ["invalid type", "invalid value", "unknown variant"]
        .iter()
        .any(|it| message.starts_with(it));
    let cause = match message.rsplit_once(", expected ") {
        Some((_, "usize" | "a nonzero u32")) => "expected a positive whole number".to_owned(),
        Some((_, "f64")) => "expected a number of seconds".to_owned(),
        Some((_, expected)) if quotes_value => format!("expected {expected}"),
        _ => message.replacen("unknown field", "unknown key", 1),
    };
    // Without the input, the error's last line gives the path to the key.
    error.set_input(None);
    match error.to_string().lines().skip(1).last().filter(|last| last.starts_with("in `")) {
        Some(place) => format!("line {line}, {place}: {cause}"),
        None => format!("line {line}: {cause}"),
    }
}
