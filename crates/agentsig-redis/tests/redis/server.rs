//! `redis-server` processes on loopback, killed when dropped.

use std::fs;
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use agentsig_redis::{RedisNonceStore, RedisNonceStoreBuilder};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use redis::{FromRedisValue, IntoConnectionInfo};
use tempfile::TempDir;

use crate::eventually;

pub(crate) struct Redis {
    child: Option<Child>,
    dir: TempDir,
    config: String,
    pub(crate) port: u16,
    bus_port: u16,
}

impl Redis {
    /// `config` holds lines of redis.conf, in which `{port}` and `{bus}` stand for free ports.
    pub(crate) async fn start(config: &str) -> Self {
        let dir = TempDir::new().unwrap();
        let mut redis = Self { child: None, dir, config: config.into(), port: 0, bus_port: 0 };
        // Another test may take a port between our letting go of it and Redis's binding it.
        for _ in 0..5 {
            let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
            [redis.port, redis.bus_port] = listeners.map(|it| it.local_addr().unwrap().port());
            if redis.spawn().await {
                return redis;
            }
        }
        panic!("redis-server does not start:\n{}", redis.log());
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub(crate) fn builder(&self) -> RedisNonceStoreBuilder {
        RedisNonceStore::builder(self.url())
    }

    /// Waits until the reply to `command` has `text` in it.
    pub(crate) async fn wait_for(&self, command: &str, text: &str) {
        eventually(text, async || self.run::<String>(command).contains(text)).await;
    }

    /// A replica of this server that has caught up.
    pub(crate) async fn replica(&self, config: &str) -> Self {
        self.run::<()>("CONFIG SET repl-diskless-sync-delay 0");
        let replica = Self::start(&format!("replicaof 127.0.0.1 {}\n{config}", self.port)).await;
        replica.wait_for("INFO replication", "master_link_status:up").await;
        replica
    }

    /// Runs a command over the server's Unix socket.
    pub(crate) fn run<T: FromRedisValue>(&self, command: &str) -> T {
        self.try_run(command).unwrap()
    }

    pub(crate) fn try_run<T: FromRedisValue>(&self, command: &str) -> redis::RedisResult<T> {
        let url = format!("unix://{}/socket", self.dir.path().display());
        let info = url.into_connection_info().unwrap();
        // The server would count a refused `CLIENT SETINFO` among its errors.
        let settings = info.redis_settings().clone().set_skip_set_lib_name();
        let client = redis::Client::open(info.set_redis_settings(settings));
        let mut connection = client.unwrap().get_connection().unwrap();
        let words: Vec<_> = command.split(' ').collect();
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection)
    }

    pub(crate) fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    pub(crate) async fn restart(&mut self) {
        eventually("Redis restarts", async || self.spawn().await).await;
    }

    pub(crate) fn freeze(&self) {
        self.signal("STOP");
    }

    pub(crate) fn thaw(&self) {
        self.signal("CONT");
    }

    fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.as_ref().unwrap().id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    async fn spawn(&mut self) -> bool {
        let base = "bind 127.0.0.1\nport {port}\nunixsocket socket\nsave ''\nlogfile log";
        let config = format!("{base}\n{}\n", self.config)
            .replace("{port}", &self.port.to_string())
            .replace("{bus}", &self.bus_port.to_string());
        fs::write(self.dir.path().join("redis.conf"), config).unwrap();
        fs::write(self.dir.path().join("log"), "").unwrap();
        let mut command = Command::new("redis-server");
        command.arg("redis.conf").current_dir(&self.dir).stdin(Stdio::null());
        command.args(self.config.contains("sentinel monitor").then_some("--sentinel"));
        self.child = Some(command.spawn().expect("redis-server is installed"));
        let mut ready = false;
        eventually("Redis is ready or has exited", async || {
            let log = self.log().to_lowercase();
            ready = log.contains("ready to accept connections") || log.contains("+monitor");
            ready || self.child.as_mut().unwrap().try_wait().unwrap().is_some()
        })
        .await;
        ready
    }

