//! A list of a crawler's addresses, in the formats that operators publish.

use std::net::IpAddr;

use agentsig_core::text;
use agentsig_policy::internal::Networks;
use ipnet::IpNet;
use serde::Deserialize;

/// The size of a list. Amazon's are whole web pages.
pub const MAX_LIST_BYTES: usize = 4 << 20;
const MAX_PREFIXES: usize = 100_000;
const MAX_SERVICES: usize = 64;

/// The addresses in one list.
#[derive(Debug)]
pub struct AddressList {
    all: Networks,
    prefixes: usize,
    /// Where the list tells its operator's crawlers apart.
    services: Vec<Service>,
}

#[derive(Debug)]
struct Service {
    name: String,
    sets: Vec<Networks>,
    is_exhaustive: bool,
}

/// JAFAR, without the timestamp that most lists get wrong.
#[derive(Deserialize)]
struct Jafar {
    #[serde(rename = "formatVersion")]
    version: Option<serde_json::Value>,
    prefixes: Vec<Prefix>,
}

#[derive(Deserialize)]
struct Prefix {
    #[serde(rename = "ipv4Prefix", alias = "ip_prefix")]
    v4: Option<String>,
    #[serde(rename = "ipv6Prefix", alias = "ipv6_prefix")]
    v6: Option<String>,
}

#[derive(Deserialize)]
struct Sail {
    prefix_sets: Vec<SailSet>,
    #[serde(default)]
    services: Vec<SailService>,
}

#[derive(Deserialize)]
struct SailSet {
    name: String,
    #[serde(default)]
    ipv4_prefixes: Vec<String>,
    #[serde(default)]
    ipv6_prefixes: Vec<String>,
}

#[derive(Deserialize)]
struct SailService {
    name: String,
    #[serde(default)]
    prefix_sets: Vec<String>,
    exhaustive: Option<bool>,
}

