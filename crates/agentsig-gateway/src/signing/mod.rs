//! The signing proxy: an HTTP proxy on loopback that opens an agent's TLS, signs each request and
//! sends it on. Whoever can use it can sign as the agent, so it demands a random password.

mod authority;
mod child;
mod door;
mod environment;
mod failure;
mod hosts;
mod password;
mod relay;
mod route;
#[cfg(unix)]
mod signals;
mod sites;

use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use agentsig::Signer;
use agentsig::sign::{AnySigner, Scope};
use agentsig_config::internal::files;
use anyhow::{Context, Result, ensure};

use self::authority::Authority;
use self::door::{Door, IDLE_TIMEOUT};
pub use self::environment::Access;
pub use self::hosts::Host;
use self::password::Password;
use self::relay::Relay;
use self::route::Route;
use self::sites::Sites;
use crate::listener::{Limits, Listener};
use crate::shutdown::Shutdown;

/// What to sign, and how.
pub struct Settings {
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
    _running: Shutdown,
}

impl SigningProxy {
    /// Checks the settings, and serves until it is dropped.
    pub async fn start(settings: Settings) -> Result<Self> {
        let Settings { signer, listen, only, extra_ca, allow_http } = settings;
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
        let relay = Relay::new(signer, Sites::new(route.clone()), only, allow_http);
        let authority = Authority::new().context("cannot make a certificate authority")?;
        let password = Password::generate();

        let limits = Limits { idle_timeout: IDLE_TIMEOUT, ..Limits::default() };
        let listener = Listener::bind(address, None, limits).await?;
        let access = Access::new(listener.address()?, password.clone(), &authority, &extra)?;
        let mut running = Shutdown::default();
        let stopping = running.stopping();
        let door = Arc::new(Door { password, authority, route, relay, stopping: stopping.clone() });
        running.spawn(listener.run(move |request, _| door.clone().answer(request), stopping));
        Ok(Self { access, _running: running })
    }

    /// What a client needs in order to use it.
    pub fn access(&self) -> &Access {
        &self.access
    }

    /// Runs a program that is set up to use the proxy, and gives its status as a shell would.
    pub async fn run(self, program: &OsString, arguments: &[OsString]) -> Result<u8> {
        let mut command = tokio::process::Command::new(program);
        self.access.configure(command.args(arguments).as_std_mut())?;
        child::run(command).await
    }
}
