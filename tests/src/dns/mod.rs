mod signing;
mod zone;

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use agentsig::apertoid::Zone;
use hickory_resolver::proto::op::{Message, OpCode, ResponseCode};
use hickory_resolver::proto::rr::rdata::{CNAME, NS, PTR, TXT};
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::JoinSet;

use self::signing::ZoneKey;
use self::zone::Zones;

const MAX_LOGGED: usize = 10_000;

/// A DNS server on 127.0.0.1, over UDP and TCP, that answers for every name as a recursive server
/// would. A name without records does not exist, unless a `*.` name covers it.
#[derive(Debug)]
pub struct DnsServer {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
    _tasks: JoinSet<()>,
}

/// A way in which a [`DnsServer`] misbehaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DnsFault {
    /// Answers SERVFAIL.
    ServFail,
    /// Answers REFUSED.
    Refused,
    /// Never answers.
    Silence,
    /// Never answers queries for IPv4 addresses.
    SilenceOnA,
    /// Truncates every UDP answer, and not only those that are too long.
    Truncate,
    /// Gives a CNAME without the records of its target.
    BareAliases,
    /// Adds a TXT record about another name.
    StrayRecord,
    /// Spoils every signature but those over the zone's key.
    BadSignatures,
    /// Leaves out those signatures.
    NoSignatures,
}

/// A query that a [`DnsServer`] received.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DnsQuery {
    /// In lower case, with its final dot.
    pub name: String,
    /// Such as `TXT`.
    pub kind: &'static str,
    /// Whether it came over TCP.
    pub tcp: bool,
}

#[derive(Debug, Default)]
struct State {
    zones: Zones,
    fault: Option<DnsFault>,
    delay: Duration,
    log: Vec<DnsQuery>,
}

