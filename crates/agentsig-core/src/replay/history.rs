//! Keeps a change of settings from reopening a replay.
//!
//! A nonce is recorded for as long as its signature could pass under the settings of that moment.
//! If the window were then widened, the signature would outlast its record. So a signature that could
//! have passed under earlier settings never passes for longer than they allowed.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::window::{AgentWindow, NonceEnd, Window};
use crate::scheme::Claim;
use crate::scheme::erased::AnyScheme;
use crate::{Limits, RequestView, UnixTime};

/// Different settings that are kept of a scheme that does not state its windows. Beyond that, its
/// signatures from the time of the oldest are refused.
const MAX_OLD_SCHEMES: usize = 32;
/// How much more clock skew such a scheme may have allowed than its successor. Later signatures are
/// spared the second parse.
const MAX_SKEW_LOST: Duration = Duration::from_hours(1);

/// The settings that have been replaced, by the name of their scheme.
#[derive(Clone, Default)]
pub(crate) struct History(Vec<(&'static str, Replaced)>);

#[derive(Clone, Default)]
struct Replaced {
    /// Windows that are no longer in force. Their signatures may now be any agent's.
    ended: Vec<OldWindow>,
    /// For an agent that is new or has changed, the other windows of that time, since it may have
    /// taken over their signatures.
    before: HashMap<String, Vec<OldWindow>>,
    /// A user's own scheme does not state its windows, so it is kept and asked. Oldest first.
    schemes: Vec<OldScheme>,
    /// When the last of those that found no room was replaced.
    forgotten: Option<UnixTime>,
}

#[derive(Clone, Copy)]
struct OldWindow {
    window: Window,
    nonce_end: Option<NonceEnd>,
    replaced_at: UnixTime,
}

#[derive(Clone)]
struct OldScheme {
    scheme: Arc<dyn AnyScheme>,
    settings: Option<String>,
    replaced_at: UnixTime,
}

impl History {
    /// The history once the schemes `new` replace `old` at the time `now`.
    pub(crate) fn after(
        &self,
        old: &[Arc<dyn AnyScheme>],
        new: &[Arc<dyn AnyScheme>],
        now: UnixTime,
    ) -> Self {
        let mut all = self.0.clone();
        for scheme in old.iter().filter(|it| self.of(it.name()).is_none()) {
            all.push((scheme.name(), Replaced::default()));
        }
        for (name, replaced) in &mut all {
            let [old, new] = [old, new].map(|all| all.iter().find(|it| it.name() == *name));
            let new_windows = new.and_then(|scheme| scheme.windows());
            if let Some(old) = old {
                match old.windows() {
                    Some(windows) => {
                        replaced.add_windows(&windows, new_windows.as_deref().unwrap_or(&[]), now);
                    }
                    None => replaced.add_scheme(old, now),
                }
            }
            replaced.prune(new, new_windows.as_deref(), now);
        }
        all.retain(|(_, replaced)| !replaced.is_empty());
        Self(all)
    }

    /// Ends the window of `claim` where the earlier windows of `scheme` would have.
    pub(crate) fn hold_to_old_windows(&self, scheme: &dyn AnyScheme, claim: &mut Claim) {
        let Some((replaced, nonce)) = self.bearing_on(scheme, claim) else { return };
        let own = replaced.before.get(claim.agent_id()).into_iter().flatten();
        let ends = replaced.ended.iter().chain(own).filter_map(|old| old.last_second(claim, nonce));
        claim.hold_until(ends.min());
    }

    /// The same for a scheme that did not state its windows, and so must read the request again.
    pub(crate) fn hold_to_old_schemes(
        &self,
        scheme: &dyn AnyScheme,
        claim: &mut Claim,
        request: RequestView<'_>,
        limits: &Limits,
    ) {
        let Some((replaced, _)) = self.bearing_on(scheme, claim) else { return };
        let first = claim.validity.first();
        let forgotten = replaced.forgotten.filter(|&at| first <= at);
        let recent = replaced.schemes.iter().filter(|it| first <= it.replaced_at + MAX_SKEW_LOST);
        let ends = recent.filter_map(|old| old.last_second(claim, request, limits));
        claim.hold_until(ends.chain(forgotten.map(|at| at - Duration::from_secs(1))).min());
    }

    fn of(&self, scheme: &str) -> Option<&Replaced> {
        self.0.iter().find(|(name, _)| *name == scheme).map(|(_, replaced)| replaced)
    }

    /// Without a nonce, or without an end, a signature has no record that it could outlast.
    fn bearing_on<'c>(
        &self,
        scheme: &dyn AnyScheme,
        claim: &'c Claim,
    ) -> Option<(&Replaced, &'c str)> {
        if self.0.is_empty() || claim.validity.is_endless() {
            return None;
        }
        self.of(scheme.name()).zip(claim.nonce())
    }
}

impl Replaced {
    fn add_windows(&mut self, old: &[AgentWindow], new: &[AgentWindow], now: UnixTime) {
        fn key(it: &AgentWindow) -> (Option<&str>, &str, Window, bool) {
            (it.agent.as_deref(), &it.signer, it.window, it.nonce_end.is_some())
        }
        let [in_old, in_new] = [old, new].map(|all| all.iter().map(key).collect::<HashSet<_>>());
        let mut staying = Vec::new();
        for it in old {
            let list = if in_new.contains(&key(it)) { &mut staying } else { &mut self.ended };
            OldWindow { window: it.window, nonce_end: it.nonce_end, replaced_at: now }.add_to(list);
        }
        for it in new.iter().filter(|it| !in_old.contains(&key(it))) {
            for other in staying.iter().filter(|other| !other.is(it.window, it.nonce_end)) {
                other.add_to(match &it.agent {
                    Some(agent) => self.before.entry(agent.clone()).or_default(),
                    None => &mut self.ended,
                });
            }
        }
    }

    fn add_scheme(&mut self, scheme: &Arc<dyn AnyScheme>, now: UnixTime) {
        self.schemes.retain(|old| !old.has_windows_of(scheme));
        let settings = scheme.window_settings();
        self.schemes.push(OldScheme { scheme: scheme.clone(), settings, replaced_at: now });
    }

    /// Drops what can no longer matter beside `current`, which has these `windows`.
    fn prune(
        &mut self,
        current: Option<&Arc<dyn AnyScheme>>,
        windows: Option<&[AgentWindow]>,
        now: UnixTime,
    ) {
        // The same windows again will be added when they are replaced, with a later time.
        self.schemes.retain(|old| !current.is_some_and(|scheme| old.has_windows_of(scheme)));
        let excess = self.schemes.len().saturating_sub(MAX_OLD_SCHEMES);
        let dropped = self.schemes.drain(..excess).map(|it| it.replaced_at);
        self.forgotten = dropped.max().max(self.forgotten);

        // Once the current windows have closed on an old one's signatures too, they stand in for it.
        if let Some(longest) = windows.into_iter().flatten().map(|it| it.window.span()).max() {
            let matters = |old: &OldWindow| now <= old.replaced_at + old.window.span() + longest;
            self.ended.retain(matters);
            self.before.values_mut().for_each(|list| list.retain(matters));
            self.before.retain(|_, list| !list.is_empty());
        }
    }

    fn is_empty(&self) -> bool {
        self.ended.is_empty()
            && self.before.is_empty()
            && self.schemes.is_empty()
            && self.forgotten.is_none()
    }
}

impl OldWindow {
    fn is(&self, window: Window, nonce_end: Option<NonceEnd>) -> bool {
        self.window == window && self.nonce_end.is_some() == nonce_end.is_some()
    }

    /// Each window stands in a list once, with its latest time.
    fn add_to(self, list: &mut Vec<Self>) {
        match list.iter_mut().find(|it| it.is(self.window, self.nonce_end)) {
            Some(same) => same.replaced_at = same.replaced_at.max(self.replaced_at),
            None => list.push(self),
        }
    }

    /// `None` if the signature cannot have passed under this window.
    fn last_second(&self, claim: &Claim, nonce: &str) -> Option<UnixTime> {
        let stated = claim.validity;
        let then =
            self.window.validity(stated.is_dated().then(|| stated.created()), stated.expires());
        (then.first() <= self.replaced_at).then(|| {
            let early = self.nonce_end.and_then(|read| read(nonce));
            early.map_or(then, |last| then.until(last)).last()
        })
    }
}

impl OldScheme {
    fn has_windows_of(&self, scheme: &Arc<dyn AnyScheme>) -> bool {
        Arc::ptr_eq(&self.scheme, scheme)
            || (self.settings.is_some() && self.settings == scheme.window_settings())
    }

    fn last_second(
        &self,
        claim: &Claim,
        request: RequestView<'_>,
        limits: &Limits,
    ) -> Option<UnixTime> {
        let mut then = None;
        self.scheme.parse(request, limits, limits.max_signatures, &mut |parsed| {
            if let Some((old, _)) = parsed.ok().filter(|(it, _)| it.signature == claim.signature) {
                then = Some(old.validity());
            }
        });
        let stated = claim.validity;
        let created = if stated.is_dated() { stated.created() } else { stated.first() };
        match then {
            Some(then) => (then.first() <= self.replaced_at).then(|| then.last()),
            // Still earlier settings with the same windows may have accepted it.
            None => (created < self.replaced_at).then_some(created),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_is_kept_once_and_only_while_a_signature_can_be_in_it() {
        let around = |secs| [AgentWindow::from(Window::around(Duration::from_secs(secs)))];
        let (narrow, wide, mut replaced) = (around(10), around(100), Replaced::default());
        let at = UnixTime::from_secs;
        for now in 0..=1000 {
            replaced.add_windows(&narrow, &wide, at(now));
        }
        replaced.prune(None, Some(&wide), at(1110));
        assert_eq!(replaced.ended.len(), 1);
        replaced.prune(None, Some(&wide), at(2000));
        assert!(replaced.is_empty());
    }
}
