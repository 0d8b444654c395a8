//! `agentsig sign`

use std::path::PathBuf;

use agentsig::sign::OutgoingRequest;
use agentsig::{Limits, Signer, UnixTime};
use anyhow::{Context, Result, ensure};
use http::{HeaderName, HeaderValue, Method, Request, Uri};

use crate::schemes::SignerFlags;
use crate::{files, output, time};

const EXAMPLES: &str = "\
Examples:
  agentsig sign --key agent.key --agent https://bot.example $URL | curl -H @- $URL
  agentsig sign --scheme apertoid --key agent.key --agent bot@example.com $URL | curl -H @- $URL
  agentsig sign --scheme sigilum --key identity.json --subject user-7 $URL | curl -H @- $URL
  agentsig sign --scheme httpsig --key acme.key --key-id acme-2026 $URL | curl -H @- $URL
  agentsig sign --scheme ucp --key ucp.key --agent https://bot.example/.well-known/ucp $URL | curl -H @- $URL
  agentsig sign --scheme aip --key aip-secrets.toml --agent partner-1 --body order.json $URL |
    curl -H @- --data-binary @order.json $URL";

/// Sign a request, and print its headers for `curl -H @-`
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Sign {
    #[command(flatten)]
    signer: SignerFlags,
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
}

impl Sign {
    pub(crate) async fn run(self) -> Result<()> {
        let signer = self.signer.signer(&[])?;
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
        if body.is_some_and(|body| body.len() > Limits::default().max_body_bytes) {
            output::message(
                "By default, a server finds a covered body of over 2 MiB too large to verify.",
            );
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