impl DnsServer {
    /// Starts a server with no records.
    pub async fn start() -> Self {
        let (udp, tcp) = bind().await;
        let (address, state) = (udp.local_addr().unwrap(), Arc::<Mutex<State>>::default());
        let mut tasks = JoinSet::new();
        tasks.spawn(serve_udp(udp, state.clone()));
        tasks.spawn(serve_tcp(tcp, state.clone()));
        Self { address, state, _tasks: tasks }
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Replaces the TXT records at `name`. One over 255 bytes is split into several strings.
    pub fn set_txt(&self, name: &str, ttl: u32, records: &[&str]) {
        let records = records.iter().map(|text| txt(text.as_bytes().chunks(255)));
        self.set(name, RecordType::TXT, ttl, records);
    }

    /// Replaces the TXT records at `name` with one that is made of these strings.
    pub fn set_txt_strings(&self, name: &str, ttl: u32, strings: &[&str]) {
        self.set(name, RecordType::TXT, ttl, [txt(strings.iter().map(|it| it.as_bytes()))]);
    }

    /// Publishes an ApertoID agent's records.
    pub fn publish(&self, zone: &Zone, ttl: u32) {
        zone.records().for_each(|(name, text)| self.set_txt(name, ttl, &[&text]));
    }

    /// Replaces the addresses of `name`.
    pub fn set_addresses(&self, name: &str, addresses: &[&str]) {
        let all = addresses.iter().map(|it| RData::from(it.parse::<IpAddr>().unwrap()));
        for kind in [RecordType::A, RecordType::AAAA] {
            self.set(name, kind, 60, all.clone().filter(|it| it.record_type() == kind));
        }
    }

    /// Gives `address` these names in reverse DNS.
    pub fn set_ptr(&self, address: &str, names: &[&str]) {
        let name = Name::from(address.parse::<IpAddr>().unwrap()).to_ascii();
        self.set(&name, RecordType::PTR, 60, names.iter().map(|it| RData::PTR(PTR(absolute(it)))));
    }

    /// Makes `name` an alias of `target`.
    pub fn set_cname(&self, name: &str, ttl: u32, target: &str) {
        self.set(name, RecordType::CNAME, ttl, [RData::CNAME(CNAME(absolute(target)))]);
    }

    /// Removes every record at `name`.
    pub fn remove(&self, name: &str) {
        self.state().zones.remove(&absolute(name));
    }

    /// Sets how long an answer without records may be kept. It starts at 60 s.
    pub fn set_negative_ttl(&self, ttl: u32) {
        self.state().zones.negative_ttl = ttl;
    }

    /// Signs everything at and below `apex`, and gives the `DNSKEY` line to trust.
    pub fn sign_zone(&self, apex: &str) -> String {
        let key = ZoneKey::generate(absolute(apex));
        let anchor = key.trust_anchor();
        self.set(apex, RecordType::DNSKEY, 3600, [key.dnskey()]);
        self.add_zone(apex);
        self.state().zones.key = Some(key);
        anchor
    }

    /// Starts a zone at `apex`. Inside the signed zone, it is provably unsigned.
    pub fn add_zone(&self, apex: &str) {
        self.set(apex, RecordType::NS, 3600, [RData::NS(NS(absolute("ns.test")))]);
    }

    /// Misbehaves from now on, or with `None` stops.
    pub fn set_fault(&self, fault: impl Into<Option<DnsFault>>) {
        self.state().fault = fault.into();
    }

    /// Takes this long over each UDP answer, one after another.
    pub fn set_delay(&self, delay: Duration) {
        self.state().delay = delay;
    }

    /// The queries so far, up to the first 10,000. A client may repeat one that is answered slowly.
    pub fn queries(&self) -> Vec<DnsQuery> {
        self.state().log.clone()
    }

    fn set(&self, name: &str, kind: RecordType, ttl: u32, data: impl IntoIterator<Item = RData>) {
        self.state().zones.set(absolute(name), kind, ttl, data);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

impl State {
    fn answer(&mut self, packet: &[u8], tcp: bool) -> Option<Vec<u8>> {
        let request = Message::from_vec(packet).ok()?;
        let query = request.queries.first()?;
        if self.log.len() < MAX_LOGGED {
            let name = query.name().to_lowercase().to_ascii();
            self.log.push(DnsQuery { name, kind: query.query_type().into(), tcp });
        }
        let mut response = Message::response(request.metadata.id, OpCode::Query);
        response.metadata.recursion_available = true;
        response.add_query(query.clone());
        response.edns = request.edns.clone();
        match self.fault {
            Some(DnsFault::Silence) => return None,
            Some(DnsFault::SilenceOnA) if query.query_type() == RecordType::A => return None,
            Some(DnsFault::ServFail) => response.metadata.response_code = ResponseCode::ServFail,
            Some(DnsFault::Refused) => response.metadata.response_code = ResponseCode::Refused,
            fault => {
                let dnssec = request.edns.as_ref().is_some_and(|edns| edns.flags().dnssec_ok);
                self.zones.answer(query, dnssec, fault, &mut response);
            }
        }
        let bytes = response.to_vec().unwrap();
        let too_long = bytes.len() > request.max_payload().into();
        if !tcp && (too_long || self.fault == Some(DnsFault::Truncate)) {
            return response.truncate().to_vec().ok();
        }
        Some(bytes)
    }
}

/// A port that is free for UDP may be taken for TCP.
async fn bind() -> (UdpSocket, TcpListener) {
    for _ in 0..100 {
        let udp = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        if let Ok(tcp) = TcpListener::bind(udp.local_addr().unwrap()).await {
            return (udp, tcp);
        }
    }
    panic!("no port is free for both UDP and TCP");
}

async fn serve_udp(socket: UdpSocket, state: Arc<Mutex<State>>) {
    let mut packet = [0; 4096];
    while let Ok((length, client)) = socket.recv_from(&mut packet).await {
        let answer = state.lock().unwrap().answer(&packet[..length], false);
        let delay = state.lock().unwrap().delay;
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        if let Some(answer) = answer {
            let _ = socket.send_to(&answer, client).await;
        }
    }
}

async fn serve_tcp(listener: TcpListener, state: Arc<Mutex<State>>) {
    let mut connections = JoinSet::new();
    while let Ok((stream, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        connections.spawn(converse(stream, state.clone()));
    }
}

async fn converse(mut stream: TcpStream, state: Arc<Mutex<State>>) -> std::io::Result<()> {
    loop {
        let mut packet = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut packet).await?;
        let answer = state.lock().unwrap().answer(&packet, true);
        if let Some(answer) = answer {
            let length = u16::try_from(answer.len()).unwrap().to_be_bytes();
            stream.write_all(&[&length[..], &answer].concat()).await?;
        }
    }
}

fn txt<'a>(strings: impl IntoIterator<Item = &'a [u8]>) -> RData {
    RData::TXT(TXT::try_new(strings.into_iter().map(Box::<[u8]>::from)).unwrap())
}

fn absolute(name: &str) -> Name {
    let mut name = Name::from_ascii(name).unwrap();
    name.set_fqdn(true);
    name
}
