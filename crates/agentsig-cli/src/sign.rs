//! `agentsig sign`

use std::path::PathBuf;
use std::time::Duration;

use agentsig::sigilum::{Identity, Subject};
use agentsig::sign::{AnySigner, OutgoingRequest};
use agentsig::{
    AipSigner, ApertoIdSigner, Resolver, SigilumSigner, Signer, SigningKey, UnixTime,
    WebBotAuthSigner,
};
use anyhow::{Context, Result, bail, ensure};
use http::{HeaderName, HeaderValue, Method, Request, Uri};

use crate::{files, output, time};

const EXAMPLES: &str = "\
Examples:
  agentsig sign --scheme web-bot-auth --key agent.key --agent https://bot.example $URL | curl -H @- $URL
  agentsig sign --scheme apertoid --key agent.key --agent bot@example.com $URL | curl -H @- $URL
  agentsig sign --scheme sigilum --key identity.json --subject user-7 $URL | curl -H @- $URL
  agentsig sign --scheme aip --key aip-secrets.toml --agent partner-1 --body order.json $URL |
    curl -H @- --data-binary @order.json $URL";

/// Sign a request, and print its headers for `curl -H @-`
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Sign {
    /// The scheme to sign in
    #[arg(long, value_enum, value_name = "NAME")]
    scheme: Scheme,
    /// The private key, the Sigilum identity, or the AIP secret
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The agent's URL, SELECTOR@DOMAIN, or the AIP key id
    #[arg(long)]
    agent: Option<String>,
    /// The method [default: GET, or POST with a body]
    #[arg(short = 'X', long)]
    method: Option<Method>,
    /// The body, byte for byte, or - for stdin. Send it with --data-binary, as -d drops newlines
    #[arg(long, value_name = "FILE")]
    body: Option<PathBuf>,
    /// A header of the request, printed with the others
    #[arg(short = 'H', long, value_name = "NAME: VALUE", value_parser = header)]
    header: Vec<(HeaderName, HeaderValue)>,
    /// Sign at this time: Unix seconds or RFC 3339
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    at: Option<UnixTime>,
    /// Sign with this nonce, to reproduce a signature
    #[arg(long)]
    nonce: Option<String>,
    /// Sign for http beyond loopback, where an onlooker can use the signature first
    #[arg(long)]
    dangerous_allow_http: bool,
    /// The URL, exactly as it will be sent
    url: Uri,

    /// Cover this header or derived component as well
    #[arg(long, value_name = "COMPONENT", help_heading = "Web Bot Auth")]
    cover: Vec<String>,
    /// How long the signature lasts [default: 300]
    #[arg(long, value_name = "SECS", help_heading = "Web Bot Auth")]
    lifetime: Option<u32>,
    /// Send Signature-Agent as a quoted string, the only form that Cloudflare takes
    #[arg(long, requires = "agent", help_heading = "Web Bot Auth")]
    quoted_agent: bool,
    /// On whose behalf the request is made [default: the namespace]
    #[arg(long, help_heading = "Sigilum")]
    subject: Option<String>,
    /// Leave the query out of what is signed
    #[arg(long, help_heading = "AIP")]
    dangerous_exclude_query: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Scheme {
    WebBotAuth,
    Apertoid,
    Sigilum,
    Aip,
}

impl Sign {
    pub(crate) async fn run(self) -> Result<()> {
        self.refuse_foreign_options()?;
        let signer = self.signer()?;
        let body = self.body.as_deref().map(files::read).transpose()?;
        let (mut head, ()) = Request::new(()).into_parts();
        head.method =
            self.method.unwrap_or(if body.is_some() { Method::POST } else { Method::GET });
        head.uri = self.url;
        head.headers.extend(self.header);

        // A scheme that can leave a body uncovered is not told that one it has not seen is empty.
        let body = body.as_deref().or(signer.needs_body().then_some(&[]));
        if body.is_none() && !head.method.is_safe() {
            output::message("With no --body, the signature does not cover the body.");
        }
        let mut request = if self.dangerous_allow_http {
            OutgoingRequest::dangerous_allow_http(&mut head, body)?
        } else {
            OutgoingRequest::new(&mut head, body)?
        };
        request = self.at.into_iter().fold(request, OutgoingRequest::with_time);
        request = self.nonce.as_deref().into_iter().fold(request, OutgoingRequest::with_nonce);
        signer.sign(&mut request).await?;

        let lines = head.headers.iter().map(|(name, value)| {
            format!("{}: {}\n", title_case(name), String::from_utf8_lossy(value.as_bytes()))
        });
        output::print(&lines.collect::<String>())
    }

    fn refuse_foreign_options(&self) -> Result<()> {
        let options = [
            ("--cover", !self.cover.is_empty(), Scheme::WebBotAuth),
            ("--lifetime", self.lifetime.is_some(), Scheme::WebBotAuth),
            ("--quoted-agent", self.quoted_agent, Scheme::WebBotAuth),
            ("--subject", self.subject.is_some(), Scheme::Sigilum),
            ("--dangerous-exclude-query", self.dangerous_exclude_query, Scheme::Aip),
        ];
        match options.into_iter().find(|&(_, given, scheme)| given && scheme != self.scheme) {
            Some((option, ..)) => bail!("{option} does not apply to this scheme"),
            None => Ok(()),
        }
    }

    fn signer(&self) -> Result<AnySigner> {
        let agent = self.agent.as_deref();
        Ok(match self.scheme {
            Scheme::WebBotAuth => {
                let key = SigningKey::from_file(&self.key)?;
                let mut signer = match agent {
                    Some(url) => WebBotAuthSigner::new(key, url)?,
                    None => WebBotAuthSigner::without_url(key)?,
                };
                if let Some(secs) = self.lifetime {
                    signer = signer.lifetime(Duration::from_secs(secs.into()));
                }
                let signer = if self.quoted_agent { signer.quoted_agent() } else { signer };
                AnySigner::new(signer.cover(&self.cover)?)
            }
            Scheme::Apertoid => {
                let agent = agent.context("apertoid needs --agent SELECTOR@DOMAIN")?;
                AnySigner::new(ApertoIdSigner::new(SigningKey::from_file(&self.key)?, agent)?)
            }
            Scheme::Sigilum => {
                let identity = Identity::from_file(&self.key)?;
                let is_ours =
                    agent.is_none_or(|it| it == identity.id() || it == identity.namespace());
                ensure!(is_ours, "--agent is not {}, whose identity this is", identity.id());
                let subject = self.subject.as_ref().map(Subject::new).transpose()?;
                let signer = SigilumSigner::new(identity);
                AnySigner::new(subject.into_iter().fold(signer, SigilumSigner::subject))
            }
            Scheme::Aip => {
                let key_id = agent.context("aip needs --agent KEY_ID")?;
                let secrets =
                    Resolver::builder().secrets(files::aip_secrets(&self.key)?).build()?;
                let signer = AipSigner::from_resolver(secrets, key_id)?;
                AnySigner::new(if self.dangerous_exclude_query {
                    signer.dangerous_exclude_query()
                } else {
                    signer
                })
            }
        })
    }
}

fn header(text: &str) -> Result<(HeaderName, HeaderValue)> {
    let (name, value) = text.split_once(':').context("expected Name: value")?;
    ensure!(!value.trim().is_empty(), "curl would leave out a header that is empty");
    Ok((name.parse()?, value.trim().parse()?))
}

fn title_case(name: &HeaderName) -> String {
    let mut name = name.as_str().to_owned();
    for at in 0..name.len() {
        if at == 0 || name[..at].ends_with('-') {
            name[at..=at].make_ascii_uppercase();
        }
    }
    name
}
