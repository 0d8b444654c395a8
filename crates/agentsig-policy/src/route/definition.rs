//! The paths, methods, hosts and addresses that a rule or a rate is for.

use agentsig_core::Origin;
use http::Method;

use super::path::Path;
use crate::address::Networks;
use crate::finding::Problem;

/// As the operator wrote them. `None` matches everything.
#[derive(Clone, Debug, Default)]
pub(crate) struct Written {
    pub(crate) paths: Option<Vec<String>>,
    pub(crate) methods: Option<Vec<String>>,
    pub(crate) hosts: Option<Vec<String>>,
    pub(crate) addresses: Option<Vec<String>>,
}

/// Adds to a list, in which `None` matches everything.
pub(crate) fn extend(
    list: &mut Option<Vec<String>>,
    items: impl IntoIterator<Item = impl Into<String>>,
) {
    list.get_or_insert_default().extend(items.into_iter().map(Into::into));
}

/// Each list is sorted and never empty.
#[derive(Debug)]
pub(crate) struct Route {
    pub(super) paths: Vec<Path>,
    /// In upper case, with `HEAD` if there is `GET`.
    pub(super) methods: Option<Vec<String>>,
    /// In lower case.
    pub(crate) hosts: Option<Vec<String>>,
    pub(crate) addresses: Option<Networks>,
    /// Whether a request that it matches is kept from the routes after it.
    pub(crate) is_last: bool,
}

impl Route {
    pub(crate) fn new(written: &Written, is_last: bool) -> Result<Self, Problem> {
        let addresses = read("addresses", &written.addresses, |it| Ok(vec![it.to_owned()]))?;
        Ok(Self {
            paths: read("paths", &written.paths, Path::parse)?
                .unwrap_or_else(|| vec![Path::everything()]),
            methods: read("methods", &written.methods, method)?,
            hosts: read("hosts", &written.hosts, host)?,
            addresses: addresses
                .map(Networks::parse)
                .transpose()
                .map_err(|it| ("addresses", it))?,
            is_last,
        })
    }

    pub(crate) fn has_method(&self, method: &[u8]) -> bool {
        let is_it = |it: &String| it.as_bytes().eq_ignore_ascii_case(method);
        self.methods.as_ref().is_none_or(|methods| methods.iter().any(is_it))
    }

    pub(super) fn has_host(&self, host: &str) -> bool {
        let Some(hosts) = &self.hosts else { return true };
        // Wildcards sort before every host that starts with a letter or a digit.
        let wildcards = &hosts[..hosts.partition_point(|it| it.as_str() < "+")];
        let parent = host.find('.').map(|dot| &host[dot..]);
        hosts.binary_search_by(|it| it.as_str().cmp(host)).is_ok()
            || (parent.is_some() && wildcards.iter().any(|it| it.strip_prefix('*') == parent))
    }

    pub(crate) fn has_every_path(&self) -> bool {
        self.paths.iter().any(Path::is_everything)
    }

    /// Whether some request may match both.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let has_host_of = |a: &Self, b: &Self| {
            b.hosts.as_ref().is_none_or(|it| it.iter().any(|it| a.has_host(it)))
        };
        let has_address_of = |a: &Self, b: &Self| match (&a.addresses, &b.addresses) {
            (Some(ours), Some(theirs)) => theirs.all().iter().any(|&it| ours.includes(it)),
            _ => true,
        };
        let has_method = |it: &String| self.has_method(it.as_bytes());
        (has_host_of(self, other) || has_host_of(other, self))
            && other.methods.as_ref().is_none_or(|methods| methods.iter().any(has_method))
            && (has_address_of(self, other) || has_address_of(other, self))
            && self.paths.iter().any(|ours| other.paths.iter().any(|theirs| ours.overlaps(theirs)))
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

fn method(text: &str) -> Result<Vec<String>, &'static str> {
    if text == "*" || text.parse::<Method>().is_err() {
        return Err("is not a method; list each one, as in [\"GET\", \"POST\"]");
    }
    let method = text.to_ascii_uppercase();
    Ok((method == "GET").then(|| "HEAD".to_owned()).into_iter().chain([method]).collect())
}

fn host(text: &str) -> Result<Vec<String>, &'static str> {
    host_pattern(text).map(|host| vec![host])
}

/// A member of `hosts`, in canonical form.
pub fn host_pattern(text: &str) -> Result<String, &'static str> {
    let origin = format!("https://{text}").parse::<Origin>().ok();
    match origin.filter(|origin| origin.host().eq_ignore_ascii_case(text)) {
        Some(_) if text.strip_prefix("*.").unwrap_or(text).contains('*') => {
            Err("may have * only as its whole first label")
        }
        Some(origin) => Ok(origin.host().to_owned()),
        None => Err("must be a host with no scheme or port, as in \"api.example.com\""),
    }
}
