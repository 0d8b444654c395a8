//! What knowing crawlers adds to a browser's request, and to a listed crawler's.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use agentsig::crawlers::{Entry, Robots};
use agentsig::{Crawlers, Mode, Purpose, Reason, Resolver, Verdict, Verifier, VerifyLayer};
use anyhow::{Result, ensure};
use bytes::Bytes;
use http::header::USER_AGENT;
use http::{HeaderValue, Request, StatusCode};
use http_body_util::Full;
use tower::{Layer, ServiceExt};

use crate::agents::{ORIGIN, browser_request, request};
use crate::layer::{Application, Server};
use crate::report::Scorecard;
use crate::site::{self, Site};
use crate::timing::{Series, repeat_for};

const BATCH: usize = 256;
const MEASURE: Duration = Duration::from_secs(5);
const ROBOTS_LINES: usize = 1000;
const GOOGLEBOT: &str = "Mozilla/5.0 (Linux; Android 6.0.1; Nexus 5X Build/MMB29P) \
    AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Mobile Safari/537.36 \
    (compatible; Googlebot/2.1; +http://www.google.com/bot.html)";
pub(crate) const LISTED: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 7));

/// Prints the results beside their targets, and says whether all are met.
pub(crate) fn run() -> Result<bool> {
    let site = Site::start()?;
    let resolver = site.resolver()?.build()?;
    let on = site::verifier(&resolver).crawlers(crawlers(&site, &resolver)).build()?;
    site.runtime.block_on(introduce(&on))?;
    let servers = [site::verifier(&resolver).build()?, on];
    let servers = servers.map(|verifier| Server::new(verifier, site.runtime.handle()));

    let mut card = Scorecard::new();
    let cases: [(_, fn() -> _, _); 2] = [
        ("A browser's request", browser, 0.3),
        ("A listed crawler's, under a robots.txt of 1,000 lines", || googlebot(LISTED), 1.5),
    ];
    for (case, request, most) in cases {
        let mut times = <[Series; 2]>::default();
        repeat_for(MEASURE, || {
            for (server, times) in servers.iter().zip(&mut times) {
                let batch = (0..BATCH).map(|_| (request().map(Full::new), None));
                times.push(server.time(batch.collect()));
            }
            Ok(())
        })?;
        let [off, on] = times;
        let (more, ratio) = (on.beyond(&off), on.over(&off));
        let result = format!(
            "{more:.2} µs more than with crawlers off ({ratio:.2} × its {:.2} µs)",
            off.median()
        );
        card.judge(case, result, &format!("at most {most} µs more"), more <= most);
    }
    Ok(card.all_met())
}

/// The whole catalogue, with Googlebot's list on loopback, and a robots.txt that is enforced.
pub(crate) fn crawlers(site: &Site, resolver: &Resolver) -> Crawlers<Resolver> {
    let googlebot = Entry::new("googlebot", "google", Purpose::Search)
        .user_agents(["Googlebot", "Googlebot-Image", "Googlebot-Video"])
        .addresses([site.list_url()])
        .reverse_dns(["googlebot.com"]);
    Crawlers::new(resolver.clone()).custom(googlebot).robots(Robots::text(robots()).enforce())
}

/// One group, so that every line binds. A fifth of them have wildcards, and many begin as the
/// request's path does.
fn robots() -> String {
    let rules = (1..ROBOTS_LINES).map(|number| match number % 20 {
        0 => format!("Disallow: /*?filter{number}=\n"),
        1 => format!("Disallow: /*.e{number}$\n"),
        2 => format!("Disallow: /catalogue/*/compare-{number}\n"),
        3 => format!("Disallow: /section-{number}/*/print\n"),
        4 | 5 => format!("Allow: /section-{}/public/\n", number + 6),
        6..10 => format!("Disallow: /catalogue/items/{number}/reviews\n"),
        _ => format!("Disallow: /section-{number}/\n"),
    });
    rules.fold("User-agent: *\n".to_owned(), |text, rule| text + &rule)
}

/// Has the list fetched, and makes sure that what is measured is a verified crawler under robots.txt.
pub(crate) async fn introduce(verifier: &Verifier) -> Result<()> {
    let layer = VerifyLayer::new(verifier.clone()).mode(Mode::Optional);
    // A request waits only a second for the list.
    for _ in 0..10 {
        knock(&layer, googlebot(LISTED)).await;
    }
    let (_, verdict) = knock(&layer, googlebot(LISTED)).await;
    ensure!(verdict.as_ref().and_then(Verdict::crawler).is_some(), "not verified: {verdict:?}");
    let mut request = googlebot(LISTED);
    *request.uri_mut() = format!("{ORIGIN}/catalogue/items/compare-982").parse()?;
    let (status, verdict) = knock(&layer, request).await;
    let answer = (status, verdict.as_ref().and_then(Verdict::reason));
    ensure!(answer == (StatusCode::FORBIDDEN, Some(Reason::DisallowedByRobots)), "{verdict:?}");
    Ok(())
}

/// A browser's response has no verdict.
pub(crate) async fn knock(
    layer: &VerifyLayer,
    request: Request<Bytes>,
) -> (StatusCode, Option<Verdict>) {
    let Ok(mut response) = layer.layer(Application).oneshot(request.map(Full::new)).await;
    (response.status(), response.extensions_mut().remove())
}

pub(crate) fn browser() -> Request<Bytes> {
    from(Ipv4Addr::new(198, 51, 100, 7).into(), browser_request())
}

pub(crate) fn googlebot(address: IpAddr) -> Request<Bytes> {
    let mut request = request(Bytes::new());
    request.headers_mut().insert(USER_AGENT, HeaderValue::from_static(GOOGLEBOT));
    from(address, request)
}

fn from(address: IpAddr, mut request: Request<Bytes>) -> Request<Bytes> {
    request.extensions_mut().insert(SocketAddr::new(address, 50_000));
    request
}
