//! A TLS server and a DNS server on loopback, for every name under one domain. They are not the
//! tests' own, since `cargo package --workspace` refuses a dependency on an unpublished crate.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, anyhow};
use axum::Router;
use hickory_resolver::proto::op::{Message, OpCode, ResponseCode};
use hickory_resolver::proto::rr::rdata::TXT;
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, UdpSocket};
use tokio::time::{Instant, sleep_until};
use tokio_rustls::TlsAcceptor;

/// Every name under this domain is this host. Names elsewhere do not exist.
pub(crate) const DOMAIN: &str = "agents.test";

/// One TXT record for each name.
pub(crate) type Records = Arc<Mutex<HashMap<String, String>>>;

/// How reverse lookups are answered, and what has been seen of the slow ones. No address has a name.
#[derive(Default)]
pub(crate) struct ReverseZones {
    /// `None` answers at once.
    pub(crate) delay: Option<Duration>,
    /// When each name is answered. A client may repeat a query, which is still one lookup.
    due: HashMap<Name, Instant>,
    /// The most that were waiting at one time.
    pub(crate) most_in_flight: usize,
}

impl ReverseZones {
    /// How many lookups have been made to wait.
    pub(crate) fn delayed(&self) -> usize {
        self.due.len()
    }

    /// When to answer, unless that is at once.
    fn admit(&mut self, request: &Message) -> Option<Instant> {
        let query = request.queries.first().filter(|it| it.query_type() == RecordType::PTR)?;
        let (now, delay) = (Instant::now(), self.delay?);
        let due = *self.due.entry(query.name().clone()).or_insert(now + delay);
        let in_flight = self.due.values().filter(|due| **due > now).count();
        self.most_in_flight = self.most_in_flight.max(in_flight);
        Some(due)
    }
}

/// Serves `router` as `name`, and gives the port and the certificate to trust.
pub(crate) async fn web(router: Router, name: &str) -> Result<(u16, String)> {
    let made = rcgen::generate_simple_self_signed([name.to_owned()])?;
    let key = made.signing_key.serialize_der().try_into().map_err(|why| anyhow!("{why}"))?;
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let config = rustls::ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?;
    let config =
        config.with_no_client_auth().with_single_cert(vec![made.cert.der().clone()], key)?;
    let (tls, service) = (TlsAcceptor::from(Arc::new(config)), TowerToHyperService::new(router));
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let port = listener.local_addr()?.port();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (tls, service) = (tls.clone(), service.clone());
            tokio::spawn(async move {
                stream.set_nodelay(true)?;
                let stream = TokioIo::new(tls.accept(stream).await?);
                anyhow::Ok(http1::Builder::new().serve_connection(stream, service).await?)
            });
        }
    });
    Ok((port, made.cert.pem()))
}

pub(crate) async fn dns(records: Records, reverse: Arc<Mutex<ReverseZones>>) -> Result<SocketAddr> {
    let socket = Arc::new(UdpSocket::bind("127.0.0.1:0").await?);
    let address = socket.local_addr()?;
    tokio::spawn(async move {
        let mut packet = [0; 1500];
        while let Ok((len, peer)) = socket.recv_from(&mut packet).await {
            let Ok(request) = Message::from_vec(&packet[..len]) else { continue };
            let Some(reply) = reply(&request, &records) else { continue };
            let Some(due) = reverse.lock().unwrap().admit(&request) else {
                let _ = socket.send_to(&reply, peer).await;
                continue;
            };
            let socket = socket.clone();
            tokio::spawn(async move {
                sleep_until(due).await;
                socket.send_to(&reply, peer).await
            });
        }
    });
    Ok(address)
}

fn reply(request: &Message, records: &Records) -> Option<Vec<u8>> {
    let (query, mut reply) =
        (request.queries.first()?, Message::response(request.metadata.id, OpCode::Query));
    let name = query.name().to_lowercase().to_ascii();
    let name = name.trim_end_matches('.');
    let data = match query.query_type() {
        _ if !name.ends_with(DOMAIN) => {
            reply.metadata.response_code = ResponseCode::NXDomain;
            None
        }
        RecordType::A => Some(RData::A(Ipv4Addr::LOCALHOST.into())),
        RecordType::TXT => {
            let text = records.lock().ok()?.get(name).cloned();
            Some(RData::TXT(TXT::try_new(text.map(String::into_bytes).into_iter()).ok()?))
        }
        _ => None,
    };
    reply.add_query(query.clone());
    reply.add_answers(data.map(|data| Record::from_rdata(query.name().clone(), 3600, data)));
    reply.to_vec().ok()
}