impl AddressList {
    /// Reads a list in any of the formats. One wrong member spoils it, since the real crawler would
    /// be an impostor at an address that was left out.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        if bytes.len() > MAX_LIST_BYTES {
            return Err(format!("it is over {MAX_LIST_BYTES} bytes"));
        }
        let text = text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into());
        match text.trim_start().bytes().next() {
            Some(b'{') => Self::from_json(&text),
            Some(b'<') => Self::from_html(&text),
            _ if text.contains("[[prefix_sets]]") => Self::from_sail(&text),
            _ => Self::from_lines(&text),
        }
    }

    /// How many addresses and prefixes it lists.
    pub fn prefixes(&self) -> usize {
        self.prefixes
    }

    /// An estimate of its memory.
    pub fn bytes(&self) -> usize {
        let services = self.services.iter().map(|it| 64 + it.name.len() + 16 * it.sets.len());
        2 * self.prefixes * size_of::<IpNet>() + services.sum::<usize>()
    }

    /// Whether it lists `address` for the crawler that has these names, in lower case. `None` if it
    /// does not, but says that the crawler has other addresses too.
    pub fn lists(&self, address: IpAddr, names: &[String]) -> Option<bool> {
        let Some(service) = self.services.iter().find(|it| names.contains(&it.name)) else {
            return Some(self.all.contains(address));
        };
        let is_listed = service.sets.iter().any(|set| set.contains(address));
        (is_listed || service.is_exhaustive).then_some(is_listed)
    }

    fn new<'t>(members: impl Iterator<Item = &'t str>) -> Result<Self, String> {
        let members: Vec<_> = members.map(str::trim).take(MAX_PREFIXES + 1).collect();
        let is_too_wide = |it: &IpNet| it.prefix_len() < if it.addr().is_ipv4() { 12 } else { 24 };
        if members.is_empty() {
            return Err("it lists no address".to_owned());
        } else if members.len() > MAX_PREFIXES {
            return Err(format!("it has over {MAX_PREFIXES} prefixes"));
        } else if members.iter().any(|it| it.len() > 64) {
            return Err("it has a member that is too long for an address".to_owned());
        } else if let Some(it) = members.iter().filter_map(|it| it.parse().ok()).find(is_too_wide) {
            return Err(format!("{it} is wider than a crawler's can be: /12, or /24 in IPv6"));
        }
        Ok(Self { all: Networks::parse(&members)?, prefixes: members.len(), services: Vec::new() })
    }

    fn from_json(text: &str) -> Result<Self, String> {
        let Jafar { version, prefixes } = serde_json::from_str(text).map_err(|error| {
            let (line, column) = (error.line(), error.column());
            format!("it is not JSON with a list of prefixes (line {line}, column {column})")
        })?;
        let version = version.map(|it| it.to_string()).unwrap_or_default();
        let major = version.trim_matches('"').split('.').next().and_then(|it| it.parse().ok());
        if major.is_some_and(|major: u64| major > 1) {
            return Err("its formatVersion is later than 1".to_owned());
        }
        Self::from_prefixes(&prefixes)
    }

    /// JAFAR has a reader ignore an object with both keys.
    fn from_prefixes(prefixes: &[Prefix]) -> Result<Self, String> {
        Self::new(prefixes.iter().filter_map(|it| it.v4.as_deref().xor(it.v6.as_deref())))
    }

    fn from_html(page: &str) -> Result<Self, String> {
        let between_tags = page.split('<').map(|it| it.split_once('>').map_or("", |(_, it)| it));
        let entities = [("&quot;", "\""), ("&#34;", "\""), ("&#x22;", "\""), ("&nbsp;", " ")];
        let unescape = |text: String, (entity, it): (&str, &str)| text.replace(entity, it);
        let text = entities.into_iter().fold(between_tags.collect(), unescape);
        let lists = text.split("\"prefixes\"").skip(1).filter_map(|rest| {
            let list = rest.trim_start().strip_prefix(':')?;
            serde_json::Deserializer::from_str(list).into_iter::<Vec<Prefix>>().next()?.ok()
        });
        match lists.flatten().collect::<Vec<_>>() {
            prefixes if prefixes.is_empty() => Err("it is a web page without a list".to_owned()),
            prefixes => Self::from_prefixes(&prefixes),
        }
    }

    fn from_sail(text: &str) -> Result<Self, String> {
        let Sail { prefix_sets, services } = toml::from_str(text).map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            format!("it is not TOML with prefix_sets (line {})", before.matches('\n').count() + 1)
        })?;
        if services.len().max(prefix_sets.len()) > MAX_SERVICES {
            return Err(format!("it has over {MAX_SERVICES} services or sets"));
        }
        fn members(set: &SailSet) -> impl Iterator<Item = &str> {
            set.ipv4_prefixes.iter().chain(&set.ipv6_prefixes).map(|it| it.trim())
        }
        let whole = Self::new(prefix_sets.iter().flat_map(members))?;
        let sets = prefix_sets.iter().map(|set| Ok((&set.name, Networks::parse(members(set))?)));
        let sets = sets.collect::<Result<Vec<_>, String>>()?;
        let services = services.iter().map(|service| {
            let own = sets.iter().filter(|(name, _)| service.prefix_sets.contains(name));
            let sets: Vec<_> = own.map(|(_, networks)| networks.clone()).collect();
            let is_whole = sets.len() == service.prefix_sets.len()
                && sets.iter().any(|it| *it != Networks::default());
            let is_exhaustive = is_whole && service.exhaustive != Some(false);
            Service { name: service.name.to_ascii_lowercase(), sets, is_exhaustive }
        });
        Ok(Self { services: services.collect(), ..whole })
    }

    /// One to a line, or in the first column of a table, which may have a heading.
    fn from_lines(text: &str) -> Result<Self, String> {
        let cells = text.split(['\r', '\n']).filter_map(|line| {
            let cell = line.trim_start().split([',', ';', '#', '\t', ' ']).next()?;
            Some(cell.trim_matches('"')).filter(|it| !it.is_empty() && !it.starts_with("//"))
        });
        let is_heading = |it: &str| it.starts_with(char::is_alphabetic) && !it.contains(':');
        let headings = cells.clone().take(2).take_while(|it| is_heading(it)).count();
        Self::new(cells.skip(headings))
    }
}

