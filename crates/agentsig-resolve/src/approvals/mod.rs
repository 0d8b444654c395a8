//! Which keys may act for which Sigilum namespaces.

#[cfg(feature = "https")]
mod did;
#[cfg(feature = "https")]
mod feed;
#[cfg(feature = "https")]
mod wire;

use std::collections::HashMap;
use std::fmt;
#[cfg(feature = "https")]
use std::sync::Arc;

use agentsig_core::keys::VerifyingKey;
use agentsig_core::resolve::{ResolveError, Standing};
#[cfg(feature = "https")]
use agentsig_core::{ConfigError, sign::AnySigner, sign::Signer};

#[cfg(feature = "https")]
use crate::cache::{Cached, Context};
#[cfg(feature = "https")]
use crate::https::{Client, Target};

/// Where a [`Resolver`](crate::Resolver) learns that a key may act for a Sigilum namespace. Anyone
/// can make a certificate for any namespace, so only an approval ties the two together.
pub struct Approvals(Kind);

enum Kind {
    List(List),
    #[cfg(feature = "https")]
    Feed(feed::Account),
    #[cfg(feature = "https")]
    DidDocuments(String),
}

type List = HashMap<String, Vec<VerifyingKey>>;

impl Approvals {
    /// These pairs of namespace and key.
    pub fn list(pairs: impl IntoIterator<Item = (impl Into<String>, VerifyingKey)>) -> Self {
        let mut list = List::new();
        for (namespace, key) in pairs {
            list.entry(namespace.into()).or_default().push(key);
        }
        Self(Kind::List(list))
    }

    /// The claims approved for `service`, from the Sigilum API at `api_url`. The API wants the
    /// service's key, and requests signed by the service's own Sigilum identity.
    ///
    /// While requests come, the whole list is fetched again every 10 s. One that is 30 s old is an
    /// error. The [limits](crate::ResolverLimits) set both times.
    #[cfg(feature = "https")]
    pub fn feed(
        api_url: impl AsRef<str>,
        service: impl Into<String>,
        service_key: impl AsRef<str>,
        signer: impl Signer,
    ) -> Result<Self, ConfigError> {
        let api = api_base(api_url.as_ref()).map_err(|error| error.at("sigilum.feed.url"))?;
        let signer = AnySigner::new(signer);
        Ok(Self(Kind::Feed(feed::Account::new(api, service.into(), service_key.as_ref(), signer)?)))
    }

    /// The keys in each namespace's public DID document, from the Sigilum API at `api_url`.
    ///
    /// A document pools the keys that its owner approved for **any** service. It shows that a key
    /// belongs to the namespace, not that it was meant for you, and such agents stay strangers.
    #[cfg(feature = "https")]
    pub fn did_documents(api_url: impl AsRef<str>) -> Result<Self, ConfigError> {
        let api = api_base(api_url.as_ref()).map_err(|error| error.at("sigilum.did_documents"))?;
        Ok(Self(Kind::DidDocuments(api)))
    }

    /// The order in which sources are asked: the cheapest and most specific first.
    pub(crate) fn rank(&self) -> u8 {
        match self.0 {
            Kind::List(_) => 0,
            #[cfg(feature = "https")]
            Kind::Feed(_) => 1,
            #[cfg(feature = "https")]
            Kind::DidDocuments(_) => 2,
        }
    }

    pub(crate) fn attach(
        self,
        #[cfg(feature = "https")] (context, client): (&Arc<Context>, &Arc<Client>),
    ) -> Approver {
        match self.0 {
            Kind::List(list) => Approver::List(list),
            #[cfg(feature = "https")]
            Kind::Feed(account) => {
                Approver::Feed(Cached::new(feed::Feed { account, client: client.clone() }, context))
            }
            #[cfg(feature = "https")]
            Kind::DidDocuments(api) => {
                let documents = did::Documents { api, client: client.clone() };
                Approver::DidDocuments(Cached::new(documents, context))
            }
        }
    }
}

impl fmt::Debug for Approvals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Approvals").finish_non_exhaustive()
    }
}

/// [`Approvals`] that belong to a resolver.
pub(crate) enum Approver {
    List(List),
    #[cfg(feature = "https")]
    Feed(Cached<feed::Feed>),
    #[cfg(feature = "https")]
    DidDocuments(Cached<did::Documents>),
}

impl Approver {
    /// Copies what `earlier` has fetched, if it is the same source.
    #[cfg(feature = "https")]
    pub(crate) fn take_over(&self, earlier: &Self) {
        match (self, earlier) {
            (Self::Feed(ours), Self::Feed(theirs)) if ours.lookup().includes(theirs.lookup()) => {
                ours.take_over(theirs);
            }
            (Self::DidDocuments(ours), Self::DidDocuments(theirs))
                if ours.lookup().includes(theirs.lookup()) =>
            {
                ours.take_over(theirs);
            }
            _ => {}
        }
    }

    #[cfg_attr(not(feature = "https"), allow(unused_variables))]
    pub(crate) async fn approval(
        &self,
        namespace: &str,
        key: &VerifyingKey,
        standing: Standing,
    ) -> Result<Option<Standing>, ResolveError> {
        Ok(match self {
            Self::List(list) => {
                list.get(namespace).filter(|keys| keys.contains(key)).map(|_| Standing::Named)
            }
            #[cfg(feature = "https")]
            Self::Feed(feed) => {
                let lists = |snapshot: &feed::Snapshot| snapshot.lists(namespace, key);
                // The operator named the feed, whoever is asking.
                feed.get("", Standing::Named, |_| true, lists).await?.then_some(Standing::Named)
            }
            #[cfg(feature = "https")]
            Self::DidDocuments(documents) => {
                let lists = |keys: &did::Keys| key.as_ed25519().is_some_and(|it| keys.contains(it));
                let listed = did::is_namespace(namespace)
                    && documents.get(namespace, standing, lists, lists).await?;
                listed.then_some(Standing::Stranger)
            }
        })
    }
}

/// The URL to which the API's paths are appended.
#[cfg(feature = "https")]
fn api_base(url: &str) -> Result<String, ConfigError> {
    let target = Target::parse(url)
        .map_err(|cause| ConfigError::new(format!("the Sigilum API's URL is unusable: {cause}")))?;
    if target.uri.query().is_some() {
        return Err(ConfigError::new("the Sigilum API's URL must have no query"));
    }
    Ok(format!("{}{}", target.origin, target.uri.path().trim_end_matches('/')))
}
