//! The configuration file. No target opens a file or a socket that the input names.

use agentsig_config::internal::{Settings, describe};
use agentsig_core::text;

use crate::requests::VERIFIER;
use crate::world::{self, Generous};

/// Keys that name no file. `$` is the value.
const VALUES: &[&str] = &[
    "origins = [$]\n[web_bot_auth]",
    "host_aliases = { $ = 'https://a.example' }",
    "allow = [$]",
    "deny = [$]",
    "max_rsa_bits = $",
    "drain_timeout_secs = $",
    "[[rules]]\npaths = [$]",
    "[[rules]]\nhosts = [$]",
    "[[rules]]\nmethods = [$]",
    "[[rates]]\nrequests = 7\nper_secs = $",
    "[[rates]]\nper_secs = 1\nrequests = $",
    "[web_bot_auth]\nrequire_components = [$]",
    "[web_bot_auth]\nskew_secs = $",
    "[[web_bot_auth.agents]]\nurl = $",
    "[apertoid]\nclaimed_domain_header = $",
    "[apertoid]\ncaller_urls = { 'apertoid:a@b.example' = $ }",
    "[[httpsig]]\nsecret = 'a secret for fuzzing alone'\nname = $",
    "[[httpsig]]\nname = 'a'\nkeys_url = $",
    "[[httpsig]]\nname = 'a'\nkeys_url = 'https://b.example'\ntags = [$]",
    "[[httpsig]]\nname = 'a'\nkeys_url = 'https://b.example'\nrequire_components = [$]",
    "[ucp]\nmax_age_secs = $",
    "[discovery]\nnameservers = [$]",
    "[forward_auth]\ngateway = 'nginx'\nlisten = $",
    "[forward_auth]\ngateway = 'caddy'\nlisten = '[::1]:1'\ntrusted_proxies = [$]",
];

pub(crate) fn check(input: &[u8]) {
    let Ok(text) = text::decode(input) else { return };
    match text.strip_prefix('=').and_then(|rest| Some((rest.bytes().next()?, rest.get(1..)?))) {
        Some((key, value)) => check_value(VALUES[usize::from(key) % VALUES.len()], value),
        None => check_file(&text),
    }
}

/// A mistake is given a line that the file has, and a file means the same with other line ends.
fn check_file(text: &str) {
    let outcome = |text: &str| {
        let settings = Settings::parse(text).map_err(|error| describe(&error))?;
        let policy = settings.policy.build(&VERIFIER, |policy| policy);
        let policy = policy.map_err(|error| settings.locate(error).to_string())?;
        Ok::<_, String>((settings.mode, policy.is_some()))
    };
    match outcome(text) {
        Ok(read) if !text.contains('\r') => {
            assert_eq!(outcome(&text.replace('\n', "\r\n")), Ok(read));
        }
        Ok(_) => {}
        Err(error) => assert_placed(&error, text),
    }
}

/// A value is refused with a message, or gives a verifier that works.
fn check_value(template: &str, value: &str) {
    let is_number = value.parse::<f64>().is_ok();
    let value = if is_number { value.to_owned() } else { serde_json::json!(value).to_string() };
    let mut text = template.replacen('$', &value, 1);
    if !template.starts_with("origins") {
        let scheme = if template.contains("web_bot_auth") { "" } else { "\n[web_bot_auth]" };
        text = format!("origins = ['https://a.example']\n{text}{scheme}");
    }
    let settings = match Settings::parse(&text) {
        Ok(settings) => settings,
        Err(error) => return assert_placed(&describe(&error), &text),
    };
    let built = settings.verifier(&Generous, |scheme| scheme).and_then(|verifier| {
        let verifier = verifier.nonce_store(world::Nonces::default()).build()?;
        settings.policy.build(&verifier, |policy| policy).map(|_| verifier)
    });
    match built {
        Ok(verifier) => {
            let (head, _) = world::head(b"GET /\r\nhost: a.example").unwrap();
            assert!(verifier.verify_unsigned(&head).unwrap().agent().is_none());
        }
        Err(error) => assert!(!settings.locate(error).to_string().is_empty()),
    }
}

fn assert_placed(error: &str, text: &str) {
    let line = error.strip_prefix("line ").and_then(|it| it.split([',', ':']).next());
    let line: usize = line.and_then(|it| it.parse().ok()).unwrap_or_else(|| panic!("{error}"));
    assert!((1..=text.split('\n').count()).contains(&line), "{error}");
}

pub(crate) fn config_seeds() -> Vec<Vec<u8>> {
    let folders = ["tests/stored/v1/config", "tests/stored/v2/config", "examples/gateways"];
    let mut seeds = world::files(&folders, |name| name.ends_with(".toml"));
    seeds.push(b"deny = ['aip:a']\n[[rules]]\npaths = ['/a/*']\nrequire = ['body']".into());
    seeds.push(b"[[rates]]\nrequests = 1\nper_secs = 0.5\nburst = 2\nshared = true".into());
    let values = ["https://*.b.example:8443", "/a/*", "2.5", "3000", "@path", "[::1]:53", "::/64"];
    for key in 0..VALUES.len() as u8 {
        seeds.extend(values.map(|value| [&[b'=', key], value.as_bytes()].concat()));
    }
    seeds
}
