//! What is kept about one agent.

use agentsig::{Outcome, Reason};

use super::day::{self, Day};

const MAX_ID_BYTES: usize = 256;
const MAX_KEY_ID_BYTES: usize = 96;
const MAX_DETAIL_BYTES: usize = 320;

/// How firmly an agent holds its row. An agent displaces only others of its own rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    Claimed,
    Verified,
    Named,
}

/// One signed request.
#[derive(Clone, Copy)]
pub(super) struct SignedRequest<'a> {
    /// `None` if the signature could not be read that far.
    pub(super) agent: Option<&'a str>,
    pub(super) key_id: &'a str,
    pub(super) scheme: &'static str,
    pub(super) is_named: bool,
    /// Whether the signature was good, even if a rule or a rate then failed the request.
    pub(super) is_proven: bool,
    pub(super) outcome: Outcome,
    pub(super) reason: Option<Reason>,
    pub(super) detail: &'a str,
    pub(super) time: u64,
}

impl SignedRequest<'_> {
    pub(super) fn rank(&self) -> Rank {
        match (self.is_named, self.is_proven) {
            (true, _) => Rank::Named,
            (false, true) => Rank::Verified,
            (false, false) => Rank::Claimed,
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Row {
    pub(super) id: String,
    pub(super) scheme: &'static str,
    last_proven: u64,
    /// One for each outcome and reason that has occurred.
    pub(super) tallies: Vec<Tally>,
}

#[derive(Clone)]
pub(super) struct Tally {
    pub(super) outcome: Outcome,
    pub(super) reason: Option<Reason>,
    pub(super) day: Day,
    pub(super) since_start: u64,
    /// The time, key id and detail of the latest.
    pub(super) time: u64,
    pub(super) key_id: String,
    pub(super) detail: String,
}

impl Row {
    pub(super) fn new(id: &str) -> Self {
        let mut row = Self::default();
        keep(&mut row.id, id, MAX_ID_BYTES.min(id.len()));
        row
    }

    pub(super) fn add(&mut self, signed: &SignedRequest<'_>) {
        // A forger has no say in how an agent that has proven itself is shown.
        if signed.is_proven || !self.is_proven(signed.time) {
            self.scheme = signed.scheme;
        }
        if signed.is_proven {
            self.last_proven = signed.time;
        }
        let failure = signed.reason.map(|reason| (reason, signed.key_id, signed.detail));
        self.count(signed.outcome, failure, signed.time);
    }

    /// `failure` is a reason, a key id and a detail.
    pub(super) fn count(
        &mut self,
        outcome: Outcome,
        failure: Option<(Reason, &str, &str)>,
        time: u64,
    ) {
        let tally = self.tally(outcome, failure.map(|(reason, ..)| reason));
        tally.day.add(time, 1);
        tally.since_start += 1;
        tally.time = time;
        if let Some((_, key_id, detail)) = failure {
            keep(&mut tally.key_id, key_id, MAX_KEY_ID_BYTES);
            keep(&mut tally.detail, detail, MAX_DETAIL_BYTES);
        }
    }

    /// Takes over the counts of a row that is being dropped.
    pub(super) fn absorb(&mut self, other: Self, now: u64) {
        for theirs in other.tallies {
            let ours = self.tally(theirs.outcome, theirs.reason);
            ours.day.absorb(&theirs.day, now);
            if theirs.time >= ours.time {
                (ours.time, ours.key_id, ours.detail) = (theirs.time, theirs.key_id, theirs.detail);
            }
        }
    }

    pub(super) fn is_proven(&self, now: u64) -> bool {
        self.last_proven >= day::start(now)
    }

    /// The row with the least of this is the first to go.
    pub(super) fn weight(&mut self, now: u64) -> (bool, u64) {
        (self.is_proven(now), self.tallies.iter_mut().map(|it| it.day.total(now)).sum())
    }

    fn tally(&mut self, outcome: Outcome, reason: Option<Reason>) -> &mut Tally {
        let found = self.tallies.iter().position(|it| (it.outcome, it.reason) == (outcome, reason));
        let index = found.unwrap_or_else(|| {
            let (day, key_id, detail) = Default::default();
            self.tallies.reserve_exact(1);
            self.tallies.push(Tally {
                outcome,
                reason,
                day,
                since_start: 0,
                time: 0,
                key_id,
                detail,
            });
            self.tallies.len() - 1
        });
        &mut self.tallies[index]
    }
}

/// Puts a caller's text in `place`, cut to `max` bytes. Only the first use allocates.
fn keep(place: &mut String, text: &str, max: usize) {
    place.clear();
    place.reserve_exact(max);
    if text.len() <= max {
        place.push_str(text);
    } else {
        place.push_str(&text[..text.floor_char_boundary(max - '…'.len_utf8())]);
        place.push('…');
    }
}
