//! Address lists, robots.txt and `User-Agent`.

use std::sync::LazyLock;

use agentsig_crawlers::internal::{AddressList, Catalogue, RobotsTxt};

use crate::seeds;

pub(crate) fn address_list(input: &[u8]) {
    match AddressList::parse(input) {
        Ok(list) => {
            // No prefix is wider than /12, so these take one each.
            let addresses = (0..=255).map(|first: u8| [first, 0, 0, 1].into());
            let listed = addresses.filter(|&it| list.lists(it, &[]) == Some(true)).count();
            assert!(list.prefixes() >= listed.max(1));
        }
        Err(why) => assert!(why.len() < 1024 && !why.contains(char::is_control), "{why:?}"),
    }
}

pub(crate) fn address_list_seeds() -> Vec<Vec<u8>> {
    seeds(&[
        r#"{"formatVersion":"1.0","prefixes":[{"ipv4Prefix":"32.0.0.0/12"},{"ipv6Prefix":"2001:db8::/32"}]}"#,
        "prefix,place\r\n192.0.2.0/24,US\r\n# more\r\n2001:db8::1\r\n",
        "<html><code>{&quot;prefixes&quot;: [{\"ip_prefix\": \"192.0.2.7\"}]}</code></html>",
        "[[prefix_sets]]\nname='a'\nipv4_prefixes=['192.0.2.7']\n[[services]]\nname='b'\nprefix_sets=['a']",
    ])
}

/// The first line is a path, and the rest the file.
pub(crate) fn robots_txt(input: &[u8]) {
    let (path, file) = input.split_at(input.iter().position(|&it| it == b'\n').unwrap_or(0));
    let Ok(robots) = RobotsTxt::parse(file) else { return };
    let line =
        |path: &str| robots.disallows(["bot"].into_iter(), true, path).map(|it| it.to_string());
    assert_eq!(line("/robots.txt"), None);
    if let Some(line) = line(&String::from_utf8_lossy(path)) {
        assert!(line.to_ascii_lowercase().contains(": disallow"), "{line}");
        assert!(!line.contains(char::is_control), "{line:?}");
    }
}

pub(crate) fn robots_txt_seeds() -> Vec<Vec<u8>> {
    seeds(&[
        "/a/%62.pdf?c\nUser-agent: *\nDisallow: /*/b.pdf\nAllow: /a/index.html\nDisallow: /$",
        "/%C3%A9/x\r\nuser agent Bot\ruser-agent: bot/1.0 # c\r\nDisallow: /é*x$\rdissalow: /",
    ])
}

pub(crate) fn user_agent(input: &[u8]) {
    static CATALOGUE: LazyLock<Catalogue> = LazyLock::new(|| Catalogue::new(&[]).unwrap());
    let claim = |text: &[u8]| CATALOGUE.claimed_by(text).map(|it| &it.written);
    let lower = input.to_ascii_lowercase();
    assert_eq!(claim(input).map(|it| &it.name), claim(&lower).map(|it| &it.name));
    if let Some(entry) = claim(input) {
        let text = String::from_utf8_lossy(&lower);
        assert!(entry.user_agents.iter().any(|it| text.contains(&it.to_ascii_lowercase())));
    }
}

pub(crate) fn user_agent_seeds() -> Vec<Vec<u8>> {
    seeds(&[
        "Mozilla/5.0 (KHTML, like Gecko; compatible; GPTBot/1.2)",
        "like bingbot; Googlebot-Image",
    ])
}
