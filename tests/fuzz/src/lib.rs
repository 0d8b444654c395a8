//! What each fuzz target does with an input. None may panic, and each asserts what must hold
//! beyond that. The test below runs them all on seeded mutations, without a fuzzer.

// It includes files of other crates, which a packaged copy would lack.
#![cfg(any(test, feature = "libfuzzer"))]

mod config;
mod crawlers;
mod documents;
mod ed25519;
mod gateway;
mod parsers;
mod profiles;
mod replies;
mod requests;
mod responses;
mod rules;
mod tunnels;
mod world;

/// One fuzz target.
#[derive(Debug)]
pub struct Target {
    /// Its name for `cargo fuzz run`.
    pub name: &'static str,
    /// Checks one input.
    pub check: fn(&[u8]),
    /// Inputs that reach deep into the code.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

const fn target(name: &'static str, check: fn(&[u8]), seeds: fn() -> Vec<Vec<u8>>) -> Target {
    Target { name, check, seeds }
}

/// Every target. The six that are named after a scheme start from that scheme's requests alone.
pub const TARGETS: &[Target] = &[
    target("address_list", crawlers::address_list, crawlers::address_list_seeds),
    target("aip", requests::pipeline, || world::requests(&["aip"])),
    target("apertoid", requests::pipeline, || world::requests(&["apertoid"])),
    target("apertoid_records", requests::apertoid_records, requests::record_seeds),
    target("config", config::check, config::config_seeds),
    target("documents", documents::check, documents::document_seeds),
    target("ed25519", ed25519::check, ed25519::seeds),
    target("forward_auth", gateway::forward_auth, gateway::check_seeds),
    target("http_caching", parsers::http_caching, parsers::caching_seeds),
    target("httpsig", requests::pipeline, profiles::httpsig_seeds),
    target("keys", parsers::keys, parsers::key_seeds),
    target("pasted_request", parsers::pasted_request, parsers::pasted_seeds),
    target("pipeline", requests::pipeline, requests::all_seeds),
    target("proxy_headers", gateway::proxy_headers, gateway::proxy_seeds),
    target("replies", replies::check, replies::reply_seeds),
    target("responses", responses::check, responses::response_seeds),
    target("rfc9421", parsers::rfc9421, parsers::rfc9421_seeds),
    target("robots_txt", crawlers::robots_txt, crawlers::robots_txt_seeds),
    target("rules", rules::check, rules::rule_seeds),
    target("sigilum", requests::pipeline, || world::requests(&["sigilum"])),
    target("sigilum_certificate", requests::sigilum_certificate, requests::certificate_seeds),
    target("tunnels", tunnels::check, tunnels::tunnel_seeds),
    target("ucp", requests::pipeline, profiles::ucp_seeds),
    target("urls", parsers::urls, parsers::url_seeds),
    target("user_agent", crawlers::user_agent, crawlers::user_agent_seeds),
    target("web_bot_auth", requests::web_bot_auth, requests::web_bot_auth_seeds),
];

/// Checks `input` with the target called `name`.
pub fn run(name: &str, input: &[u8]) {
    (TARGETS.iter().find(|target| target.name == name).expect("a target's name").check)(input);
}

fn seeds(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().to_vec()).collect()
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn each_target_has_a_binary() {
        for Target { name, .. } in TARGETS {
            assert!(
                include_str!("../Cargo.toml").contains(&format!("targets/{name}.rs")),
                "{name}"
            );
        }
    }

    #[test]
    fn every_target_holds_on_its_seeds_and_on_mutations_of_them() {
        let mut rng = StdRng::seed_from_u64(4);
        for target in TARGETS {
            let seeds = (target.seeds)();
            seeds.iter().for_each(|seed| (target.check)(seed));
            for _ in 0..400 {
                let [mut input, donor] = [(); 2].map(|()| seeds.choose(&mut rng).unwrap().clone());
                let (at, from) =
                    (rng.random_range(0..input.len()), rng.random_range(0..donor.len()));
                let cut = at..input.len().min(at + rng.random_range(0..4));
                input.splice(cut, donor[from..].iter().copied().take(rng.random_range(0..4)));
                (target.check)(&input);
            }
        }
    }
}
