use std::collections::HashMap;
use std::sync::Arc;

use agentsig_core::sign::Signer;
use agentsig_reqwest::SignMiddleware;
use agentsig_reqwest::reqwest_middleware::{self, ClientWithMiddleware, RequestBuilder};
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderName, HeaderValue, Method, StatusCode};
use rmcp::model::ClientJsonRpcMessage;
use rmcp::transport::StreamableHttpClientTransport;
use rmcp::transport::common::client_side_sse::BoxedSseResponse;
use rmcp::transport::common::http_header::{
    HEADER_LAST_EVENT_ID, HEADER_SESSION_ID, JSON_MIME_TYPE,
};
use rmcp::transport::streamable_http_client::{
    StreamableHttpClient, StreamableHttpClientTransportConfig, StreamableHttpPostResponse,
    StreamableHttpResponseLimits as Limits,
};

use crate::{Error, events, response};

type Headers = HashMap<HeaderName, HeaderValue>;

/// An HTTP client for rmcp that signs. Cheap to clone.
///
/// For other settings than those of [`new`](Self::new), build a client with [`SignMiddleware`] and
/// convert it with `From`. Keep its redirects to the first origin, since requests name the session.
#[derive(Clone, Debug)]
pub struct McpClient(ClientWithMiddleware);

impl McpClient {
    /// A client that signs with `signer`. Like rmcp's own, it follows only the redirects that keep
    /// the origin and the message: 307 and 308.
    pub fn new(signer: impl Signer) -> reqwest::Result<Self> {
        SignMiddleware::new(signer)
            .filter_redirects(|hop| {
                hop.is_same_origin() && matches!(hop.status().as_u16(), 307 | 308)
            })
            .client(reqwest::Client::builder())
            .map(Self)
    }

    /// A transport to the MCP server at `url`, with rmcp's default settings. For others, give this
    /// client to `StreamableHttpClientTransport::with_client`. Call it inside a tokio runtime.
    pub fn transport(self, url: impl Into<Arc<str>>) -> StreamableHttpClientTransport<Self> {
        let settings = StreamableHttpClientTransportConfig::with_uri(url);
        StreamableHttpClientTransport::with_client(self, settings)
    }

    fn request(
        &self,
        method: Method,
        url: &str,
        session: Option<&str>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<RequestBuilder, Error> {
        let reserved = [ACCEPT.as_str(), HEADER_SESSION_ID, HEADER_LAST_EVENT_ID];
        let is_reserved = |name: &&HeaderName| reserved.iter().any(|reserved| **name == *reserved);
        if let Some(name) = headers.keys().find(is_reserved) {
            return Err(Error::ReservedHeaderConflict(name.to_string()));
        }
        let request = self.0.request(method, url).headers(headers.into_iter().collect());
        let mut request = request.header(ACCEPT, "text/event-stream, application/json");
        if let Some(session) = session {
            request = request.header(HEADER_SESSION_ID, session);
        }
        Ok(token.into_iter().fold(request, RequestBuilder::bearer_auth))
    }
}

impl From<ClientWithMiddleware> for McpClient {
    fn from(client: ClientWithMiddleware) -> Self {
        Self(client)
    }
}

impl StreamableHttpClient for McpClient {
    type Error = reqwest_middleware::Error;

    async fn post_message(
        &self,
        url: Arc<str>,
        message: ClientJsonRpcMessage,
        session: Option<Arc<str>>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<StreamableHttpPostResponse, Error> {
        let limits = Limits::default();
        self.post_message_with_response_limits(url, message, session, token, headers, limits).await
    }

    async fn post_message_with_max_sse_event_size(
        &self,
        url: Arc<str>,
        message: ClientJsonRpcMessage,
        session: Option<Arc<str>>,
        token: Option<String>,
        headers: Headers,
        max_event_bytes: usize,
    ) -> Result<StreamableHttpPostResponse, Error> {
        let mut limits = Limits::default();
        limits.max_sse_event_size = max_event_bytes;
        self.post_message_with_response_limits(url, message, session, token, headers, limits).await
    }

    async fn post_message_with_response_limits(
        &self,
        url: Arc<str>,
        message: ClientJsonRpcMessage,
        session: Option<Arc<str>>,
        token: Option<String>,
        headers: Headers,
        limits: Limits,
    ) -> Result<StreamableHttpPostResponse, Error> {
        let request = self.request(Method::POST, &url, session.as_deref(), token, headers)?;
        let request =
            request.header(CONTENT_TYPE, JSON_MIME_TYPE).body(serde_json::to_vec(&message)?);
        let response = request.send().await.map_err(Error::Client)?;
        response::to_post(response, &message, session.is_some(), limits).await
    }

    async fn get_stream(
        &self,
        url: Arc<str>,
        session: Option<Arc<str>>,
        last_event: Option<String>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<BoxedSseResponse, Error> {
        let max = Limits::default().max_sse_event_size;
        self.get_stream_with_max_sse_event_size(url, session, last_event, token, headers, max).await
    }

    async fn get_stream_with_max_sse_event_size(
        &self,
        url: Arc<str>,
        session: Option<Arc<str>>,
        last_event: Option<String>,
        token: Option<String>,
        headers: Headers,
        max_event_bytes: usize,
    ) -> Result<BoxedSseResponse, Error> {
        if last_event.as_deref() == Some(events::NOT_RESUMABLE) {
            // One of the few errors after which rmcp does not try again.
            return Err(Error::ServerDoesNotSupportSse);
        }
        let is_resumed = last_event.is_some();
        let mut request = self.request(Method::GET, &url, session.as_deref(), token, headers)?;
        if let Some(id) = last_event {
            request = request.header(HEADER_LAST_EVENT_ID, id);
        }
        let response = request.send().await.map_err(Error::Client)?;
        response::to_get(response, session.is_some(), is_resumed, max_event_bytes).await
    }

    async fn delete_session(
        &self,
        url: Arc<str>,
        session: Arc<str>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<(), Error> {
        let request = self.request(Method::DELETE, &url, Some(&session), token, headers)?;
        let response = request.send().await.map_err(Error::Client)?;
        // A server need not let clients end their sessions.
        if response.status().is_success() || response.status() == StatusCode::METHOD_NOT_ALLOWED {
            return Ok(());
        }
        Err(response::failure(response, true).await)
    }
}
