//! Crawlers, which are known by their name and their address. An address is not a signature, so a
//! crawler is never a [`VerifiedAgent`](crate::VerifiedAgent).

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

/// A crawler that has been verified by its address, by reverse DNS or by its signature. Cheap to
/// clone. With axum it is an extractor, and so is `Option<Crawler>`.
#[derive(Clone)]
pub struct Crawler(Arc<Profile>);

/// What an entry of the catalogue says of its crawler.
#[derive(Debug)]
pub struct Profile {
    /// `crawler:` and its name.
    pub id: String,
    /// Its name.
    pub name: Arc<str>,
    /// Who runs it.
    pub operator: String,
    /// What it fetches for.
    pub purpose: Purpose,
    /// The ids that it signs as.
    pub agents: Vec<String>,
}

impl Crawler {
    /// Its name in the catalogue, such as `gptbot`.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Who runs it, such as `openai`.
    pub fn operator(&self) -> &str {
        &self.0.operator
    }

    /// What it fetches for.
    pub fn purpose(&self) -> Purpose {
        self.0.purpose
    }

    pub(crate) fn profile(&self) -> &Profile {
        &self.0
    }
}

impl From<Profile> for Crawler {
    fn from(profile: Profile) -> Self {
        Self(profile.into())
    }
}

impl fmt::Debug for Crawler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Crawler").field(&self.name()).finish()
    }
}

/// What a crawler fetches pages for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Purpose {
    /// A search engine's index.
    Search,
    /// The index behind an AI's answers.
    AiSearch,
    /// A person has asked an assistant for the page.
    Assistant,
    /// Training a model.
    Training,
    /// The preview of a link.
    Preview,
    /// Checking or placing advertisements.
    Ads,
    /// Tools for search engine optimisation.
    Seo,
    /// Anything else.
    Other,
}

impl Purpose {
    /// Every purpose.
    pub fn all() -> impl Iterator<Item = Self> {
        use Purpose::*;
        [Search, AiSearch, Assistant, Training, Preview, Ads, Seo, Other].into_iter()
    }

    /// The stable code, such as `ai-search`.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Search => "search",
            Self::AiSearch => "ai-search",
            Self::Assistant => "assistant",
            Self::Training => "training",
            Self::Preview => "preview",
            Self::Ads => "ads",
            Self::Seo => "seo",
            Self::Other => "other",
        }
    }
}

impl fmt::Display for Purpose {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// Whether a request is from the crawler that it names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CrawlerAnswer {
    /// Its address is listed, reverse DNS confirms it, or its signature is verified.
    Verified,
    /// We cannot tell.
    Claimed,
    /// Every way to check has answered, and said no.
    Impostor,
}

impl CrawlerAnswer {
    /// The stable code, such as `impostor`.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Verified => "verified",
            Self::Claimed => "claimed",
            Self::Impostor => "impostor",
        }
    }
}

impl fmt::Display for CrawlerAnswer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// A crawler that a request names or signs as, and what was found out about that.
#[derive(Clone, Debug)]
pub struct CrawlerClaim(pub(crate) Sighting);

/// The contents of a [`CrawlerClaim`].
#[derive(Clone, Debug)]
pub struct Sighting {
    /// The crawler, whether or not it is verified.
    pub crawler: Crawler,
    /// The answer.
    pub answer: CrawlerAnswer,
    /// Why.
    pub detail: Cow<'static, str>,
    /// Whether its signature verified it.
    pub is_signed: bool,
    /// Whether it is only claimed because a lookup gave no answer.
    pub is_unanswered: bool,
    /// What robots.txt has against the request.
    pub breach: Option<Breach>,
}

/// A request that robots.txt disallows.
#[derive(Clone, Debug)]
pub struct Breach {
    /// The line that does, with its number.
    pub line: String,
    /// Whether the request is to be refused for it.
    pub is_enforced: bool,
}

impl CrawlerClaim {
    /// The crawler's name in the catalogue.
    pub fn name(&self) -> &str {
        self.0.crawler.name()
    }

    /// Who runs that crawler.
    pub fn operator(&self) -> &str {
        self.0.crawler.operator()
    }

    /// What that crawler fetches for.
    pub fn purpose(&self) -> Purpose {
        self.0.crawler.purpose()
    }

    /// Whether the request is from it.
    pub fn answer(&self) -> CrawlerAnswer {
        self.0.answer
    }

    /// Why that is the answer, for the operator.
    pub fn detail(&self) -> &str {
        &self.0.detail
    }

    /// The line of robots.txt that disallows the request to that crawler, if one does.
    pub fn disallowed_by(&self) -> Option<&str> {
        self.0.breach.as_ref().map(|it| it.line.as_str())
    }
}

impl From<Sighting> for CrawlerClaim {
    fn from(sighting: Sighting) -> Self {
        Self(sighting)
    }
}

impl Sighting {
    /// The contents of `claim`.
    pub fn of(claim: &CrawlerClaim) -> &Self {
        &claim.0
    }

    /// `crawler:` and the crawler's name, by which lists of ids know it.
    pub fn id(&self) -> &str {
        &self.crawler.0.id
    }
}
