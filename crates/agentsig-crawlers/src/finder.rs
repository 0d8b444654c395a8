//! Finds out whether a request is from the crawler that it claims.

use std::borrow::Cow;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use agentsig_core::internal::{Breach, Clues, Finder, Sighting, describe};
use agentsig_core::{
    ConfigError, Crawler, CrawlerAnswer, CrawlerClaim, Outcome, Reason, SignatureVerdict,
};
use http::HeaderMap;
use http::header::USER_AGENT;

use crate::catalogue::{Catalogue, Known};
use crate::lookups::{Answer, Lookups};
use crate::robots::Sites;
use crate::tokens::Token;

pub(crate) struct CrawlerFinder<R> {
    catalogue: Catalogue,
    sites: Sites,
    resolver: R,
    has_warned_of_address: AtomicBool,
}

/// The answer to a claim, and why.
enum Found {
    Verified(&'static str),
    Impostor(String),
    Claimed(Cow<'static, str>),
    Unanswered(String),
}

impl<R: Lookups> CrawlerFinder<R> {
    pub(crate) fn new(catalogue: Catalogue, sites: Sites, resolver: R) -> Self {
        Self { catalogue, sites, resolver, has_warned_of_address: false.into() }
    }

    /// Refusing the real crawler is the worst outcome, so an impostor takes a no from every method.
    async fn check(&self, entry: usize, clues: &Clues<'_>) -> Found {
        let (known, facts) = (&self.catalogue.entries()[entry], clues.verdict.facts());
        let is_its_own = |it: &&SignatureVerdict| {
            it.claim().is_some_and(|claim| clues.signers.get(claim.agent_id()) == Some(&entry))
        };
        let is_refuted = facts.signatures().iter().filter(is_its_own).any(|it| {
            it.outcome() == Outcome::Invalid
                || it.failure().is_some_and(|it| it.reason() == Reason::UnknownKey)
        });
        // Its scheme may be off, or its key out of reach.
        let is_unchecked = !known.written.agents.is_empty()
            && clues.head.headers.contains_key("signature")
            && !is_refuted;
        if !known.has_addresses() && known.suffixes.is_empty() {
            return Found::Claimed("its operator gives no way to check an address".into());
        }
        let Some(address) = facts.address().map(|it| it.to_canonical()) else {
            return self.warn(
                "the client's address is unknown".to_owned(),
                "serve axum with into_make_service_with_connect_info, or set peer",
            );
        };
        let (is_public, is_in_doubt) = (is_public(address), facts.is_address_in_doubt());
        // A private address in doubt is that of a proxy of ours, which must open nothing.
        let missed = match is_public || !is_in_doubt {
            true => match self.ask(known, address).await {
                Ok(method) => return Found::Verified(method),
                Err(missed) => missed,
            },
            false => None,
        };
        let fix = "if that is a proxy or a CDN of yours, add it to trusted_proxies";
        match missed {
            _ if is_in_doubt => self.warn(format!("the request shows a proxy at {address}"), fix),
            _ if !is_public => {
                self.warn(format!("the client's address {address} is not public"), fix)
            }
            _ if clues.is_proxys_address() => self.warn(
                format!("the trusted proxy at {address} has reported no client"),
                "have it append the client's address to X-Forwarded-For",
            ),
            Some(found) => found,
            None if known.written.also_from_elsewhere => {
                Found::Claimed(format!("it also comes from addresses such as {address}").into())
            }
            None if clues.token.is_some_and(|it| !self.catalogue.tokens.get(it).is_whole) => {
                Found::Claimed("its name is only the start of a longer one".into())
            }
            None if is_unchecked => Found::Claimed("its signature could not be checked".into()),
            None => {
                Found::Impostor(format!("{address} is not an address of {}", known.crawler.name()))
            }
        }
    }

    /// The method that says yes. The error is `None` if every one says no.
    async fn ask(&self, known: &Known, address: IpAddr) -> Result<&'static str, Option<Found>> {
        const LISTED: &str = "its address is listed";
        let mut missed = None;
        let mut is_yes = |answer| {
            match answer {
                Ok(Answer::Yes) => return true,
                Ok(Answer::Unknown) if missed.is_none() => {
                    missed = Some(Found::Claimed("its list says that it is not complete".into()));
                }
                Ok(_) => {}
                Err(error) => missed = Some(Found::Unanswered(describe(&error))),
            }
            false
        };
        for list in &known.lists {
            let listed = list.lists(address, &known.names);
            if is_yes(Ok(
                listed.map_or(Answer::Unknown, |it| if it { Answer::Yes } else { Answer::No })
            )) {
                return Ok(LISTED);
            }
        }
        for url in &known.urls {
            if is_yes(self.resolver.listed(url, address, &known.names).await) {
                return Ok(LISTED);
            }
        }
        if !known.suffixes.is_empty()
            && is_yes(Box::pin(self.resolver.named(address, &known.suffixes)).await)
        {
            return Ok("reverse DNS confirms its address");
        }
        Err(missed)
    }

    fn warn(&self, cause: String, fix: &str) -> Found {
        if !self.has_warned_of_address.swap(true, Relaxed) {
            tracing::warn!("{cause}, so a crawler cannot be told from an impostor; {fix}");
        }
        Found::Claimed(cause.into())
    }

    /// The line of robots.txt that disallows the request to this crawler, which sent `token`.
    async fn breach(
        &self,
        known: &Known,
        token: Option<&Token>,
        clues: &Clues<'_>,
    ) -> Option<Breach> {
        let site = self.sites.find(clues)?;
        let robots = site.read(&self.resolver).await?;
        let names = known.names.iter().chain(&known.fallback).map(String::as_str);
        let path = clues.head.uri.path_and_query().map_or("/", |it| it.as_str());
        let lines = clues.head.headers.get_all(USER_AGENT);
        let longer =
            token.and_then(|token| lines.iter().find_map(|it| token.longer_word(it.as_bytes())));
        let sent = longer.as_deref().into_iter().chain(token.map(|it| it.text.as_str()));
        let line = robots.disallows(sent.chain(names), known.obeys_star(), path)?;
        Some(Breach { line: line.to_string(), is_enforced: site.is_enforced })
    }

    async fn sight(&self, entry: usize, found: Option<Found>, clues: &Clues<'_>) -> CrawlerClaim {
        let known = &self.catalogue.entries()[entry];
        let token =
            clues.token.map(|it| self.catalogue.tokens.get(it)).filter(|it| it.entry == entry);
        let is_signed = found.is_none();
        let is_unanswered = matches!(found, Some(Found::Unanswered(_)));
        let (answer, detail) = match found.unwrap_or(Found::Verified("its signature is verified")) {
            Found::Verified(why) => (CrawlerAnswer::Verified, why.into()),
            Found::Impostor(why) => (CrawlerAnswer::Impostor, why.into()),
            Found::Claimed(why) => (CrawlerAnswer::Claimed, why),
            Found::Unanswered(why) => (CrawlerAnswer::Claimed, why.into()),
        };
        let breach = self.breach(known, token, clues).await;
        let crawler = known.crawler.clone();
        Sighting { crawler, answer, detail, is_signed, is_unanswered, breach }.into()
    }
}

impl<R: Lookups> Finder for CrawlerFinder<R> {
    fn crawlers(&self) -> Vec<Crawler> {
        self.catalogue.entries().iter().map(|it| it.crawler.clone()).collect()
    }

