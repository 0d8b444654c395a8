//! Real lists, real `User-Agent` strings, and Google's tests of robots.txt.

use std::collections::BTreeMap;

use agentsig_crawlers::internal::{Catalogue, RobotsTxt};
use base64::prelude::*;
use serde_json::Value;

use super::*;

fn read(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/../../shared/vectors/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn json(name: &str) -> Value {
    serde_json::from_slice(&read(name)).unwrap()
}

fn members(list: &Value) -> &[Value] {
    list.as_array().unwrap()
}

#[tokio::test]
#[ignore = "needs ../shared"]
async fn every_prefix_of_the_six_real_lists_verifies() {
    let files = "bingbot google-common-crawlers openai-chatgpt-user openai-gptbot perplexity-user perplexitybot";
    for file in files.split(' ').map(|it| format!("address-lists/{it}.json")) {
        let world = World::new().await;
        world.list.respond(read(&file));
        let (site, list) = (world.open_site(), json(&file));
        assert!(!members(&list["prefixes"]).is_empty());
        for prefix in members(&list["prefixes"]) {
            let prefix = prefix["ipv4Prefix"].as_str().or(prefix["ipv6Prefix"].as_str()).unwrap();
            assert_eq!(
                googlebot(&site, prefix.split('/').next().unwrap()).await,
                VERIFIED,
                "{prefix}"
            );
        }
        assert_eq!(googlebot(&site, OTHER).await, IMPOSTOR);
    }
}

#[test]
#[ignore = "needs ../shared"]
fn no_browser_claims_an_entry() {
    let (catalogue, file) = (Catalogue::new(&[]).unwrap(), json("user-agents.json"));
    let claims = members(&file["browsers"])
        .iter()
        .filter_map(|it| catalogue.claimed_by(it.as_str()?.as_bytes()));
    // One of them is Amazon's assistant, under its own name.
    assert_eq!(claims.map(|it| it.crawler.name()).collect::<Vec<_>>(), ["amzn-user"]);
    assert_eq!(members(&file["browsers"]).len(), 555);
}

/// A pattern that is a token stands for that token's entry.
#[test]
#[ignore = "needs ../shared"]
fn each_string_of_a_known_crawler_claims_its_entry() {
    let (catalogue, file) = (Catalogue::new(&[]).unwrap(), json("user-agents.json"));
    let claim = |text: &str| catalogue.claimed_by(text.as_bytes()).map(|it| it.crawler.name());
    let (mut right, mut others, mut unexpected) = (0, BTreeMap::new(), BTreeMap::new());
    for bot in members(&file["bots"]) {
        // A class such as `[bB]` stands for one letter.
        let mut parts = bot["pattern"].as_str().unwrap().split(['[', ']']);
        let first = parts.next().unwrap();
        let rest = parts.enumerate().map(|(at, it)| if at % 2 == 0 { &it[..1] } else { it });
        let pattern = [first].into_iter().chain(rest).collect::<String>().replace('\\', "");
        let Some(expected) = claim(&pattern) else {
            let count =
                members(&bot["user_agents"]).iter().filter_map(|it| claim(it.as_str()?)).count();
            unexpected.extend((count > 0).then(|| (bot["pattern"].as_str().unwrap(), count)));
            continue;
        };
        for text in members(&bot["user_agents"]) {
            match claim(text.as_str().unwrap()) {
                Some(found) if found == expected => right += 1,
                found => {
                    *others
                        .entry(format!("{expected}: {}", found.unwrap_or("none")))
                        .or_insert(0) += 1
                }
            }
        }
    }
    // Bing's crawler for advertisements quotes a sibling's URL, and `UM-Bentley-Archive-It` is one word.
    let expected = [("archive-it: none", 1), ("bingbot: adidxbot", 5), ("msnbot: adidxbot", 2)];
    assert_eq!((right, others), (343, expected.map(|(it, count)| (it.to_owned(), count)).into()));
    // These patterns are no tokens. Gwene borrows Google's name.
    let strays = [
        (r"Ahrefs(Bot|SiteAudit)", 7),
        ("Gwene", 1),
        ("Seekport", 1),
        ("coccoc", 2),
        (r"pinterest\.com\/bot", 1),
        (r"yandex\.com\/bots", 9),
    ];
    assert_eq!(unexpected, strays.into());
}

#[test]
#[ignore = "needs ../shared"]
fn googles_expectations_hold_unless_they_refuse_what_the_rfc_allows() {
    let (mut standard, mut extensions, mut left) = (0, 0, Vec::new());
    for file in members(&json("robots-txt.json")) {
        let bytes = BASE64_STANDARD.decode(file["robots_txt_base64"].as_str().unwrap()).unwrap();
        let robots = RobotsTxt::parse(&bytes).unwrap();
        for case in members(&file["cases"]) {
            let (url, token) = (case["url"].as_str().unwrap(), case["token"].as_str().unwrap());
            let path = url.match_indices('/').nth(2).map_or("/", |(at, _)| &url[at..]);
            let is_allowed =
                robots.disallows([&*token.to_lowercase()].into_iter(), true, path).is_none();
            match (case["allowed"] == is_allowed, case["google_only"] == true) {
                (true, false) => standard += 1,
                (true, true) => extensions += 1,
                (false, true) => left.push(is_allowed),
                (false, false) => panic!("{}: {case}", file["file"]),
            }
        }
    }
    // Google refuses in these seven for a line without a colon, or for `User-agent: Foo Bar`.
    assert_eq!((standard, extensions, left), (124, 15, vec![true; 7]));
}
