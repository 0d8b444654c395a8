//! Plain RFC 9421, built on httpsig-hyper. README.md describes the commands.

use std::error::Error;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, Request, Response};
use httpsig_hyper::prelude::message_component::HttpMessageComponentId;
use httpsig_hyper::prelude::{
    AlgorithmName, HttpSignatureParams, SecretKey, SharedKey, SigningKey, VerifyingKey,
};
use httpsig_hyper::{MessageSignatureReqSync, MessageSignatureResSync};
use serde_json::{Value, json};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result<()> {
    for line in std::io::stdin().lines() {
        let order: Value = serde_json::from_str(&line?)?;
        let algorithm: AlgorithmName = text(&order["key"]["algorithm"]).parse()?;
        let key = text(&order["key"]["text"]);
        let answer = if algorithm == AlgorithmName::HmacSha256 {
            let secret = SharedKey::from_base64(&algorithm, &STANDARD.encode(key))?;
            run(&order, &secret, &secret)?
        } else {
            let private = SecretKey::from_pem(&algorithm, key)?;
            run(&order, &private, &private.public_key())?
        };
        println!("{answer}");
    }
    Ok(())
}

fn run(
    order: &Value,
    private: &(impl SigningKey + Sync),
    public: &(impl VerifyingKey + Sync),
) -> Result<Value> {
    let (sent, answered) = (&order["request"], &order["response"]);
    let request = Request::builder().method(text(&sent["method"])).uri(text(&sent["url"]));
    let mut request = request.body(String::new())?;
    *request.headers_mut() = headers(sent)?;
    let mut response = None;
    if let Some(status) = answered["status"].as_u64() {
        let built = Response::builder().status(u16::try_from(status)?).body(String::new())?;
        *response.insert(built).headers_mut() = headers(answered)?;
    }
    if order["command"] == "verify" {
        let verified = match response {
            Some(it) => it.verify_message_signature_sync(public, Some("key"), Some(&request)),
            None => request.verify_message_signature_sync(public, Some("key")),
        };
        return Ok(verified.is_ok().into());
    }

    let mut components = Vec::new();
    for name in order["components"].as_array().ok_or("no components")? {
        components.push(HttpMessageComponentId::try_from(text(name))?);
    }
    let mut params = HttpSignatureParams::try_new(&components)?;
    params.set_alg(&private.alg()).set_keyid("key").set_random_nonce();
    let signed = match &mut response {
        Some(response) => {
            response.set_message_signature_sync(&params, private, None, Some(&request))?;
            response.headers()
        }
        None => {
            request.set_message_signature_sync(&params, private, None)?;
            request.headers()
        }
    };
    let (signature, input) = (signed["signature"].to_str()?, signed["signature-input"].to_str()?);
    Ok(json!({ "signature": signature, "signature-input": input }))
}

fn headers(message: &Value) -> Result<HeaderMap> {
    let lines = message["headers"].as_object().ok_or("no headers")?.iter();
    lines.map(|(name, value)| Ok((name.parse()?, text(value).parse()?))).collect()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}
