//! Says what toml and serde refused, and what to write instead. They would quote the line or the
//! value, and either may be a secret.

use crate::document::Mistake;

/// A table's name, or "" for the top level, and its keys.
pub(crate) type Home = (&'static str, &'static [&'static str]);

/// A table, a key that it does not have, and what has the effect that was meant.
const MEANT: [(&str, &str, &str); 11] = [
    ("rates", "mode", "to have a rate report what it would refuse, write `trial = true`"),
    ("rates", "allow", "a rate lists the agents that it counts in `agents`"),
    ("rates", "deny", "to shut an agent out, put it in a rule's `deny`, or in the top-level one"),
    ("rates", "addresses", r#"to count each address, write `by = "address"`"#),
    ("rates", "refusal", "over a rate the answer is always 429"),
    ("rules", "agents", "a rule lists agents in `allow` or `deny`"),
    ("rules", "requests", "it belongs in [[rates]]"),
    ("httpsig", "mode", ROUTES_HAVE_MODES),
    ("ucp.agents", "mode", ROUTES_HAVE_MODES),
    ("web_bot_auth.agents", "mode", ROUTES_HAVE_MODES),
    ("rules.refusal", "file", r#"write `body = { file = "path" }`"#),
];
const ROUTES_HAVE_MODES: &str = "a mode is for routes, not agents; set it in [[rules]]";

/// In these tables, a top-level key was most likely meant for that table alone.
const ONE_AGENT_OR_ROUTE: [&str; 5] =
    ["rules", "rates", "httpsig", "ucp.agents", "web_bot_auth.agents"];

/// The line, the key, the cause and a suggestion. `homes` serve to spot a key in the wrong table.
pub(crate) fn explain(mistake: &Mistake, text: &str, homes: &[Home]) -> String {
    let key = mistake.key.as_deref().or_else(|| key_before(text, mistake.offset));
    format!("{}: {}", place(text, mistake.offset, key), cause(mistake, homes))
}

pub(crate) fn place(text: &str, offset: usize, key: Option<&str>) -> String {
    let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    key.map_or_else(|| format!("line {line}"), |key| format!("line {line}, in `{key}`"))
}

/// The key on a line that is no TOML, if it plainly is one and not a pasted secret.
fn key_before(text: &str, offset: usize) -> Option<&str> {
    let (key, _) = text.get(..offset)?.rsplit('\n').next()?.trim_start().split_once(" = ")?;
    key.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'_' | b'.')).then_some(key)
}

fn cause(Mistake { message, key, .. }: &Mistake, homes: &[Home]) -> String {
    let (found, expected) = message.rsplit_once(", expected ").unwrap_or((message, ""));
    let quoted = |start| found.strip_prefix(start)?.strip_suffix('`');
    let choices = || expected.split('`').skip(1).step_by(2);
    if let Some(unknown) = quoted("unknown field `") {
        let home = homes.iter().find(|(_, keys)| keys.contains(&unknown));
        let table = key.as_deref().unwrap_or_default();
        let meant = MEANT.iter().find(|it| (it.0, it.1) == (table, unknown)).map(|it| it.2);
        let advice = match (home, nearest(unknown, choices())) {
            _ if let Some(meant) = meant => format!("; {meant}"),
            (Some(("", _)), _) if ONE_AGENT_OR_ROUTE.contains(&table) => {
                "; it is a top-level key, and above the first table it would apply to every request"
                    .into()
            }
            (Some(("", _)), _) => "; it is a top-level key, so put it above the first table".into(),
            (Some((table, _)), _) if key.is_none() => format!("; it belongs in [{table}]"),
            (_, Some(known)) => format!("; did you mean `{known}`?"),
            _ => format!(", expected {expected}"),
        };
        format!("unknown key `{unknown}`{advice}")
    } else if let Some(unknown) = quoted("unknown variant `") {
        let advice = nearest(unknown, choices()).map(|known| format!("; did you mean `{known}`?"));
        format!("expected {expected}{}", advice.unwrap_or_default())
    } else if let Some(missing) = quoted("missing field `") {
        format!("the key `{missing}` is missing; add it to this table")
    } else if found.starts_with("invalid type") || found.starts_with("invalid value") {
        format!("expected {}", kind(expected, found, key.as_deref().unwrap_or_default()))
    } else {
        message.clone()
    }
}

/// A Rust type, as TOML has it.
fn kind(expected: &str, found: &str, key: &str) -> String {
    match expected {
        "usize" | "u16" | "u32" | "u64" => "a positive whole number".into(),
        _ if expected.starts_with("a nonzero") => "a positive whole number".into(),
        "f64" => "a number of seconds, without quotes or a unit".into(),
        "a boolean" => "true or false, without quotes".into(),
        "a string" | "path string" => "a string in quotes".into(),
        "a sequence" if found == "invalid type: map" => {
            format!("a list; for a list of tables, write [[{key}]]")
        }
        "a sequence" => r#"a list, as in ["a", "b"]"#.into(),
        _ if expected == "a map" || expected.starts_with("struct ") => {
            format!("a table, as in [{key}]")
        }
        _ => expected.into(),
    }
}

/// The choice that `typed` is a slip for, or the start of.
fn nearest<'c>(typed: &str, choices: impl Iterator<Item = &'c str>) -> Option<&'c str> {
    let typed = typed.to_ascii_lowercase().replace('-', "_");
    let typed = &typed[..typed.floor_char_boundary(64)];
    let is_close = |&(slips, choice): &(usize, &str)| {
        slips <= typed.len().max(choice.len()) / 3 || (typed.len() >= 4 && choice.contains(typed))
    };
    let slips = choices.map(|choice| (strsim::damerau_levenshtein(typed, choice), choice));
    slips.filter(is_close).min_by_key(|&(slips, _)| slips).map(|(_, choice)| choice)
}
