//! What each failure means to the operator of a site, and who can mend it.

use agentsig::Reason;

/// A reason, its cause and its fix. Backticks mark code.
pub(super) const ADVICE: &[(Reason, &str, &str)] = &[
    (
        Reason::Malformed,
        "The signature's headers cannot be read, or a header that it covers is missing.",
        "Check that nothing in front of agentsig drops or changes headers. If not, the agent must mend its signer.",
    ),
    (
        Reason::WrongOrigin,
        "The request is for a host that is not among your origins.",
        "Add the URL that agents use to `origins`. If a proxy rewrites Host, add that name to `host_aliases`.",
    ),
    (
        Reason::InsufficientCoverage,
        "The signature leaves out a part of the request that you require.",
        "The agent must sign what `Accept-Signature` asks for. Or relax `require` or `require_components`.",
    ),
    (
        Reason::Expired,
        "The signature's time is over.",
        "Check this server's clock. If it is right, the agent must sign each request afresh.",
    ),
    (
        Reason::NotYetValid,
        "The signature or its key is dated in the future.",
        "Check this server's clock. If it is right, the agent's is wrong.",
    ),
    (
        Reason::LifetimeTooLong,
        "The signature claims to last longer than you allow.",
        "Raise `max_lifetime_secs` for this agent, or have it sign for less time.",
    ),
    (
        Reason::BadSignature,
        "The signature does not match: it is forged, or the request changed on the way.",
        "If every agent fails so, look for a proxy that rewrites the path or headers. `agentsig verify` explains a captured request.",
    ),
    (
        Reason::DigestMismatch,
        "The body is not the one that was signed.",
        "Look for a proxy that re-encodes bodies. If there is none, the agent must hash the bytes that it sends.",
    ),
    (
        Reason::IdentityMismatch,
        "Two statements of who the agent is disagree.",
        "The agent must correct its headers, certificate or DNS record.",
    ),
    (
        Reason::KeyRevoked,
        "The key's owner has revoked it.",
        "The agent must sign with a new key. Whoever still uses this one may have stolen it.",
    ),
    (Reason::KeyExpired, "The key's time is over.", "The agent must publish a new key."),
    (
        Reason::Replayed,
        "The same signed request has been seen before.",
        "Check that your gateway asks once for each request. For an agent that reuses its signatures, set `replay = \"ignore\"`.",
    ),
    (
        Reason::Unsupported,
        "The signature uses a feature that is not implemented or not turned on.",
        "The agent must sign without the feature that is named.",
    ),
    (
        Reason::NotAllowed,
        "Your configuration does not admit this agent.",
        "If it is welcome, add its id to `allow`, or take it out of `deny`.",
    ),
    (
        Reason::UnknownKey,
        "The agent has no such key, or you have not approved it.",
        "`agentsig check` shows the keys that an agent publishes. If this one is not among them, the claim may be false.",
    ),
    (
        Reason::KeyUnavailable,
        "The agent's keys could not be fetched.",
        "Run `agentsig check` on the agent from this server. If it has no direct way out, set `proxy` under `[discovery]`.",
    ),
    (Reason::BodyTooLarge, "A signed body is over the limit.", "Raise `max_body_bytes`."),
    (
        Reason::BodyUnreadable,
        "A signed body stalled or broke off, or the gateway did not show it.",
        "Have the gateway send bodies, or put `[proxy]` in front of these routes. For slow callers, raise `body_timeout_secs`.",
    ),
    (
        Reason::NonceStoreUnavailable,
        "The record of used signatures is full or did not answer.",
        "Check that Redis is up, or raise `memory_capacity`.",
    ),
    (
        Reason::RateLimited,
        "The agent sent more requests than its rate allows.",
        "If the traffic is welcome, give the agent a `[[rates]]` entry of its own.",
    ),
    (
        Reason::Impostor,
        "The request has a crawler's name, and comes from an address that is not that crawler's.",
        "Nothing, unless the address is your own CDN's or load balancer's: then add it to `trusted_proxies`. `agentsig check crawler:NAME --address IP` explains one answer.",
    ),
    (
        Reason::DisallowedByRobots,
        "Your robots.txt disallows the path to this crawler.",
        "If the crawler is welcome there, change the line that is quoted. It is refused only with `enforce = true` under `[[robots]]`.",
    ),
    (
        Reason::LookupUnavailable,
        "The crawler would be admitted, but its list of addresses or the name server did not answer.",
        "Run `agentsig check crawlers` from this server. If it has no direct way out, set `proxy` under `[discovery]`.",
    ),
];

/// The cause and the fix.
pub(super) fn advice(reason: Reason) -> (&'static str, &'static str) {
    let found = ADVICE.iter().find(|(known, ..)| *known == reason);
    found.map_or(("The signature was not verified.", "See the access log."), |it| (it.1, it.2))
}
