//! A request's body, read and hashed at most once however many signatures cover it.

use std::pin::Pin;

use bytes::Bytes;
use http::StatusCode;
use sha2::digest::Output;
use sha2::{Digest, Sha256, Sha512};

use crate::scheme::BodyDigest;
use crate::{Failure, Reason};

type Read<'b> = Result<&'b [Bytes], Failure>;

pub(super) struct Body<'r, 'b> {
    reader: Pin<&'r mut (dyn Future<Output = Read<'b>> + Send)>,
    max_bytes: usize,
    unseen: bool,
    read: Option<Read<'b>>,
    sha256: Option<[u8; 32]>,
    sha512: Option<[u8; 64]>,
}

impl<'r, 'b> Body<'r, 'b> {
    pub(super) fn new(
        reader: Pin<&'r mut (dyn Future<Output = Read<'b>> + Send)>,
        max_bytes: usize,
        unseen: bool,
    ) -> Self {
        let read = unseen.then(|| {
            let detail = "the signature covers the body, which the verifier was not shown";
            Err(Failure::new(Reason::BodyUnreadable, detail).with_status(StatusCode::FORBIDDEN))
        });
        Self { reader, max_bytes, unseen, read, sha256: None, sha512: None }
    }

    pub(super) fn is_unseen(&self) -> bool {
        self.unseen
    }

    pub(super) async fn is_empty(&mut self) -> Result<bool, Failure> {
        Ok(self.chunks().await?.iter().all(Bytes::is_empty))
    }

    pub(super) async fn sha256(&mut self) -> Result<[u8; 32], Failure> {
        let chunks = self.chunks().await?;
        Ok(*self.sha256.get_or_insert_with(|| hash_chunks::<Sha256>(chunks).into()))
    }

    pub(super) async fn matches(&mut self, digest: &BodyDigest) -> Result<bool, Failure> {
        Ok(match digest {
            BodyDigest::Sha256(hash) => self.sha256().await? == *hash,
            BodyDigest::Sha512(hash) => {
                let chunks = self.chunks().await?;
                self.sha512.get_or_insert_with(|| hash_chunks::<Sha512>(chunks).into()) == hash
            }
        })
    }

    async fn chunks(&mut self) -> Read<'b> {
        if let Some(read) = &self.read {
            return read.clone();
        }
        let max = self.max_bytes;
        let read = self.reader.as_mut().await.and_then(|chunks| {
            if chunks.iter().map(Bytes::len).sum::<usize>() > max {
                return Err(Failure::new(
                    Reason::BodyTooLarge,
                    format!("the body is over {max} bytes"),
                ));
            }
            Ok(chunks)
        });
        self.read.insert(read).clone()
    }
}

pub(crate) fn hash_chunks<D: Digest>(chunks: &[Bytes]) -> Output<D> {
    chunks.iter().fold(D::new(), D::chain_update).finalize()
}
