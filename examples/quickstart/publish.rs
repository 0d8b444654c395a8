//! Stand-ins on loopback for the agent's web server and its DNS provider.

use std::net::SocketAddr;
use std::sync::Arc;

use agentsig::apertoid::Zone;
use agentsig::tower::DirectoryService;
use agentsig::{BoxError, SigningKey};
use hickory_resolver::proto::op::{Message, OpCode};
use hickory_resolver::proto::rr::rdata::TXT;
use hickory_resolver::proto::rr::{RData, Record};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, UdpSocket};
use tokio_rustls::TlsAcceptor;

pub(crate) struct Directory {
    pub(crate) origin: String,
    pub(crate) certificate: String,
}

/// Serves the directory of `key` over TLS, with a certificate of its own making.
pub(crate) async fn directory(key: &SigningKey) -> Result<Directory, BoxError> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let origin = format!("https://{}", listener.local_addr()?);
    let service = TowerToHyperService::new(DirectoryService::new(&origin, [key.clone()])?);

    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let tls = rustls::ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(
            vec![made.cert.der().clone()],
            made.signing_key.serialize_der().try_into()?,
        )?;
    let acceptor = TlsAcceptor::from(Arc::new(tls));
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            if let Ok(stream) = acceptor.accept(stream).await {
                tokio::spawn(
                    http1::Builder::new().serve_connection(TokioIo::new(stream), service.clone()),
                );
            }
        }
    });
    Ok(Directory { origin, certificate: made.cert.pem() })
}

/// Answers DNS queries for the records of `zone`.
pub(crate) async fn dns(zone: Zone) -> Result<SocketAddr, BoxError> {
    let socket = UdpSocket::bind("127.0.0.1:0").await?;
    let address = socket.local_addr()?;
    tokio::spawn(async move {
        let mut packet = [0; 1500];
        while let Ok((len, peer)) = socket.recv_from(&mut packet).await {
            if let Some(answer) = answer(&zone, &packet[..len]) {
                let _ = socket.send_to(&answer, peer).await;
            }
        }
    });
    Ok(address)
}

fn answer(zone: &Zone, packet: &[u8]) -> Option<Vec<u8>> {
    let request = Message::from_vec(packet).ok()?;
    let query = request.queries.first()?;
    let asked = query.name().to_lowercase().to_ascii();
    let mut response = Message::response(request.metadata.id, OpCode::Query);
    response.add_query(query.clone());
    for (_, text) in zone.records().filter(|(name, _)| asked.strip_suffix('.') == Some(name)) {
        response.add_answer(Record::from_rdata(
            query.name().clone(),
            60,
            RData::TXT(TXT::try_new([text.into_bytes()].into_iter()).ok()?),
        ));
    }
    response.to_vec().ok()
}
