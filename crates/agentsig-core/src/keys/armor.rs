//! The text around a key's bytes: PEM, an SSH line, base64 or hex, as people paste them.

use zeroize::Zeroizing;

use super::error::KeyError;
use crate::text;

/// What the text says that its bytes are.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    /// DER, or a seed.
    Plain,
    /// DER of an RSA or EC key, and so no seed.
    Traditional,
    SshPrivate,
    SshPublic,
}

/// Undoes what an environment variable or a JSON string does to a key: quotes around it, and `\n`
/// for its line ends. No key has a backslash of its own.
pub(super) fn unescape(text: &str) -> Zeroizing<String> {
    let mut plain = Zeroizing::new(String::with_capacity(text.len()));
    let mut escaped = false;
    for c in text.trim_matches(['"', '\'']).chars() {
        match c {
            '\\' => {}
            'n' | 'r' | 't' if escaped => plain.push('\n'),
            _ => plain.push(c),
        }
        escaped = c == '\\';
    }
    plain
}

/// The bytes in `text`.
pub(super) fn decode(text: &str) -> Result<(Kind, Zeroizing<Vec<u8>>), KeyError> {
    let (kind, encoded) = if text.contains("-----BEGIN ") {
        pem_body(text)?
    } else if let Some(blob) = ssh_blob(text)? {
        (Kind::SshPublic, blob)
    } else {
        (Kind::Plain, text)
    };
    let encoded = Zeroizing::new(encoded.split_whitespace().collect::<String>());
    // Hex goes first, since 64 hex digits are valid base64 too.
    let decoded =
        hex::decode(encoded.trim_start_matches("0x")).ok().filter(|bytes| bytes.len() >= 31);
    match decoded.or_else(|| text::decode_base64(&encoded)) {
        Some(bytes) => Ok((kind, bytes.into())),
        None => Err(KeyError::malformed("this is not a JWK, PEM, base64 or hex, or it is damaged")),
    }
}

/// The base64 of the key's block. PEM parsers refuse the indentation and rewrapping that keys
/// suffer when pasted, so only the markers are looked for.
fn pem_body(text: &str) -> Result<(Kind, &str), KeyError> {
    let blocks = || text.split("-----BEGIN ").skip(1).filter_map(|block| block.split_once("-----"));
    let mut keys = blocks().filter(|(label, _)| label.ends_with("KEY"));
    let (label, rest) = match (keys.next(), keys.next()) {
        (Some(key), None) => key,
        (Some(_), Some(_)) => {
            return Err(KeyError::malformed("this PEM holds several keys; keep one"));
        }
        (None, _) if blocks().any(|(label, _)| label == "CERTIFICATE") => {
            return Err(KeyError::unsupported("this is a certificate, not a key"));
        }
        (None, _) => return Err(KeyError::malformed("this PEM holds no key")),
    };
    let (body, _) = rest
        .split_once("-----END ")
        .ok_or_else(|| KeyError::malformed("the PEM is cut short: it has no END line"))?;
    if label == "ENCRYPTED PRIVATE KEY" || body.contains("4,ENCRYPTED") {
        return Err(KeyError::encrypted("`openssl pkey`"));
    }
    match label {
        "PRIVATE KEY" | "PUBLIC KEY" => Ok((Kind::Plain, body)),
        "RSA PRIVATE KEY" | "RSA PUBLIC KEY" | "EC PRIVATE KEY" => Ok((Kind::Traditional, body)),
        "OPENSSH PRIVATE KEY" => Ok((Kind::SshPrivate, body)),
        _ => Err(KeyError::unsupported(
            "this PEM is not PKCS#8, PKCS#1, SEC1 or OpenSSH; convert it with `openssl pkey`",
        )),
    }
}

/// The base64 in an OpenSSH public key: a line of its type, the base64, and a comment.
fn ssh_blob(text: &str) -> Result<Option<&str>, KeyError> {
    let mut blobs = text.lines().filter_map(|line| {
        let mut words = line.split_whitespace();
        let is_type =
            |word: &&str| ["ssh-", "ecdsa-sha2-", "sk-"].iter().any(|it| word.starts_with(it));
        words.next().filter(is_type).and(words.next()).filter(|blob| blob.starts_with("AAAA"))
    });
    match (blobs.next(), blobs.next()) {
        (_, Some(_)) => Err(KeyError::malformed("this file holds several SSH keys; keep one")),
        (blob, None) => Ok(blob),
    }
}
