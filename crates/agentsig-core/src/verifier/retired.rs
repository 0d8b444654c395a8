//! Keeps a change of settings from reopening a replay.
//!
//! A nonce is recorded for as long as its signature could pass under the settings of that moment.
//! If the window were then widened, the signature would outlast its record. So a signature that could
//! have passed under earlier settings never passes for longer than they allowed.

use std::sync::Arc;
use std::time::Duration;

use crate::scheme::Claim;
use crate::scheme::erased::AnyScheme;
use crate::{Limits, RequestView, UnixTime};

/// Different settings of windows that are kept. Beyond that, all signatures from the time of the
/// oldest are refused.
const MAX_RETIRED: usize = 32;
/// How much more clock skew the old settings may have allowed than the new ones. Later signatures
/// are spared the second parse.
const MAX_SKEW_LOST: Duration = Duration::from_hours(1);

#[derive(Clone, Default)]
pub(super) struct Retired {
    /// Oldest first.
    schemes: Vec<Entry>,
    /// When the last entry that found no room was retired.
    forgotten: Option<UnixTime>,
}

#[derive(Clone)]
struct Entry {
    scheme: Arc<dyn AnyScheme>,
    settings: Option<String>,
    at: UnixTime,
}

impl Retired {
    /// What is retired once the schemes `new` replace `old` at the time `now`.
    pub(super) fn after(
        &self,
        old: &[Arc<dyn AnyScheme>],
        new: &[Arc<dyn AnyScheme>],
        now: UnixTime,
    ) -> Self {
        let mut this = self.clone();
        for scheme in old {
            this.schemes.retain(|entry| !entry.has_windows_of(scheme));
            let settings = scheme.window_settings();
            this.schemes.push(Entry { scheme: scheme.clone(), settings, at: now });
        }
        // The same windows again will be retired later, with a later time.
        this.schemes.retain(|entry| !new.iter().any(|scheme| entry.has_windows_of(scheme)));
        let excess = this.schemes.len().saturating_sub(MAX_RETIRED);
        this.forgotten = this.schemes.drain(..excess).map(|it| it.at).max().max(this.forgotten);
        this
    }

    pub(super) fn hold_to_old_windows(
        &self,
        scheme: &dyn AnyScheme,
        claim: &mut Claim,
        request: RequestView<'_>,
        limits: &Limits,
    ) {
        if claim.nonce().is_none() || claim.validity.is_endless() {
            return;
        }
        let first = claim.validity.first();
        let created = if claim.validity.is_dated() { claim.validity.created() } else { first };
        let mut last =
            self.forgotten.filter(|&at| first <= at).map(|at| at - Duration::from_secs(1));
        let relevant =
            |it: &&Entry| it.scheme.name() == scheme.name() && first <= it.at + MAX_SKEW_LOST;
        for entry in self.schemes.iter().filter(relevant) {
            let mut then = None;
            entry.scheme.parse(request, limits, limits.max_signatures, &mut |parsed| {
                if let Some((old, _)) =
                    parsed.ok().filter(|(it, _)| it.signature == claim.signature)
                {
                    then = Some(old.validity());
                }
            });
            let end = match then {
                Some(then) => (then.first() <= entry.at).then(|| then.last()),
                // Still earlier settings with the same windows may have accepted it.
                None => (created < entry.at).then_some(created),
            };
            last = last.into_iter().chain(end).min();
        }
        claim.hold_until(last);
    }
}

impl Entry {
    fn has_windows_of(&self, scheme: &Arc<dyn AnyScheme>) -> bool {
        Arc::ptr_eq(&self.scheme, scheme)
            || (self.scheme.name() == scheme.name()
                && self.settings.is_some()
                && self.settings == scheme.window_settings())
    }
}