    fn log(&self) -> String {
        fs::read_to_string(self.dir.path().join("log")).unwrap()
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}

pub(crate) struct Cluster {
    pub(crate) nodes: Vec<Redis>,
    config: String,
}

impl Cluster {
    /// Three primaries.
    pub(crate) async fn start(config: &str) -> Self {
        let config = format!("cluster-enabled yes\ncluster-port {{bus}}\n{config}");
        let mut cluster = Self { nodes: Vec::new(), config };
        for slots in ["0 5460", "5461 10922", "10923 16383"] {
            cluster.add().await.run::<()>(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
        }
        cluster.wait_for("CLUSTER INFO", "cluster_state:ok").await;
        cluster
    }

    /// Adds a replica of the first node.
    pub(crate) async fn add_replica(&mut self) {
        let primary: String = self.nodes[0].run("CLUSTER MYID");
        self.add().await;
        self.wait_for("CLUSTER NODES", &primary).await;
        let replica = self.nodes.last().unwrap();
        replica.run::<()>(&format!("CLUSTER REPLICATE {primary}"));
        self.wait_for("CLUSTER NODES", &format!("slave {primary}")).await;
        let synced = async || replica.run::<String>("INFO").contains("master_link_status:up");
        eventually("the replica has caught up", synced).await;
    }

    pub(crate) fn builder(&self) -> RedisNonceStoreBuilder {
        RedisNonceStore::cluster(self.nodes.iter().map(Redis::url))
    }

    async fn add(&mut self) -> &Redis {
        let new = Redis::start(&self.config).await;
        for Redis { port, bus_port, .. } in &self.nodes {
            new.run::<()>(&format!("CLUSTER MEET 127.0.0.1 {port} {bus_port}"));
        }
        self.nodes.push(new);
        self.nodes.last().unwrap()
    }

    async fn wait_for(&self, command: &str, text: &str) {
        let says = |node: &Redis| node.run::<String>(command).contains(text);
        eventually(text, async || self.nodes.iter().all(says)).await;
    }
}

/// A new CA, and a certificate from it for 127.0.0.1.
pub(crate) struct Tls {
    pub(crate) ca: CertifiedIssuer<'static, KeyPair>,
    dir: TempDir,
}

impl Tls {
    pub(crate) fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "agentsig test CA");
        let ca = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let (key, dir) = (KeyPair::generate().unwrap(), TempDir::new().unwrap());
        let leaf = CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &ca);
        fs::write(dir.path().join("cert"), leaf.unwrap().pem()).unwrap();
        fs::write(dir.path().join("key"), key.serialize_pem()).unwrap();
        fs::write(dir.path().join("ca"), ca.pem()).unwrap();
        Self { ca, dir }
    }

    /// Another certificate from the CA, and its key, in PEM.
    pub(crate) fn client(&self) -> (String, String) {
        let key = KeyPair::generate().unwrap();
        let leaf = CertificateParams::new(["shop".into()]).unwrap().signed_by(&key, &self.ca);
        (leaf.unwrap().pem(), key.serialize_pem())
    }

    /// Replaces the server's certificate with one from `openssl req -x509`, and gives it.
    pub(crate) fn self_sign(&self, options: &str) -> Vec<u8> {
        let request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=redis -keyout key -out cert";
        let mut openssl = Command::new("openssl");
        openssl.args(request.split(' ')).args(options.split(' ')).current_dir(&self.dir);
        assert!(openssl.output().expect("openssl is installed").status.success());
        fs::read(self.dir.path().join("cert")).unwrap()
    }

    pub(crate) fn config(&self) -> String {
        let dir = self.dir.path().display();
        format!(
            "port 0\ntls-port {{port}}\ntls-auth-clients no\ntls-cluster yes\n\
             tls-cert-file {dir}/cert\ntls-key-file {dir}/key\ntls-ca-cert-file {dir}/ca"
        )
    }

    pub(crate) fn url(redis: &Redis) -> String {
        redis.url().replace("redis:", "rediss:")
    }
}
