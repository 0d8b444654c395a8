//! Requests per second and latency of an axum server, with and without the layer.

use std::net::SocketAddr;
use std::time::Instant;

use agentsig::VerifyLayer;
use agentsig::redis::RedisNonceStore;
use anyhow::{Context, Result, ensure};
use axum::Router;
use axum::serve::ListenerExt;
use bytes::Bytes;
use futures_util::future::try_join_all;
use http::header::HOST;
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};

use crate::agents::Agent;
use crate::process;
use crate::report::Table;
use crate::site::{self, Site};
use crate::timing::{Series, micros};

const CONNECTIONS: usize = 32;
const REQUESTS_EACH: usize = 500;
const ROUNDS: usize = 9;

pub(crate) fn run() -> Result<()> {
    let site = Site::start()?;
    let (agent, resolver) = (site.web_bot_auth(0), site.resolver()?.build()?);
    // One thread serves and one asks.
    let server = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let client = Builder::new_current_thread().enable_all().build()?;
    let redis = process::redis(&[])?;
    let store = RedisNonceStore::connect(format!("redis://{}", redis.address));

    let app = Router::new().fallback(async || "ok");
    let in_memory = site::verifier(&resolver).build()?;
    let in_redis = site::verifier(&resolver).nonce_store(server.block_on(store)?);
    let mut setups = [
        Setup::new("axum alone", app.clone(), &server)?,
        Setup::new("With the layer", app.clone().layer(VerifyLayer::new(in_memory)), &server)?,
        Setup::new("With Redis nonces", app.layer(VerifyLayer::new(in_redis.build()?)), &server)?,
    ];
    for setup in &setups {
        client.block_on(drive(setup.address, &agent))?;
    }
    for _ in 0..ROUNDS {
        for setup in &mut setups {
            let (rate, latencies) = client.block_on(drive(setup.address, &agent))?;
            setup.rates.push(rate);
            latencies.into_iter().for_each(|latency| setup.latencies.push(latency));
        }
    }

    let table = Table::new(&["Server", "Requests/s", "p50 ms", "p99 ms"]);
    for Setup { name, rates, latencies, .. } in setups {
        let [p50, p99] = [0.5, 0.99].map(|it| format!("{:.2}", latencies.quantile(it) / 1e3));
        table.row(&[&name, &format!("{:.0}", rates.median()), &p50, &p99]);
    }
    Ok(())
}

struct Setup {
    name: &'static str,
    address: SocketAddr,
    rates: Series,
    latencies: Series,
}

impl Setup {
    fn new(name: &'static str, app: Router, runtime: &Runtime) -> Result<Self> {
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0"))?;
        let address = listener.local_addr()?;
        let listener = listener.tap_io(|tcp| _ = tcp.set_nodelay(true));
        runtime.spawn(axum::serve(listener, app).into_future());
        Ok(Self { name, address, rates: Series::default(), latencies: Series::default() })
    }
}

/// Sends one round of requests, signed beforehand. Gives their rate, and each one's microseconds.
async fn drive(address: SocketAddr, agent: &Agent) -> Result<(f64, Vec<f64>)> {
    let batch = || (0..REQUESTS_EACH).map(|_| as_http1(agent.get())).collect();
    let batches = (0..CONNECTIONS).map(|_| batch()).collect::<Result<Vec<_>>>()?;
    let start = Instant::now();
    let tasks = batches.into_iter().map(|batch| tokio::spawn(converse(address, batch)));
    let latencies = try_join_all(tasks).await?.into_iter().collect::<Result<Vec<_>>>()?.concat();
    Ok((latencies.len() as f64 / start.elapsed().as_secs_f64(), latencies))
}

async fn converse(address: SocketAddr, requests: Vec<Request<Full<Bytes>>>) -> Result<Vec<f64>> {
    let tcp = TcpStream::connect(address).await?;
    tcp.set_nodelay(true)?;
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(tcp)).await?;
    tokio::spawn(connection);
    let mut latencies = Vec::with_capacity(requests.len());
    for request in requests {
        let start = Instant::now();
        sender.ready().await?;
        let (head, body) = sender.send_request(request).await?.into_parts();
        let body = body.collect().await?.to_bytes();
        ensure!(head.status == StatusCode::OK, "a request was refused: {body:?}");
        latencies.push(micros(start.elapsed()));
    }
    Ok(latencies)
}

fn as_http1(request: Request<Bytes>) -> Result<Request<Full<Bytes>>> {
    let (mut head, body) = request.into_parts();
    head.headers.insert(HOST, head.uri.host().context("no host")?.try_into()?);
    head.uri = head.uri.path().parse()?;
    Ok(Request::from_parts(head, Full::new(body)))
}
