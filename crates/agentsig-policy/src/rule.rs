use std::sync::Arc;

use agentsig_core::internal::{AgentIds, uncovered};
use agentsig_core::{Failure, Mode, Part, Reason, VerifiedAgent, Verifier};

use crate::finding::Problem;
use crate::list::extend;
use crate::route::Written;

/// What is asked of the requests to some routes. Whatever is not set matches every request.
///
/// One and the same signature must meet [`allow`](Self::allow) and all of
/// [`require`](Self::require). One that does not is no longer verified, and the mode decides what
/// becomes of the request.
#[derive(Clone, Debug)]
#[must_use]
pub struct Rule {
    name: String,
    pub(crate) route: Written,
    mode: Option<Mode>,
    allow: Option<Vec<String>>,
    deny: Option<Vec<String>>,
    require: Vec<Part>,
}

impl Rule {
    /// A rule that matches everything and asks nothing. Verdicts and logs give its `name`.
    pub fn new(name: impl Into<String>) -> Self {
        let (name, route) = (name.into(), Written::default());
        Self { name, route, mode: None, allow: None, deny: None, require: Vec::new() }
    }

    /// Matches these [paths](crate#paths).
    pub fn paths(mut self, paths: impl IntoIterator<Item = impl Into<String>>) -> Self {
        extend(&mut self.route.paths, paths);
        self
    }

    /// Matches these methods, in any letter case. `GET` matches `HEAD` too. A POST must also pass as
    /// the method in its `X-HTTP-Method-Override`, if it has one.
    pub fn methods(mut self, methods: impl IntoIterator<Item = impl Into<String>>) -> Self {
        extend(&mut self.route.methods, methods);
        self
    }

    /// Matches the verifier's origins with these hosts, such as `*.example.com`. A request for a
    /// host that is none of the origins must pass as if it were for each.
    pub fn hosts(mut self, hosts: impl IntoIterator<Item = impl Into<String>>) -> Self {
        extend(&mut self.route.hosts, hosts);
        self
    }

    /// Sets which requests pass without a verified agent. The default is the layer's mode.
    pub fn mode(mut self, mode: Mode) -> Self {
        self.mode = Some(mode);
        self
    }

    /// Admits only these agents; others are `not_allowed`. `*` stands for the first label of a
    /// host, as in `https://*.signer.example`.
    pub fn allow(mut self, ids: impl IntoIterator<Item = impl Into<String>>) -> Self {
        extend(&mut self.allow, ids);
        self
    }

    /// Like [`PolicyBuilder::deny`](crate::PolicyBuilder::deny), for these routes alone.
    pub fn deny(mut self, ids: impl IntoIterator<Item = impl Into<String>>) -> Self {
        extend(&mut self.deny, ids);
        self
    }

    /// Admits only signatures that cover these parts; others are `insufficient_coverage`, and the
    /// refusal asks for them.
    pub fn require(mut self, parts: impl IntoIterator<Item = Part>) -> Self {
        self.require.extend(parts);
        self
    }

    /// `doubt` gets each entry of `allow` that can never match. That admits nobody, so it is no error.
    pub(crate) fn demands(
        &self,
        verifier: &Verifier,
        mut doubt: impl FnMut(Problem),
    ) -> Result<Demands, Problem> {
        if self.name.is_empty() || self.name.len() > 64 || self.name.contains(char::is_control) {
            return Err(("name", "a name has from 1 to 64 bytes, on one line".into()));
        }
        let mut allowed = Vec::new();
        for id in self.allow.iter().flatten() {
            AgentIds::split_wildcard(id).map_err(|error| ("allow", error.to_string()))?;
            match verifier.agent_ids([id]) {
                Ok(ids) if !verifier.allows(&ids) => {
                    doubt((
                        "allow",
                        format!("{id:?} is not on the top-level allow-list, which applies too"),
                    ));
                    allowed.push(id);
                }
                Ok(_) => allowed.push(id),
                Err(error) => doubt(("allow", error.to_string())),
            }
        }
        let ids =
            |key, ids: Vec<&String>| verifier.agent_ids(ids).map_err(|it| (key, it.to_string()));
        Ok(Demands {
            name: self.name.as_str().into(),
            mode: self.mode,
            allow: self.allow.is_some().then(|| ids("allow", allowed)).transpose()?,
            deny: ids("deny", self.deny.iter().flatten().collect())?,
            require: self.require.clone(),
        })
    }
}

/// A rule without its route, ready to judge.
#[derive(Debug)]
pub(crate) struct Demands {
    pub(crate) name: Arc<str>,
    pub(crate) mode: Option<Mode>,
    pub(crate) allow: Option<AgentIds>,
    pub(crate) deny: AgentIds,
    require: Vec<Part>,
}

impl Demands {
    pub(crate) fn fault(&self, agent: &VerifiedAgent) -> Option<Failure> {
        let (id, name) = (agent.id(), &self.name);
        if self.allow.as_ref().is_some_and(|allowed| !allowed.contains(id)) {
            let detail = format!("the rule {name:?} does not allow {id}");
            return Some(Failure::new(Reason::NotAllowed, detail));
        }
        uncovered(agent, &self.require, format_args!("the rule {name:?}"))
    }
}
