//! `[apertoid]`

use std::collections::{BTreeMap, HashMap};

use agentsig_core::VerifierBuilder;
use agentsig_core::resolve::KeyResolver;
use agentsig_core::scheme::Scheme;
use agentsig_schemes::apertoid::ApertoId;
use anyhow::{Context, Result};
use http::HeaderName;
use serde::Deserialize;

use super::{Inputs, SchemeTable};
use crate::locate::Locate;
use crate::values::{Chain, Secs};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ApertoIdTable {
    window_secs: Option<Secs>,
    claimed_domain_header: Option<String>,
    caller_urls: BTreeMap<String, String>,
}

impl SchemeTable for ApertoIdTable {
    fn add_to<R: KeyResolver + Clone>(
        &self,
        verifier: VerifierBuilder,
        inputs: &Inputs<'_, R>,
    ) -> Result<VerifierBuilder> {
        let mut scheme =
            ApertoId::new(inputs.resolver.clone()).with_secs(self.window_secs, ApertoId::window);
        if let Some(header) = &self.claimed_domain_header {
            let header: HeaderName = header.parse().at("claimed_domain_header")?;
            scheme = scheme.claimed_domain(move |request| {
                // A bare domain, or a mailbox such as `Bot <bot@example.com>`.
                let value = String::from_utf8_lossy(request.headers.get(&header)?.as_bytes());
                Some(value.rsplit('@').next()?.split(['>', ' ']).next()?.to_owned())
            });
        }
        let mut urls = HashMap::new();
        for (agent, url) in &self.caller_urls {
            let id = scheme
                .canonical_id(agent)
                .with_context(|| format!("caller_urls: {agent:?} is not apertoid:SELECTOR@DOMAIN"));
            urls.insert(id.at(agent).at("caller_urls")?, url.clone());
        }
        Ok(verifier.scheme(scheme.caller_url(move |agent, _| urls.get(agent).cloned())))
    }
}
