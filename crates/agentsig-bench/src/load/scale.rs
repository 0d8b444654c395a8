//! What ten times the usual headers, body and number of agents cost.

use std::convert::Infallible;
use std::fmt::Display;

use agentsig::{Outcome, WebBotAuthSigner};
use allocation_counter::measure;
use anyhow::Result;
use bytes::Bytes;
use futures_util::stream;
use http::{HeaderName, Request};
use http_body::{Body, Frame};
use http_body_util::{Full, StreamBody};
use tokio::runtime::Builder;

use crate::agents::{Agent, body, request};
use crate::layer::{Server, introduce, make_room};
use crate::report::Scorecard;
use crate::site::{self, Site};
use crate::timing::{Series, cpu_micros};

const ROUNDS: usize = 60;
const BATCH: usize = 64;
/// The length of each covered header that is added.
const HEADER_BYTES: usize = 180;
const USUAL_BODY: usize = 16 << 10;
const USUAL_AGENTS: usize = 1000;
/// Spread over the agents, however many they are.
const REQUESTS: usize = 20_000;

struct Cost {
    micros: f64,
    bytes: u64,
}

pub(super) fn run(site: &Site, card: &mut Scorecard) -> Result<()> {
    let verifier = site::verifier(&site.resolver()?.build()?).build()?;
    let (server, agent) = (Server::new(verifier, site.runtime.handle()), site.web_bot_auth(0));

    let [usual, large] = [with_headers(site, 2)?, with_headers(site, 44)?];
    let [from, to] = [&usual, &large].map(|make| header_bytes(&make()));
    let costs = per_request(&server, &agent, [usual, large]);
    judge(card, &format!("{from} to {to} bytes of headers"), costs);

    let post = |len| {
        let (agent, body) = (&agent, body(len));
        move || agent.sign(request(body.clone())).map(in_frames)
    };
    let costs = per_request(&server, &agent, [post(USUAL_BODY), post(10 * USUAL_BODY)]);
    judge(card, "16 to 160 KiB of body", costs);

    let costs = [with_agents(site, USUAL_AGENTS)?, with_agents(site, 10 * USUAL_AGENTS)?];
    judge(card, "1,000 to 10,000 agents", costs);
    Ok(())
}

fn judge(card: &mut Scorecard, what: &str, [usual, large]: [Cost; 2]) {
    let (time, heap) = (large.micros / usual.micros, large.bytes as f64 / usual.bytes as f64);
    let result = format!("{time:.1} × the time, {heap:.1} × the heap");
    card.judge(&format!("Scale: {what}"), result, "at most 10 each", time.max(heap) <= 10.0);
}

/// The median time and the peak heap of one request from each maker, taken in turns.
fn per_request<B>(server: &Server, agent: &Agent, makers: [impl Fn() -> Request<B>; 2]) -> [Cost; 2]
where
    B: Body<Error: Display + Send> + Send + 'static,
{
    let id = Some(&*agent.id);
    let mut cases = makers.map(|make| (make, Series::default()));
    for _ in 0..ROUNDS {
        for (make, times) in &mut cases {
            times.push(server.time((0..BATCH).map(|_| (make(), id)).collect()));
        }
    }
    cases.map(|(make, times)| {
        let request = make();
        make_room(1);
        Cost { micros: times.median(), bytes: measure(|| server.serve([(request, id)])).bytes_max }
    })
}

/// Makes requests with `count` further headers, all covered.
fn with_headers(site: &Site, count: usize) -> Result<impl Fn() -> Request<Full<Bytes>> + use<>> {
    let (url, key) = site.directory_of(0);
    let names: Vec<_> = (0..count).map(|number| format!("x-context-{number:02}")).collect();
    let agent = Agent::new(&url, WebBotAuthSigner::new(key, &url)?.cover(&names)?);
    let mut unsigned = request(Bytes::new());
    for name in names {
        let value = "x".repeat(HEADER_BYTES).try_into()?;
        unsigned.headers_mut().insert(HeaderName::try_from(name)?, value);
    }
    Ok(move || agent.sign(unsigned.clone()).map(Full::new))
}

fn header_bytes<B>(request: &Request<B>) -> usize {
    request.headers().iter().map(|(name, value)| name.as_str().len() + value.len()).sum()
}

/// Frames this small are copied, so the heap holds the body.
fn in_frames(body: Bytes) -> impl Body<Error = Infallible> + Send + 'static {
    let frames = body.chunks(1 << 10).map(|chunk| Ok(Frame::data(body.slice_ref(chunk))));
    StreamBody::new(stream::iter(frames.collect::<Vec<_>>()))
}

/// All that a new verifier spends, fetches included. Its runtime is this thread, to be counted.
fn with_agents(site: &Site, count: usize) -> Result<Cost> {
    let agents: Vec<_> = (0..count).map(|number| site.web_bot_auth(number)).collect();
    let requests: Vec<_> = agents.iter().cycle().take(REQUESTS - count).map(Agent::get).collect();
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let verifier = site::verifier(&site.resolver()?.build()?).build()?;
    let serve = async {
        introduce(&verifier, &agents).await;
        for request in &requests {
            assert_eq!(verifier.verify(request).await.outcome(), Outcome::Verified);
        }
    };
    let mut micros = 0.0;
    let heap = measure(|| micros = cpu_micros(|| runtime.block_on(serve)));
    Ok(Cost { micros, bytes: heap.bytes_max })
}
