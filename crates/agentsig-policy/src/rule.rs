use std::sync::Arc;

use agentsig_core::internal::{AgentIds, RuleLabel, VerifierExt, Wording, uncovered};
use agentsig_core::{Failure, Mode, Part, Reason, VerifiedAgent, Verifier};
use http::{HeaderMap, HeaderName};

use crate::finding::Problem;
use crate::refusal::CustomRefusal;
use crate::route::{Written, extend};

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
    require_headers: Vec<String>,
    refuses_unlisted: bool,
    refusal: Option<CustomRefusal>,
    is_trial: bool,
}

impl Rule {
    /// A rule that matches everything and asks nothing. Verdicts and logs give its `name`.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            route: Written::default(),
            mode: None,
            allow: None,
            deny: None,
            require: Vec::new(),
            require_headers: Vec::new(),
            refuses_unlisted: false,
            refusal: None,
            is_trial: false,
        }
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

    /// Matches clients in these networks, such as `10.0.0.0/8`, or at these addresses. A request whose
    /// address is [in doubt](agentsig_core::Facts::is_address_in_doubt) must pass both with this rule
    /// and without it.
    pub fn addresses(mut self, networks: impl IntoIterator<Item = impl Into<String>>) -> Self {
        extend(&mut self.route.addresses, networks);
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

    /// Like [`require`](Self::require), for headers: each must be covered, or absent.
    pub fn require_headers(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.require_headers.extend(names.into_iter().map(Into::into));
        self
    }

    /// In [`Mode::Optional`], refuses as `not_allowed` a caller that has a signature and misses
    /// [`allow`](Self::allow). People pass, and other agents do not.
    pub fn refuse_unlisted(mut self) -> Self {
        self.refuses_unlisted = true;
        self
    }

    /// Words the refusals of requests that this rule judges, in place of the policy's.
    pub fn refusal(mut self, refusal: CustomRefusal) -> Self {
        self.refusal = Some(refusal);
        self
    }

    /// Puts the rule on trial. Requests are judged as if it were absent, and what it would have
    /// refused is [reported](agentsig_core::Verdict::trials).
    pub fn trial(mut self) -> Self {
        self.is_trial = true;
        self
    }

    /// `warn` gets each entry of `allow` that can never match. That admits nobody, so it is no error.
    pub(crate) fn demands(
        &self,
        verifier: &Verifier,
        top_level: Option<&Arc<Wording>>,
        mut warn: impl FnMut(Problem),
    ) -> Result<Demands, Problem> {
        if self.name.is_empty() || self.name.len() > 64 || self.name.contains(char::is_control) {
            return Err(("name", "a name has from 1 to 64 bytes, on one line".into()));
        }
        let mut allowed = Vec::new();
        for id in self.allow.iter().flatten() {
            AgentIds::split_wildcard(id).map_err(|error| ("allow", error.to_string()))?;
            match verifier.agent_ids([id]) {
                Ok(ids) if verifier.allowed().is_some_and(|it| !it.includes(&ids)) => {
                    warn((
                        "allow",
                        format!("{id:?} is not on the top-level allow-list, which applies too"),
                    ));
                    allowed.push(id);
                }
                Ok(_) => allowed.push(id),
                Err(error) if verifier.knows_crawlers() && AgentIds::is_of_crawlers(id) => {
                    return Err(("allow", error.to_string()));
                }
                Err(error) => warn(("allow", error.to_string())),
            }
        }
        let ids =
            |key, ids: Vec<&String>| verifier.agent_ids(ids).map_err(|it| (key, it.to_string()));
        let header = |name: &String| {
            let why = |_| ("require_headers", format!("{name:?} is not a header's name"));
            name.parse::<HeaderName>().map_err(why)
        };
        let wording = self.refusal.as_ref().map(|it| it.wording().map(Arc::new)).transpose();
        let wording = wording.map_err(|why| ("refusal", why))?.or(top_level.cloned());
        Ok(Demands {
            label: Arc::new(RuleLabel { name: Some(self.name.clone()), wording }),
            mode: self.mode,
            allow: self.allow.is_some().then(|| ids("allow", allowed)).transpose()?,
            deny: ids("deny", self.deny.iter().flatten().collect())?,
            require: self.require.clone(),
            require_headers: self.require_headers.iter().map(header).collect::<Result<_, _>>()?,
            refuses_unlisted: self.refuses_unlisted,
            is_trial: self.is_trial,
        })
    }
}

/// A rule without its route, ready to judge.
#[derive(Debug)]
pub(crate) struct Demands {
    pub(crate) label: Arc<RuleLabel>,
    pub(crate) mode: Option<Mode>,
    pub(crate) allow: Option<AgentIds>,
    pub(crate) deny: AgentIds,
    pub(crate) require: Vec<Part>,
    pub(crate) require_headers: Vec<HeaderName>,
    pub(crate) refuses_unlisted: bool,
    pub(crate) is_trial: bool,
}

impl Demands {
    pub(crate) fn name(&self) -> &str {
        self.label.name.as_deref().unwrap_or_default()
    }

    pub(crate) fn allows(&self, id: &str) -> bool {
        self.allow.as_ref().is_none_or(|allowed| allowed.contains(id))
    }

    pub(crate) fn fault(&self, agent: &VerifiedAgent, headers: &HeaderMap) -> Option<Failure> {
        let (id, name) = (agent.id(), self.name());
        if !self.allows(id) {
            let detail = format!("the rule {name:?} does not allow {id}");
            return Some(Failure::new(Reason::NotAllowed, detail));
        }
        let required = (&self.require[..], &self.require_headers[..]);
        uncovered(agent, required, headers, format_args!("the rule {name:?}"))
    }
}
