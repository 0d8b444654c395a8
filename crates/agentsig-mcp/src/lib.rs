//! Signs the requests of an MCP client as an agent. It is an HTTP client for the streamable HTTP
//! transport of [`rmcp`], and a crate of its own so that only those who use rmcp build it.
//!
//! ```no_run
//! use agentsig_mcp::McpClient;
//! use rmcp::ServiceExt;
//! # use agentsig_core::keys::SigningKey;
//! # use agentsig_schemes::web_bot_auth::WebBotAuthSigner;
//!
//! # async fn run() -> Result<(), agentsig_core::BoxError> {
//! let signer = WebBotAuthSigner::new(SigningKey::from_file("agent.key")?, "https://bot.example")?;
//! let transport = McpClient::new(signer)?.transport("https://tools.example/mcp");
//! let session = ().serve(transport).await?;
//! let tools = session.list_all_tools().await?;
//! # Ok(())
//! # }
//! ```
//!
//! Every request of a session gets its own signature: each message, with its body, each event
//! stream that is opened, and the `DELETE` that ends the session. Events are handed on as they
//! arrive. rmcp's limits on the sizes of responses and events hold.
//!
//! TLS comes with the `agentsig` crate's default features, or with any of reqwest's own.

mod client;
mod events;
mod response;
mod wire;

pub use self::client::McpClient;

type Error = rmcp::transport::streamable_http_client::StreamableHttpError<
    agentsig_reqwest::reqwest_middleware::Error,
>;
