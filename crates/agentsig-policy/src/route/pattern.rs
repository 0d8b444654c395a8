//! The paths, methods and hosts that a rule or a rate is for.

use std::borrow::Cow;

use agentsig_core::Origin;
use http::Method;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

use super::readings;
use crate::finding::Problem;

/// What clients escape in a path.
const ESCAPED: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`').add(b'{').add(b'}');

/// As the operator wrote them. `None` matches everything.
#[derive(Clone, Debug, Default)]
pub(crate) struct Written {
    pub(crate) paths: Option<Vec<String>>,
    pub(crate) methods: Option<Vec<String>>,
    pub(crate) hosts: Option<Vec<String>>,
}

/// Each list is sorted and never empty, so that equal routes compare equal.
#[derive(Debug, PartialEq)]
pub(crate) struct Route {
    pub(super) paths: Vec<Path>,
    /// In upper case, with `HEAD` if there is `GET`.
    pub(super) methods: Option<Vec<String>>,
    /// In lower case.
    pub(crate) hosts: Option<Vec<String>>,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Path {
    /// Without the `/*` of a prefix.
    pub(super) stem: Vec<u8>,
    pub(super) is_prefix: bool,
}

impl Route {
    pub(crate) fn new(written: &Written) -> Result<Self, Problem> {
        let everything = || vec![Path { stem: Vec::new(), is_prefix: true }];
        Ok(Self {
            paths: read("paths", &written.paths, path)?.unwrap_or_else(everything),
            methods: read("methods", &written.methods, method)?,
            hosts: read("hosts", &written.hosts, host)?,
        })
    }

    pub(super) fn has_method(&self, method: &[u8]) -> bool {
        let is_it = |it: &String| it.as_bytes().eq_ignore_ascii_case(method);
        self.methods.as_ref().is_none_or(|methods| methods.iter().any(is_it))
    }

    pub(super) fn has_host(&self, host: &str) -> bool {
        let parent = || host.find('.').map(|dot| &host[dot..]);
        let is_it =
            |it: &String| it == host || it.strip_prefix('*').is_some_and(|it| Some(it) == parent());
        self.hosts.as_ref().is_none_or(|hosts| hosts.iter().any(is_it))
    }

    /// Whether every request that this matches is matched by one of `earlier`.
    pub(crate) fn is_hidden_by(&self, earlier: &[&Self]) -> bool {
        // An absent list is stood in for by a value that only another absent list has.
        let anything = [String::new()];
        let [methods, hosts] =
            [&self.methods, &self.hosts].map(|it| it.as_deref().unwrap_or(&anything));
        let is_hidden = |path: &Path, method: &String, host: &String| {
            earlier.iter().any(|route| {
                route.has_method(method.as_bytes())
                    && route.has_host(host)
                    && route
                        .paths
                        .iter()
                        .any(|it| it.matches(&path.stem) && it.is_prefix >= path.is_prefix)
            })
        };
        self.paths.iter().all(|path| {
            methods.iter().all(|method| hosts.iter().all(|host| is_hidden(path, method, host)))
        })
    }

    /// The same for equal routes, on every node and in every release.
    pub(crate) fn describe(&self) -> Vec<u8> {
        let paths = self
            .paths
            .iter()
            .map(|it| [&it.stem[..], if it.is_prefix { b"/*" } else { b"" }].concat());
        let [methods, hosts] =
            [&self.methods, &self.hosts].map(|it| it.as_deref().unwrap_or_default().join(" "));
        [paths.collect::<Vec<_>>().join(&0), methods.into(), hosts.into()].join(&b'\n')
    }
}

impl Path {
    pub(super) fn matches(&self, path: &[u8]) -> bool {
        match path.strip_prefix(&self.stem[..]) {
            Some([]) => true,
            Some([next, ..]) => self.is_prefix && (*next == b'/' || self.stem.is_empty()),
            None => false,
        }
    }
}

/// The path in one letter case. Some servers take `ſ` for `s`, and the Kelvin sign for `k`.
pub(super) fn fold(path: &[u8]) -> Cow<'_, [u8]> {
    if !path.is_ascii() {
        String::from_utf8_lossy(path).to_uppercase().to_lowercase().into_bytes().into()
    } else if path.iter().any(u8::is_ascii_uppercase) {
        path.to_ascii_lowercase().into()
    } else {
        path.into()
    }
}

pub(super) fn without_final_slash(path: &[u8]) -> &[u8] {
    path.strip_suffix(b"/").unwrap_or(path)
}

fn read<T: Ord>(
    key: &'static str,
    written: &Option<Vec<String>>,
    parse: impl Fn(&str) -> Result<Vec<T>, &'static str>,
) -> Result<Option<Vec<T>>, Problem> {
    let Some(written) = written else { return Ok(None) };
    if written.is_empty() {
        return Err((
            key,
            "an empty list matches nothing; leave it out to match everything".into(),
        ));
    }
    let mut all = Vec::new();
    for text in written {
        all.extend(parse(text).map_err(|why| (key, format!("{text:?} {why}")))?);
    }
    all.sort();
    all.dedup();
    Ok(Some(all))
}

/// The path as written, decoded, and as a client would escape it.
fn path(text: &str) -> Result<Vec<Path>, &'static str> {
    let (stem, is_prefix) = text.strip_suffix("/*").map_or((text, false), |stem| (stem, true));
    let decoded: Vec<u8> = percent_decode_str(stem).collect();
    let slashes = |path: &[u8]| path.iter().filter(|&&byte| byte == b'/').count();
    if !text.starts_with('/') {
        return Err("must start with /, as in \"/api/*\"");
    } else if stem.contains('*') {
        return Err("may have * only at its end and after a slash, as in \"/api/*\"");
    } else if stem.contains(['?', '#']) {
        return Err("has a query or a fragment, and only the path can be matched");
    } else if !readings::is_plain(&decoded)
        || slashes(&decoded) != slashes(stem.as_bytes())
        || text.contains("//")
        || decoded.iter().any(u8::is_ascii_control)
    {
        return Err(
            "is read differently by different servers; write it without ; \\ // %2F or dot segments",
        );
    }
    let escaped = percent_encode(&decoded, ESCAPED).to_string().into_bytes();
    Ok([stem.into(), decoded, escaped].map(|stem| Path { stem, is_prefix }).into())
}

fn method(text: &str) -> Result<Vec<String>, &'static str> {
    if text == "*" || text.parse::<Method>().is_err() {
        return Err("is not a method; list each one, as in [\"GET\", \"POST\"]");
    }
    let method = text.to_ascii_uppercase();
    Ok((method == "GET").then(|| "HEAD".to_owned()).into_iter().chain([method]).collect())
}

fn host(text: &str) -> Result<Vec<String>, &'static str> {
    let origin = format!("https://{text}").parse::<Origin>().ok();
    match origin.filter(|origin| origin.host().eq_ignore_ascii_case(text)) {
        Some(_) if text.strip_prefix("*.").unwrap_or(text).contains('*') => {
            Err("may have * only as its whole first label")
        }
        Some(origin) => Ok(vec![origin.host().to_owned()]),
        None => Err("must be a host with no scheme or port, as in \"api.example.com\""),
    }
}
