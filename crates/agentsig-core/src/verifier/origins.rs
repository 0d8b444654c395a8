//! Picks the configured origin that a request is addressed to.

use std::borrow::Cow;
use std::fmt;

use foldhash::{HashMap, HashSet};
use http::HeaderValue;
use http::header::HOST;
use http::request::Parts;
use http::uri::Authority;

use crate::origin::host_and_port;
use crate::{ConfigError, Failure, Origin, Reason};

#[derive(Default)]
pub(super) struct Origins {
    /// Never empty. A host may start with `*.`.
    origins: Vec<Origin>,
    /// The same, by their host.
    by_host: HashMap<String, Vec<Origin>>,
    /// What follows the first label of each of those hosts.
    parents: HashSet<String>,
    aliases: HashMap<Authority, Origin>,
    /// What [`find`](Self::find) gives for each host as it was configured, which is how nearly every
    /// request spells it.
    spelled: HashMap<Box<[u8]>, Origin>,
}

impl Origins {
    pub(super) fn new(
        origins: &[String],
        aliases: &[(String, String)],
        allow_http: bool,
    ) -> Result<Self, ConfigError> {
        let mut this = Self::default();
        for text in origins {
            this.add(text, allow_http).map_err(|error| error.at_member("origins", text))?;
        }
        for (host, target) in aliases {
            this.add_alias(host, target).map_err(|error| error.at_member("host_aliases", host))?;
        }
        let hosts = this.origins.iter().filter_map(|origin| origin.authority().parse().ok());
        let hosts = hosts.chain(this.aliases.keys().cloned());
        let found = |host: Authority| {
            Some((host.as_str().as_bytes().into(), this.find(&host)?.into_owned()))
        };
        this.spelled = hosts.filter_map(found).collect();
        Ok(this)
    }

    fn add(&mut self, text: &str, allow_http: bool) -> Result<(), ConfigError> {
        let origin: Origin = text.parse()?;
        let on_host = self.by_host.entry(origin.host().to_owned()).or_default();
        let is_twin = |other: &Origin| other.authority() == origin.authority() && *other != origin;
        let problem = if !origin.is_secure() && !allow_http {
            "is not https; give the URL that agents use, or set dangerous_allow_http"
        } else if origin.host().strip_prefix("*.").unwrap_or(origin.host()).contains('*') {
            "may have * only as its whole first label"
        } else if on_host.iter().any(is_twin) {
            "is given as both http and https, which Host cannot tell apart"
        } else {
            on_host.push(origin.clone());
            self.parents.extend(origin.host().split_once('.').map(|(_, parent)| parent.to_owned()));
            self.origins.push(origin);
            return Ok(());
        };
        Err(ConfigError::new(format!("the origin {origin} {problem}")))
    }

    fn add_alias(&mut self, host: &str, target: &str) -> Result<(), ConfigError> {
        let alias = host.parse().ok().filter(|alias| host_and_port(alias).is_some());
        let alias = alias.ok_or_else(|| {
            ConfigError::new(format!("the alias {host:?} must be a host with an optional port"))
        })?;
        let target: Origin = target.parse()?;
        let found = target.authority().parse().ok().and_then(|authority| self.find(&authority));
        if target.host().contains('*') || found.as_deref() != Some(&target) {
            return Err(ConfigError::new(format!(
                "the alias {host:?} must stand for one host among the origins, unlike {target}"
            )));
        }
        self.aliases.entry(alias).or_insert(target);
        Ok(())
    }

    /// Stands in while a request to the wrong origin is parsed.
    pub(super) fn first(&self) -> &Origin {
        &self.origins[0]
    }

    pub(super) fn select(&self, head: &Parts) -> Result<Cow<'_, Origin>, Failure> {
        match sole_host(head).and_then(|host| self.spelled.get(host)) {
            Some(origin) => Ok(Cow::Borrowed(origin)),
            None => self.search(head),
        }
    }

    fn search(&self, head: &Parts) -> Result<Cow<'_, Origin>, Failure> {
        let malformed = |detail| Failure::new(Reason::Malformed, detail);
        let mut hosts = head.headers.get_all(HOST).iter();
        let host = hosts.next().map(|host| Authority::try_from(host.as_bytes()));
        let host = host.transpose().map_err(|_| malformed("Host is not a host name"))?;
        if hosts.next().is_some() {
            return Err(malformed("the request has several Host headers"));
        }
        let named = head.uri.authority().or(host.as_ref());
        let named =
            named.ok_or_else(|| malformed("the request has neither Host nor :authority"))?;
        let origin = self.find(named);
        if origin.is_none() && host_and_port(named).is_none() {
            return Err(malformed("the request's host has a user name or a bad port"));
        }
        if let Some(host) = &host
            && host != named
            && (origin.is_none() || self.find(host) != origin)
        {
            return Err(malformed("Host and :authority disagree"));
        }
        origin.ok_or_else(|| Failure::new(Reason::WrongOrigin, self.explain(named)))
    }

    /// `host` may start with `*.`.
    pub(super) fn serves_host(&self, host: &str) -> bool {
        self.by_host.contains_key(host)
            || host.split_once('.').is_some_and(|(label, parent)| match label {
                "*" => self.parents.contains(parent),
                _ => self.by_host.contains_key(&["*.", parent].concat()),
            })
    }

    fn explain(&self, host: &Authority) -> String {
        // A detail is cut at 512 bytes, and the fix must survive a long host or many origins.
        let host = &host.as_str()[..host.as_str().floor_char_boundary(80)];
        let mut shown: Vec<_> = self.origins.iter().take(4).map(Origin::to_string).collect();
        if self.origins.len() > shown.len() {
            shown.push(format!("{} more", self.origins.len() - shown.len()));
        }
        let target = self.origins.iter().find(|origin| !origin.host().contains('*'));
        let target = target.unwrap_or(self.first()).to_string().replace('*', "NAME");
        format!(
            "the request is for {host}, which is not a configured origin ({}); if a proxy of yours \
             rewrites Host, add the host alias {host:?} for {target:?}",
            shown.join(", ")
        )
    }

    fn find(&self, authority: &Authority) -> Option<Cow<'_, Origin>> {
        if let Some(origin) = self.aliases.get(authority) {
            return Some(Cow::Borrowed(origin));
        }
        let (host, port) = host_and_port(authority).filter(|(host, _)| !host.contains('*'))?;
        let mut key = host.to_ascii_lowercase();
        let on_port = |key: &str| self.by_host.get(key)?.iter().find(|it| it.has_port(port));
        if let Some(exact) = on_port(&key) {
            return Some(Cow::Borrowed(exact));
        }
        let is_label = |label: &str| {
            !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
        };
        let (label, _) = host.split_once('.').filter(|(label, _)| is_label(label))?;
        key.replace_range(..label.len(), "*");
        Some(Cow::Owned(on_port(&key)?.with_host(host)))
    }
}

