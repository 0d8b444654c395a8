//! Stands in for what tonic generates from a `.proto` file, so that the example needs no protoc.
//! Nothing here knows about signatures.
//!
//! ```text
//! service Greeter {
//!   rpc Greet(Text) returns (Text);
//!   rpc Chat(stream Text) returns (stream Text);
//! }
//! ```

use std::convert::Infallible;
use std::future::ready;
use std::task::{Context, Poll};

use agentsig::BoxError;
use bytes::{Buf, BufMut, Bytes};
use futures_util::future::BoxFuture;
use futures_util::{Stream, TryStreamExt};
use http::uri::PathAndQuery;
use tonic::body::Body;
use tonic::client::GrpcService;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::server::NamedService;
use tonic::{Request, Response, Status, Streaming};
use tower::{Service, service_fn};

const GREET: &str = "/Greeter/Greet";
const CHAT: &str = "/Greeter/Chat";

pub(crate) struct GreeterClient<T>(tonic::client::Grpc<T>);

impl<T> GreeterClient<T>
where
    T: GrpcService<Body, Error: Into<BoxError>>,
    T::ResponseBody: http_body::Body<Data = Bytes, Error: Into<BoxError> + Send> + Send + 'static,
{
    pub(crate) fn new(channel: T) -> Self {
        Self(tonic::client::Grpc::new(channel))
    }

    pub(crate) async fn greet(&mut self, text: String) -> Result<String, Status> {
        self.0.ready().await.map_err(|error| Status::from_error(error.into()))?;
        let call = self.0.unary(Request::new(text), PathAndQuery::from_static(GREET), Text);
        Ok(call.await?.into_inner())
    }

    pub(crate) async fn chat(
        &mut self,
        texts: impl Stream<Item = String> + Send + 'static,
    ) -> Result<Streaming<String>, Status> {
        self.0.ready().await.map_err(|error| Status::from_error(error.into()))?;
        let call = self.0.streaming(Request::new(texts), PathAndQuery::from_static(CHAT), Text);
        Ok(call.await?.into_inner())
    }
}

/// Sends each text back with the name that the function gives its caller.
#[derive(Clone)]
pub(crate) struct GreeterServer(pub(crate) fn(&Request<()>) -> Result<String, Status>);

impl GreeterServer {
    fn name<T>(&self, request: Request<T>) -> Result<(String, T), Status> {
        let (metadata, extensions, message) = request.into_parts();
        Ok((self.0(&Request::from_parts(metadata, extensions, ()))?, message))
    }
}

impl NamedService for GreeterServer {
    const NAME: &str = "Greeter";
}

impl Service<http::Request<Body>> for GreeterServer {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let (mut grpc, this) = (tonic::server::Grpc::new(Text), self.clone());
        if request.uri().path() == GREET {
            let greet = service_fn(move |call: Request<String>| {
                ready(this.name(call).map(|(name, text)| Response::new(format!("{text}, {name}"))))
            });
            return Box::pin(async move { Ok(grpc.unary(greet, request).await) });
        }
        let chat = service_fn(move |call: Request<Streaming<String>>| {
            ready(this.name(call).map(|(name, texts)| {
                Response::new(texts.map_ok(move |text| format!("{text}, {name}")))
            }))
        });
        Box::pin(async move { Ok(grpc.streaming(chat, request).await) })
    }
}

/// Messages as plain UTF-8, in protobuf's place.
struct Text;

impl Codec for Text {
    type Encode = String;
    type Decode = String;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Text {
    type Item = String;
    type Error = Status;

    fn encode(&mut self, text: String, message: &mut EncodeBuf<'_>) -> Result<(), Status> {
        message.put_slice(text.as_bytes());
        Ok(())
    }
}

impl Decoder for Text {
    type Item = String;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<String>, Status> {
        let bytes = message.copy_to_bytes(message.remaining());
        Ok(Some(String::from_utf8_lossy(&bytes).into_owned()))
    }
}
