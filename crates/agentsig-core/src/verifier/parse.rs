//! The pipeline's first step: from headers to claims.

use http::request::Parts;
use http::{HeaderMap, HeaderValue};

use super::Config;
use super::attempt::{Attempt, Each, reject};
use crate::check::Checks;
use crate::scheme::erased::{Lookup, Parsed};
use crate::{Check, Failure, Reason, RequestView, fields};

impl Config {
    /// Detects and parses, within the limits, and checks the origin.
    pub(super) fn parse(&self, head: &Parts) -> Each<Attempt<Lookup>> {
        let Some(first) = self.schemes.iter().position(|scheme| scheme.detect(&head.headers))
        else {
            return Each::new();
        };
        let over_limit = |scheme, detail: String| {
            [Attempt::parsed(scheme, Err(Failure::new(Reason::Malformed, detail)))].into()
        };
        let max = self.limits.max_header_bytes;
        if let Some(size) = self.oversize(&head.headers) {
            return over_limit(
                first,
                format!("the signature headers take {size} bytes; the limit is {max}"),
            );
        }

        let joined = fields::has_split_cookies(head).then(|| {
            let mut head = head.clone();
            fields::join_cookies(&mut head.headers);
            head
        });
        let head = joined.as_ref().unwrap_or(head);

        // A wrong origin matters only if a signature turns out to be for us, so parse regardless.
        let origin = self.origins.select(head);
        let view = RequestView::new(origin.as_deref().unwrap_or(self.origins.first()), head);
        let max = self.limits.max_signatures;
        let mut attempts = Each::new();
        for (index, scheme) in self.schemes.iter().enumerate().skip(first) {
            if index == first || scheme.detect(&head.headers) {
                let most = (max - attempts.len()).saturating_add(1);
                let mut found = |parsed| attempts.push(Attempt::parsed(index, parsed));
                scheme.parse(view, &self.limits, most, &mut found);
            }
            if attempts.len() > max {
                return over_limit(
                    attempts[0].scheme,
                    format!("the request has over {max} signatures"),
                );
            }
        }
        for attempt in &mut attempts {
            if let Ok((claim, _)) = &mut attempt.state {
                self.retired.hold_to_old_windows(
                    &*self.schemes[attempt.scheme],
                    claim,
                    view,
                    &self.limits,
                );
            }
        }
        match origin {
            Ok(_) => attempts,
            Err(failure) => attempts.into_iter().map(|it| it.misaddressed(&failure)).collect(),
        }
    }

    /// The size of the signature headers, if it is over the limit.
    fn oversize(&self, headers: &HeaderMap) -> Option<usize> {
        let over = |size: &usize| *size > self.limits.max_header_bytes;
        // Adding up all headers is quicker than looking up ours, and nearly always settles it.
        Some(headers.values().map(HeaderValue::len).sum()).filter(over)?;
        let ours = self.headers.iter().flat_map(|name| headers.get_all(name));
        Some(ours.map(HeaderValue::len).sum()).filter(over)
    }
}

impl Attempt<Lookup> {
    fn parsed(scheme: usize, parsed: Parsed) -> Self {
        let mut passed = Checks::default();
        passed.insert(Check::Parse);
        if parsed.is_ok() {
            passed.insert(Check::Coverage);
        }
        let state = parsed.map_err(|failure| {
            let uncovered = failure.reason() == Reason::InsufficientCoverage;
            reject((if uncovered { Check::Coverage } else { Check::Parse }, failure), None, None)
        });
        Self { scheme, passed, state }
    }

    fn misaddressed(mut self, failure: &Failure) -> Self {
        if let Ok((mut claim, _)) = self.state {
            // It was built for a stand-in origin.
            claim.base = None;
            self.state = Err(reject((Check::Origin, failure.clone()), Some(claim), None));
        }
        self
    }
}
