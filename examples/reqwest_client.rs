//! Fetches a URL as an agent, with retries. Each attempt gets its own signature.

use agentsig::{BoxError, SignMiddleware, SigningKey, WebBotAuthSigner};
use reqwest_retry::RetryTransientMiddleware;
use reqwest_retry::policies::ExponentialBackoff;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let [_, key, agent, url] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: reqwest_client KEY_FILE AGENT_URL URL".into());
    };
    let signer = WebBotAuthSigner::new(SigningKey::from_file(key)?, agent)?;
    let retry = RetryTransientMiddleware::new_with_policy(
        ExponentialBackoff::builder().build_with_max_retries(3),
    );
    let client = SignMiddleware::new(signer)
        .client_with(reqwest::Client::builder(), |stack| stack.with(retry))?;

    let response = client.get(url).send().await?;
    println!("{}\n{}", response.status(), response.text().await?);
    Ok(())
}
