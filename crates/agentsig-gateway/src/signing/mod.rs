//! The signing proxy: an HTTP proxy on loopback that opens an agent's TLS, signs each request and
//! sends it on. Whoever can use it can sign as the agent, so it demands a random password.

mod authority;
mod child;
mod environment;
mod failure;
mod hosts;
mod password;
mod pool;
mod relay;
mod route;
mod server;
#[cfg(unix)]
mod signals;

use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use agentsig::Signer;
use agentsig::sign::{AnySigner, OutgoingRequest, Scope, SignError};
use agentsig_config::internal::files;
use anyhow::{Context, Result, ensure};

use self::authority::Authority;
pub use self::environment::Access;
pub use self::failure::start_log;
pub use self::hosts::Host;
use self::password::Password;
use self::pool::Pool;
use self::relay::Relay;
use self::route::Route;
use self::server::{IDLE_TIMEOUT, Server};
use crate::listener::{Limits, Listener};
use crate::serve::descriptors;
use crate::shutdown::Shutdown;

/// What to sign, and how.
pub struct SigningOptions {
    /// Signs each request.
    pub signer: AnySigner,
    /// An address on loopback. Default: any free port.
    pub listen: Option<SocketAddr>,
    /// The hosts to sign for. Empty means all.
    pub only: Vec<Host>,
    /// Files of authorities to trust for sites, besides the system's.
    pub extra_ca: Vec<PathBuf>,
    /// Whether to sign for http beyond loopback.
    pub allow_http: bool,
}

/// A running signing proxy.
pub struct SigningProxy {
    access: Access,
    opens_all: bool,
    has_signed: Arc<AtomicBool>,
    _running: Shutdown,
}

impl SigningProxy {
    /// Checks the options, and serves until it is dropped.
    pub async fn start(options: SigningOptions) -> Result<Self> {
        let SigningOptions { signer, listen, only, extra_ca, allow_http } = options;
        let address = listen.unwrap_or((Ipv4Addr::LOCALHOST, 0).into());
        ensure!(
            address.ip().is_loopback(),
            "--listen must be on loopback, such as 127.0.0.1:{}, since whoever reaches the proxy \
             can sign as the agent",
            address.port()
        );
        ensure!(
            signer.scope() == Scope::AnyOrigin || !only.is_empty(),
            "this scheme needs --only HOST, since its signatures must not reach other sites"
        );
        let mut extra = Vec::new();
        for path in &extra_ca {
            extra.extend(files::certificates(path)?);
        }
        let route = Route::from_environment(&extra)?;
        let (opens_all, has_signed) = (only.is_empty(), Arc::<AtomicBool>::default());
        let signer = AnySigner::new(TrackedSigner { signer, has_signed: has_signed.clone() });
        let relay = Relay::new(signer, Pool::new(route.clone()), only, allow_http);
        let authority = Authority::new().context("cannot make a certificate authority")?;
        let password = Password::generate();

        // The limit on open files is the only one.
        let max_connections = const { NonZeroU32::new(1 << 20).unwrap() };
        let limits = Limits { max_connections, idle_timeout: IDLE_TIMEOUT, ..Limits::default() };
        let listener = Listener::bind(address, None, limits).await?;
        let listener = listener.on_unparsed(|_, error| failure::unparsed(error));
        let access = Access::new(listener.address()?, password.clone(), &authority, &extra)?;
        let mut running = Shutdown::default();
        let stopping = running.stopping();
        let port = listener.address()?.port();
        let server = Arc::new(Server {
            port,
            password,
            authority,
            route,
            relay,
            stopping: stopping.clone(),
        });
        running.spawn(listener.run(move |request, _| server.clone().answer(request), stopping));
        Ok(Self { access, opens_all, has_signed, _running: running })
    }

    /// What a client needs in order to use it.
    pub fn access(&self) -> &Access {
        &self.access
    }

    /// Runs a program that is set up to use the proxy for all hosts but the `direct` ones, and gives
    /// its status as a shell would.
    pub async fn run(
        self,
        program: &OsString,
        arguments: &[OsString],
        direct: &[Host],
    ) -> Result<u8> {
        let mut command = tokio::process::Command::new(program);
        let opens_all = self.opens_all && direct.is_empty();
        self.access.configure(command.args(arguments).as_std_mut(), direct, opens_all)?;
        let status = child::run(command).await?;
        self.end();
        Ok(status)
    }

    /// Serves clients that something else starts, until `stopped`.
    pub async fn serve_until(self, stopped: impl Future) {
        descriptors::raise_limit();
        stopped.await;
        self.end();
    }

    fn end(self) {
        if !self.has_signed.load(Ordering::Relaxed) {
            crate::log::message(
                "agentsig run: no request was signed; a client that ignores the proxy's variables \
                 goes straight to the site",
            );
        }
    }
}

/// A signer that notes whether it has ever added a signature.
struct TrackedSigner {
    signer: AnySigner,
    has_signed: Arc<AtomicBool>,
}

impl Signer for TrackedSigner {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        let before = request.view().headers().len();
        self.signer.sign(request).await?;
        self.has_signed.fetch_or(request.view().headers().len() > before, Ordering::Relaxed);
        Ok(())
    }

    fn wrapped(&self) -> Option<&impl Signer> {
        Some(&self.signer)
    }
}
