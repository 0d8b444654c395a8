//! What `agentsig run` costs an agent, here curl, that talks to a site over TLS.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use agentsig::SigningKey;
use anyhow::{Context, Result, ensure};
use axum::Router;
use axum::body::Body;
use axum::routing::get;
use futures_util::stream;
use http::{HeaderMap, StatusCode};
use tokio::runtime::Runtime;

use crate::agents::body;
use crate::process::{Process, agentsig, free_address};
use crate::report::{Scorecard, mebibytes};
use crate::servers;
use crate::timing::Series;

const ROUNDS: usize = 9;
const REQUESTS: usize = 1000;
const DOWNLOAD_BYTES: usize = 1 << 30;
/// The status by which the site says that a request had a signature.
const SIGNED: StatusCode = StatusCode::ACCEPTED;

/// Prints the targets, and says whether all are met.
pub(crate) fn run() -> Result<bool> {
    let (runtime, folder) = (Runtime::new()?, tempfile::tempdir()?);
    let (port, certificate) = runtime.block_on(servers::web(site(), "127.0.0.1"))?;
    let (ca, key) = (folder.path().join("site.pem"), folder.path().join("agent.key"));
    std::fs::write(&ca, certificate)?;
    std::fs::write(&key, SigningKey::generate().to_jwk()?)?;

    let (address, mut command) = (free_address()?, Command::new(agentsig()?));
    command.args(["run", "--agent", "https://bot.example", "--listen", &address.to_string()]);
    command.arg("--key").arg(key).arg("--extra-ca").arg(&ca).env_clear();
    let mut proxy = Process::start(command.stdout(Stdio::piped()).stderr(Stdio::null()), address)?;
    let printed = BufReader::new(proxy.child.stdout.take().context("no output")?).lines().take(5);
    let printed = printed.collect::<Result<Vec<_>, _>>()?;
    let access: HashMap<_, _> = printed.iter().filter_map(|line| line.split_once('=')).collect();
    let login = [access["AGENTSIG_PROXY_USERNAME"], access["AGENTSIG_PROXY_PASSWORD"]].join(":");
    let (url, bundle) = (access["AGENTSIG_PROXY"], access["AGENTSIG_CA_FILE"]);
    let through = ["--proxy", url, "--proxy-user", &login, "--cacert", bundle];
    let direct = ["--cacert", ca.to_str().context("the path is not UTF-8")?];

    let small = format!("https://127.0.0.1:{port}/small/[1-{REQUESTS}]");
    let [mut plain, mut signed] = <[Series; 2]>::default();
    for _ in 0..ROUNDS {
        plain.push(curl(&direct, &small, StatusCode::OK, "time_total")?.median() * 1e3);
        signed.push(curl(&through, &small, SIGNED, "time_total")?.median() * 1e3);
    }
    let large = format!("https://127.0.0.1:{port}/large");
    let received = curl(&through, &large, SIGNED, "size_download")?.median();
    ensure!(received == DOWNLOAD_BYTES as f64, "only {received} bytes arrived");

    let (mut card, added, peak) = (Scorecard::new(), signed.beyond(&plain), proxy.peak_memory()?);
    let result = format!("adds {added:.3} ms to {:.3} ms", plain.median());
    card.judge("A request on a kept-alive connection", result, "at most 0.3 ms", added <= 0.3);
    let result = format!("{} resident at the peak", mebibytes(peak));
    card.judge("A download of 1 GiB", result, "under 64 MiB", peak < 64 << 20);
    Ok(card.all_met())
}

fn site() -> Router {
    let status = |headers: HeaderMap| match headers.contains_key("signature") {
        true => SIGNED,
        false => StatusCode::OK,
    };
    let large = move |headers| async move {
        let chunks = std::iter::repeat_n(body(1 << 16), DOWNLOAD_BYTES >> 16);
        (status(headers), Body::from_stream(stream::iter(chunks.map(Ok::<_, Infallible>))))
    };
    let small = move |headers| async move { (status(headers), "ok") };
    Router::new().route("/large", get(large)).fallback(small)
}

/// One of curl's figures for each URL of the pattern, all fetched on one connection.
fn curl(arguments: &[&str], urls: &str, status: StatusCode, figure: &str) -> Result<Series> {
    let format = format!("%{{http_code}} %{{num_connects}} %{{{figure}}}\\n");
    let mut command = Command::new("curl");
    command.args(["--disable", "--silent", "--show-error", "--output", "/dev/null"]);
    let output = command.args(["--write-out", &format]).args(arguments).arg(urls).env_clear();
    let output = output.output().context("cannot start curl")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let mut figures = Series::default();
    for (index, line) in str::from_utf8(&output.stdout)?.lines().enumerate() {
        let expected = format!("{} {} ", status.as_str(), u8::from(index == 0));
        let figure = line.strip_prefix(&expected).with_context(|| format!("curl got {line}"))?;
        figures.push(figure.parse()?);
    }
    Ok(figures)
}
