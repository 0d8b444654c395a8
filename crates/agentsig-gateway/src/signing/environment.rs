//! What a client must be told in order to use the proxy and to trust it.

use std::env;
use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use agentsig_config::internal::files;
use anyhow::{Context, Result};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rustls::pki_types::CertificateDer;
use tempfile::TempDir;

use super::authority::Authority;
use super::hosts::Host;
use super::password::{Password, USER};

const PROXY_VARIABLES: [&str; 6] =
    ["http_proxy", "https_proxy", "all_proxy", "HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"];
/// Each names a file of authorities to trust.
const TRUST_VARIABLES: [&str; 10] = [
    "SSL_CERT_FILE",
    "CURL_CA_BUNDLE",
    "REQUESTS_CA_BUNDLE",
    "NODE_EXTRA_CA_CERTS",
    "AWS_CA_BUNDLE",
    "DENO_CERT",
    "GIT_SSL_CAINFO",
    "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH",
    "HTTPLIB2_CA_CERTS",
    "PIP_CERT",
];
const NODE_FETCH: &str = include_str!("node_fetch.cjs");

/// The proxy's address, its password and its certificates. The files go when this is dropped, and
/// none of them holds a secret of ours.
pub struct Access {
    address: SocketAddr,
    password: Password,
    pin: String,
    /// This run's authority and the extra ones, in PEM.
    added: String,
    /// A file of those and the system's, which are still needed for hosts that are not opened.
    bundle: PathBuf,
    folder: TempDir,
}

impl Access {
    pub(super) fn new(
        address: SocketAddr,
        password: Password,
        authority: &Authority,
        extra: &[CertificateDer<'_>],
    ) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("agentsig-run-").tempdir();
        let folder = folder.context("cannot make a temporary folder")?;
        let added = pem([authority.certificate()]) + &pem(extra);
        let system = pem(&rustls_native_certs::load_native_certs().certs);
        let bundle = write(&folder, "authorities.pem", &format!("{added}{system}"))?;
        Ok(Self { address, password, pin: authority.pin(), added, bundle, folder })
    }

    /// What a browser or any other client needs, under the names of the variables that carry it.
    /// One of them is the password.
    pub fn variables(&self) -> [(&'static str, OsString); 5] {
        [
            ("AGENTSIG_PROXY", format!("http://{}", self.address).into()),
            ("AGENTSIG_PROXY_USERNAME", USER.into()),
            ("AGENTSIG_PROXY_PASSWORD", self.password.reveal().into()),
            ("AGENTSIG_CERTIFICATE_PIN", self.pin.clone().into()),
            ("AGENTSIG_CA_FILE", self.bundle.clone().into()),
        ]
    }

    /// `direct` has the hosts that the program is to reach without the proxy, and `opens_all` says
    /// that it meets no certificate but ours.
    pub(super) fn configure(
        &self,
        command: &mut Command,
        direct: &[Host],
        opens_all: bool,
    ) -> Result<()> {
        // Python reads these names in any letter case.
        for (name, _) in env::vars_os().filter(|(name, _)| name.eq_ignore_ascii_case("no_proxy")) {
            command.env_remove(name);
        }
        if !direct.is_empty() {
            let list = Vec::from_iter(direct.iter().flat_map(spellings)).join(",");
            command.envs([("no_proxy", &list), ("NO_PROXY", &list)]);
        }
        let url = format!("http://{USER}:{}@{}", self.password.reveal(), self.address);
        command.envs(PROXY_VARIABLES.map(|name| (name, &url))).envs(self.variables());
        for name in TRUST_VARIABLES {
            command.env(name, self.trust_file(name)?);
        }
        // These take the place of a `cafile` in npm's files, which unopened hosts may need.
        for name in ["npm_config_cafile", "NPM_CONFIG_CAFILE"] {
            if opens_all || env::var_os(name).is_some() {
                command.env(name, self.trust_file(name)?);
            }
        }
        command.env("SYSTEM_WGETRC", self.wgetrc()?);

        let preload = write(&self.folder, "node-fetch.cjs", NODE_FETCH)?;
        let preload = preload.to_string_lossy().replace('\\', r"\\").replace('"', r#"\""#);
        // First, so that the agent's own preloads find it in place and can replace it.
        let mut options = OsString::from(format!("--require \"{preload}\" "));
        options.push(env::var_os("NODE_OPTIONS").unwrap_or_default());
        command.env("NODE_OPTIONS", options).env("NODE_USE_ENV_PROXY", "1");
        Ok(())
    }

    /// The system's settings for wget, and our authority. With GnuTLS, no variable names that.
    fn wgetrc(&self) -> Result<PathBuf> {
        let system = env::var_os("SYSTEM_WGETRC").unwrap_or_else(|| "/etc/wgetrc".into());
        let system = std::fs::read_to_string(system).unwrap_or_default();
        let path = self.folder.path().join("wgetrc");
        // They may hold a password.
        agentsig::file::create_private(
            &path,
            &format!("{system}\nca_certificate = {}\n", self.bundle.display()),
        )
        .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }

    /// A program keeps trusting what the variable named before.
    fn trust_file(&self, variable: &str) -> Result<PathBuf> {
        let before = env::var_os(variable).filter(|path| Path::new(path).is_file());
        match before.and_then(|path| files::certificates(path.as_ref()).ok()) {
            Some(before) => write(
                &self.folder,
                &format!("{variable}.pem"),
                &(self.added.clone() + &pem(&before)),
            ),
            None => Ok(self.bundle.clone()),
        }
    }
}

/// A host as `NO_PROXY` lists it. Clients differ on whether an IPv6 address has its brackets there.
fn spellings(host: &Host) -> impl Iterator<Item = String> {
    let whole = host.to_string();
    whole.ends_with(']').then(|| host.name().to_owned()).into_iter().chain([whole])
}

fn write(folder: &TempDir, name: &str, contents: &str) -> Result<PathBuf> {
    let path = folder.path().join(name);
    std::fs::write(&path, contents).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(path)
}

fn pem<'a, 'b: 'a>(certificates: impl IntoIterator<Item = &'a CertificateDer<'b>>) -> String {
    let mut text = String::new();
    for certificate in certificates {
        text += "-----BEGIN CERTIFICATE-----\n";
        for line in certificate.chunks(48) {
            BASE64_STANDARD.encode_string(line, &mut text);
            text.push('\n');
        }
        text += "-----END CERTIFICATE-----\n";
    }
    text
}
