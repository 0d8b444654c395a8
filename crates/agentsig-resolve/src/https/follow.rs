//! Fetches from URLs that the operator chose, which may move.

use agentsig_core::Origin;
use agentsig_core::resolve::ResolveError;
use http::header::LOCATION;
use http::{HeaderValue, Uri};

use super::{Client, Reply, Target, exchange};

const MAX_REDIRECTS: usize = 3;

impl Client {
    /// The reply at the end of the redirects. Each hop must be https and pass the guard, unless it is
    /// at `own`, the origin of a server of the operator's.
    pub(crate) async fn follow(
        &self,
        url: &str,
        own: Option<&Origin>,
        limit: usize,
    ) -> Result<Reply, ResolveError> {
        let mut url = url.to_owned();
        for _ in 0..=MAX_REDIRECTS {
            let uri = url
                .parse::<Uri>()
                .ok()
                .filter(|it| own.is_some() && Origin::of(it).ok().as_ref() == own);
            let (is_own, target) = match uri.zip(own.cloned()) {
                Some((uri, origin)) => (true, Target { uri, origin }),
                None => (false, Target::parse(&url)?),
            };
            let head = self.head(&target, HeaderValue::from_static("*/*"));
            let reply = match is_own {
                true => exchange(self.connector.connect_own(&target).await?, &head, limit).await?,
                false => self.get(&head, limit).await?,
            };
            let location = reply.headers.get(LOCATION).filter(|_| reply.status.is_redirection());
            let Some(location) = location.and_then(|it| it.to_str().ok()) else { return Ok(reply) };
            url = join(&target, location.split('#').next().unwrap_or_default());
        }
        Err(ResolveError::new(format!("it redirects over {MAX_REDIRECTS} times")))
    }
}

/// The URL that `reference` stands for at `base`.
fn join(Target { uri, origin }: &Target, reference: &str) -> String {
    let (scheme, authority, path) = (origin.scheme(), origin.authority(), uri.path());
    if reference.split(['/', '?']).next().is_some_and(|it| it.contains(':')) {
        return reference.to_owned();
    } else if reference.starts_with("//") {
        return format!("{scheme}:{reference}");
    }
    let (mut folder, mut rest) = match reference.as_bytes() {
        [b'/', ..] => ("", &reference[1..]),
        [] | [b'?', ..] => return format!("{scheme}://{authority}{path}{reference}"),
        _ => (&path[..path.rfind('/').unwrap_or(0)], reference.trim_start_matches("./")),
    };
    while let Some(after) = rest.strip_prefix("../") {
        (folder, rest) = (&folder[..folder.rfind('/').unwrap_or(0)], after);
    }
    format!("{scheme}://{authority}{folder}/{rest}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_may_be_relative() {
        let base = Target::parse("https://a.example/b/c/d?e").unwrap();
        let cases = [
            ("https://f.example/g", "https://f.example/g"),
            ("//f.example/g", "https://f.example/g"),
            ("/g", "https://a.example/g"),
            ("./g?h=i:j", "https://a.example/b/c/g?h=i:j"),
            ("../../../g", "https://a.example/g"),
            ("?g", "https://a.example/b/c/d?g"),
        ];
        for (reference, expected) in cases {
            assert_eq!(join(&base, reference), expected);
        }
    }
}
