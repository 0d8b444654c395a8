//! A network between the store and Redis that fails when told to.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use agentsig_redis::{RedisNonceStore, RedisNonceStoreBuilder};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

#[derive(Default)]
pub(crate) struct Proxy {
    pub(crate) port: u16,
    accepted: AtomicUsize,
    open: AtomicUsize,
    /// Connections numbered below this stay open and carry nothing.
    silent_below: AtomicUsize,
    lose_reply: AtomicBool,
    refuse: AtomicBool,
}

impl Proxy {
    pub(crate) async fn start(redis_port: u16) -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let proxy = Arc::new(Self { port, ..Self::default() });
        let shared = Arc::clone(&proxy);
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let (proxy, number) = (Arc::clone(&shared), shared.accepted.fetch_add(1, SeqCst));
                if proxy.refuse.load(SeqCst) {
                    continue;
                }
                proxy.open.fetch_add(1, SeqCst);
                tokio::spawn(async move {
                    let _ = proxy.relay(client, number, redis_port).await;
                    proxy.open.fetch_sub(1, SeqCst);
                });
            }
        });
        proxy
    }

    pub(crate) fn builder(&self) -> RedisNonceStoreBuilder {
        RedisNonceStore::builder(format!("redis://127.0.0.1:{}", self.port))
    }

    pub(crate) fn accepted(&self) -> usize {
        self.accepted.load(SeqCst)
    }

    pub(crate) fn open(&self) -> usize {
        self.open.load(SeqCst)
    }

    /// Drops every byte of today's connections for good, as a firewall that forgot them would.
    pub(crate) fn silence_open_connections(&self) {
        self.silent_below.store(self.accepted(), SeqCst);
    }

    pub(crate) fn refuse_new_connections(&self) {
        self.refuse.store(true, SeqCst);
    }

    /// Closes the connection in place of the next `OK`, or the next 0 from a script.
    pub(crate) fn lose_next_ok(&self) {
        self.lose_reply.store(true, SeqCst);
    }

    async fn relay(&self, mut client: TcpStream, number: usize, port: u16) -> io::Result<()> {
        let mut redis = TcpStream::connect(("127.0.0.1", port)).await?;
        let (mut command, mut reply) = ([0; 4096], [0; 4096]);
        loop {
            let (bytes, to) = tokio::select! {
                read = client.read(&mut command) => (&command[..read?], &mut redis),
                read = redis.read(&mut reply) => (&reply[..read?], &mut client),
            };
            let succeeds = matches!(bytes, b"+OK\r\n" | b":0\r\n");
            if bytes.is_empty() || (succeeds && self.lose_reply.swap(false, SeqCst)) {
                return Ok(());
            }
            if number >= self.silent_below.load(SeqCst) {
                to.write_all(bytes).await?;
            }
        }
    }
}