    fn select(&self, id: &str) -> Option<Result<Vec<usize>, ConfigError>> {
        self.catalogue.select(id)
    }

    fn token(&self, headers: &HeaderMap) -> Option<usize> {
        let tokens = &self.catalogue.tokens;
        let lines = headers.get_all(USER_AGENT).into_iter();
        lines.fold(None, |longest, line| tokens.longer(longest, tokens.find(line.as_bytes())))
    }

    fn identify<'a>(
        &'a self,
        clues: Clues<'a>,
    ) -> Pin<Box<dyn Future<Output = Arc<[CrawlerClaim]>> + Send + 'a>> {
        Box::pin(async move {
            let named = clues.token.map(|token| self.catalogue.tokens.get(token).entry);
            let mut claims = Vec::new();
            for &entry in &clues.signed {
                claims.push(self.sight(entry, None, &clues).await);
            }
            let Some(entry) = named.filter(|it| !clues.signed.contains(it)) else {
                return claims.into();
            };
            let claim = self.sight(entry, Some(self.check(entry, &clues).await), &clues).await;
            if claims.is_empty() {
                [claim].into()
            } else {
                claims.into_iter().chain([claim]).collect()
            }
        })
    }
}

/// Whether a crawler on the internet could have this address. The ranges for documentation count.
fn is_public(address: IpAddr) -> bool {
    let is_local = match address {
        IpAddr::V4(it) => {
            it.is_private() || it.is_link_local() || matches!(it.octets(), [100, 64..128, ..])
        }
        // The last is where NAT64 puts the addresses of IPv4.
        IpAddr::V6(it) => {
            it.is_unique_local()
                || it.is_unicast_link_local()
                || matches!(it.segments(), [0x64, 0xff9b, ..])
        }
    };
    !(is_local || address.is_loopback() || address.is_unspecified())
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_public_address_can_be_an_impostors() {
        let is_public = |text: &str| super::is_public(text.parse().unwrap());
        let local = "127.0.0.1 10.1.1.1 172.16.0.1 192.168.0.1 169.254.0.1 100.127.0.1 ::1 fd00::1 fe80::1 64:ff9b::1";
        assert!(!local.split(' ').any(is_public));
        assert!("192.0.2.1 100.128.0.1 100.63.0.1 2001:db8::1".split(' ').all(is_public));
    }
}