impl fmt::Debug for Origins {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.origins.fmt(f)
    }
}

/// The host of a request that names one, in one spelling.
fn sole_host(head: &Parts) -> Option<&[u8]> {
    let authority = head.uri.authority().map(|authority| authority.as_str().as_bytes());
    let mut lines = head.headers.get_all(HOST).iter().map(HeaderValue::as_bytes);
    match (lines.next(), lines.next()) {
        (None, _) => authority,
        (Some(host), None) if authority.is_none_or(|it| it == host) => Some(host),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origins(origins: &[&str], aliases: &[(&str, &str)]) -> Result<Origins, ConfigError> {
        let origins: Vec<_> = origins.iter().map(|&origin| origin.to_owned()).collect();
        let aliases: Vec<_> = aliases.iter().map(|&(a, b)| (a.to_owned(), b.to_owned())).collect();
        Origins::new(&origins, &aliases, false)
    }

    fn select(uri: &str, hosts: &[&str]) -> Result<String, Reason> {
        let configured = ["https://shop.example", "https://*.apps.example:8443"];
        let origins = origins(&configured, &[("app:8080", "https://shop.example")]).unwrap();
        let request = http::Request::get(uri).header("forwarded", "host=other.example");
        let request = hosts.iter().fold(request, |request, &host| request.header(HOST, host));
        let (head, ()) = request.body(()).unwrap().into_parts();
        origins.select(&head).map(|origin| origin.to_string()).map_err(|failure| failure.reason())
    }

    #[test]
    fn host_authority_and_alias_pick_the_same_origin() {
        let shop = Ok("https://shop.example".to_owned());
        assert_eq!(select("/", &["Shop.Example:443"]), shop);
        assert_eq!(select("http://shop.example/", &[]), shop);
        assert_eq!(select("https://shop.example/", &["shop.example:443"]), shop);
        assert_eq!(select("/", &["APP:8080"]), shop);
    }

    #[test]
    fn the_shortcut_for_configured_spellings_decides_as_the_search_does() {
        let configured = ["https://a.example", "https://b.example:8443", "https://*.c.example"];
        let aliases = [("App", "https://a.example"), ("a.example", "https://d.c.example")];
        let origins = origins(&configured, &aliases).unwrap();
        let hosts = ["", "a.example", "b.example", "b.example:8443", "*.c.example", "App", "app"];
        for number in 0..hosts.len().pow(3) {
            let [target, lines @ ..] =
                [0, 1, 2].map(|place| hosts[number / 7_usize.pow(place) % 7]);
            let uri = if target.is_empty() { "/".into() } else { format!("https://{target}/") };
            let lines = lines.into_iter().filter(|line| !line.is_empty());
            let request = lines.fold(http::Request::get(uri), |it, line| it.header(HOST, line));
            let (head, ()) = request.body(()).unwrap().into_parts();
            assert_eq!(origins.select(&head), origins.search(&head), "{head:?}");
        }
    }

    #[test]
    fn a_wildcard_stands_for_exactly_one_label() {
        assert_eq!(select("/", &["A.apps.example:8443"]).unwrap(), "https://a.apps.example:8443");
        let hosts = ["apps.example:8443", "a.b.apps.example:8443", "*.apps.example:8443"];
        for host in hosts.into_iter().chain(["a.apps.example", "shop.example:80", "other.example"])
        {
            assert_eq!(select("/", &[host]), Err(Reason::WrongOrigin), "{host}");
        }
    }

    #[test]
    fn an_unclear_host_is_malformed() {
        let shop = "shop.example";
        for hosts in [&[][..], &[shop, shop], &["me@shop.example"], &["shop.example:x"], &[""]] {
            assert_eq!(select("/", hosts), Err(Reason::Malformed), "{hosts:?}");
        }
        assert_eq!(select("https://shop.example/", &["other.example"]), Err(Reason::Malformed));
        assert_eq!(select("https://other.example/", &[shop]), Err(Reason::Malformed));
    }

    #[test]
    fn unsafe_or_ambiguous_origins_are_refused() {
        assert!(origins(&["http://127.0.0.1:80"], &[]).is_ok());
        assert!(origins(&["http://shop.example"], &[]).is_err());
        assert!(origins(&["https://a*.example"], &[]).is_err());
        assert!(origins(&["https://localhost", "http://localhost"], &[]).is_err());
        assert!(origins(&["https://a.example"], &[("app", "https://b.example")]).is_err());
        assert!(origins(&["https://*.example"], &[("app", "https://*.example")]).is_err());
        assert!(origins(&["https://*.example"], &[("app", "https://b.example")]).is_ok());
    }
}
