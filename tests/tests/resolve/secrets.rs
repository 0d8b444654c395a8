//! Secrets from a map and from a file. The user's own store is in `cache.rs`.

use std::fs;

use agentsig_core::keys::Secret;
use agentsig_core::resolve::{KeyResolver, Standing::Stranger};
use agentsig_resolve::Secrets;
use tempfile::NamedTempFile;

use crate::World;

fn secret(text: &str) -> Secret {
    Secret::new(text).unwrap()
}

fn file(contents: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, contents).unwrap();
    file
}

#[tokio::test]
async fn a_map_matches_ids_exactly() {
    let secrets = Secrets::from_pairs([("bot", secret("one"))]).unwrap();
    let resolver = World::new().await.builder().secrets(secrets).build().unwrap();
    assert_eq!(resolver.secret("bot", Stranger).await.unwrap(), Some(secret("one")));
    assert_eq!(resolver.secret("Bot", Stranger).await.unwrap(), None);
}

#[test]
fn a_map_refuses_a_repeated_id_or_secret() {
    let error = |pairs: [(&str, &str); 2]| {
        Secrets::from_pairs(pairs.map(|(id, text)| (id, secret(text)))).unwrap_err().to_string()
    };
    assert!(error([("a", "one"), ("a", "two")]).contains("two secrets"));
    assert!(error([("a", "one"), ("b", "one")]).contains("share a secret"));
    // HMAC pads with zeros, so these are the same key.
    assert!(error([("a", "one"), ("b", "one\0")]).contains("share a secret"));
}

#[tokio::test]
async fn a_file_is_read_as_editors_save_it() {
    let (world, text) = (World::new().await, "\u{feff}# bots\r\n\"a.b\" = \" sécret \"\r\n");
    for bytes in [text.into(), Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))] {
        let file = file(bytes);
        let resolver = world.builder().secrets(Secrets::from_file(&file).unwrap()).build().unwrap();
        assert_eq!(resolver.secret("a.b", Stranger).await.unwrap(), Some(secret(" sécret ")));
    }
}

#[test]
fn errors_name_the_file_and_line_but_never_quote_it() {
    for (second_line, cause) in [
        ("b = hunter2", "line 2"),
        ("b = \"hunter2", "line 2"),
        ("hunter2", "line 2"),
        ("hunter2 = 7", "line 2"),
        ("b.c = \"hunter2\"", "line 2"),
        ("z = \"hunter2\"", "line 2"),
        ("b = \"\"", "line 2: the secret is empty"),
        ("hunter2 = \"hunter1\"", "lines 1 and 2 hold the same secret"),
    ] {
        let file = file(format!("z = \"hunter1\"\n{second_line}\n"));
        let error = Secrets::from_file(&file).unwrap_err();
        assert!(
            error.to_string().contains(&format!("{}: {cause}", file.path().display())),
            "{error}"
        );
        assert!(!format!("{error:?}").contains("hunter"), "{error:?}");
    }
    assert!(Secrets::from_file("no-such-file").unwrap_err().to_string().contains("no-such-file"));
}

#[tokio::test]
async fn a_change_takes_effect_and_a_broken_file_keeps_the_last_good_secrets() {
    let (world, file) = (World::new().await, file("a = \"one\""));
    let resolver = world.builder().secrets(Secrets::from_file(&file).unwrap()).build().unwrap();
    let current = async || resolver.secret("a", Stranger).await.unwrap();
    assert_eq!(current().await, Some(secret("one")));
    fs::write(&file, "a = \"two\"").unwrap();
    assert_eq!(current().await, Some(secret("one")), "a hit does not touch the file");

    for (contents, expected) in [
        (Some("a = \"two\""), Some("two")),
        (Some("a = \"thr"), Some("two")),
        (Some("a = \"x\"\nb = \"x\""), Some("two")),
        (None, Some("two")),
        (Some("a = \"four\""), Some("four")),
        (Some(""), None),
    ] {
        contents.map_or_else(|| fs::remove_file(&file), |text| fs::write(&file, text)).unwrap();
        world.advance(2);
        assert_eq!(current().await, expected.map(secret), "{contents:?}");
    }
}