impl From<Networks> for AddressList {
    fn from(all: Networks) -> Self {
        Self { all, prefixes: 0, services: Vec::new() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAIL: &str = r#"
        modified = 2026-10-22T18:36:00Z
        [[prefix_sets]]
        name = "a"
        ipv4_prefixes = ["192.0.2.7",]
        [[prefix_sets]]
        name = "b"
        ipv6_prefixes = ["2001:db8::/48"]
        [[services]]
        name = "Agent"
        prefix_sets = ["a"]
        [[services]]
        name = "Roaming"
        exhaustive = false
        prefix_sets = ["b"]"#;

    fn lists(list: &AddressList, address: &str, name: &str) -> Option<bool> {
        list.lists(address.parse().unwrap(), &[name.to_owned()])
    }

    #[test]
    fn every_format_is_read() {
        let utf16 = "\u{feff}192.0.2.7\r\n2001:db8::/48".encode_utf16().flat_map(u16::to_le_bytes);
        let texts = [
            r#"{"prefixes": [{"ipv4Prefix": "192.0.2.7/32"}, {"ipv6Prefix": "2001:db8::/48"}, {}]}"#,
            "\u{feff}# ours\r\n192.0.2.7 # one\r\n\r\n  2001:db8::/48\r\n",
            "prefix,country\n\"192.0.2.7/32\",US\n2001:db8::/48,DE\n",
            r#"<html><p>See "prefixes".</p><code class="x">{&quot;prefixes&quot;:<br>[{"ip_prefix":
                "192.0.2.7"},&nbsp;{"ipv6Prefix": <b>"2001:db8::/48"</b>}]}</code>"#,
            SAIL,
        ];
        for bytes in texts.map(Vec::from).into_iter().chain([utf16.collect()]) {
            let list = AddressList::parse(&bytes).unwrap();
            let answers = ["192.0.2.7", "2001:db8::1", "192.0.2.8"].map(|it| lists(&list, it, ""));
            assert_eq!((answers, list.prefixes()), ([true, true, false].map(Some), 2));
        }
    }

    #[test]
    fn a_service_has_its_own_sets() {
        let list = AddressList::parse(SAIL.as_bytes()).unwrap();
        assert_eq!(lists(&list, "192.0.2.7", "agent"), Some(true));
        assert_eq!(lists(&list, "2001:db8::1", "agent"), Some(false));
        assert_eq!(lists(&list, "192.0.2.7", "roaming"), None);
    }

    #[test]
    fn a_list_that_cannot_be_right_is_refused_whole() {
        let cases = [
            ("", "no address"),
            (r#"{"prefixes": []}"#, "no address"),
            (r#"{"prefixes": [{"ipv4Prefix": "192.0.2.0/24"}"#, "not JSON"),
            (r#"{"formatVersion": "2.0", "prefixes": []}"#, "formatVersion"),
            ("192.0.2.0/24\n32.0.0.0/11", "32.0.0.0/11 is wider"),
            ("2000::/23", "is wider"),
            ("192.0.2.0/24\n192.0.2", "\"192.0.2\" is not an IP address"),
            ("<html>Sign in</html>", "without a list"),
            ("[[prefix_sets]]\nname = 1", "line 2"),
            (&"192.0.2.1\n".repeat(MAX_PREFIXES + 1), "over 100000 prefixes"),
            (&" ".repeat(MAX_LIST_BYTES + 1), "over 4194304 bytes"),
        ];
        for (text, expected) in cases {
            let error = AddressList::parse(text.as_bytes()).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
        assert!(AddressList::parse(b"32.0.0.0/12\n2001::/24").is_ok());
    }
}
