//! A request's body, hashed at most once however many signatures cover it.

use bytes::Bytes;
use http::StatusCode;
use sha2::digest::Output;
use sha2::{Digest, Sha256, Sha512};

use crate::scheme::BodyDigest;
use crate::{Failure, Reason};

pub(super) struct Body<'b> {
    read: Result<&'b [Bytes], Failure>,
    pub(super) is_unseen: bool,
    sha256: Option<[u8; 32]>,
    sha512: Option<[u8; 64]>,
}

impl<'b> Body<'b> {
    pub(super) fn new(mut read: Result<&'b [Bytes], Failure>, max_bytes: usize) -> Self {
        if read.as_ref().is_ok_and(|all| all.iter().map(Bytes::len).sum::<usize>() > max_bytes) {
            let detail = format!("the body is over {max_bytes} bytes");
            read = Err(Failure::new(Reason::BodyTooLarge, detail));
        }
        Self { read, is_unseen: false, sha256: None, sha512: None }
    }

    /// One that the verifier cannot be given.
    pub(super) fn unseen() -> Self {
        let detail = "the signature covers the body, which the verifier was not shown";
        let failure =
            Failure::new(Reason::BodyUnreadable, detail).with_status(StatusCode::FORBIDDEN);
        Self { is_unseen: true, ..Self::new(Err(failure), 0) }
    }

    pub(super) fn is_empty(&self) -> Result<bool, Failure> {
        Ok(self.read.clone()?.iter().all(Bytes::is_empty))
    }

    pub(super) fn sha256(&mut self) -> Result<[u8; 32], Failure> {
        let chunks = self.read.clone()?;
        Ok(*self.sha256.get_or_insert_with(|| hash_chunks::<Sha256>(chunks).into()))
    }

    pub(super) fn matches(&mut self, digest: &BodyDigest) -> Result<bool, Failure> {
        Ok(match digest {
            BodyDigest::Sha256(hash) => self.sha256()? == *hash,
            BodyDigest::Sha512(hash) => {
                let chunks = self.read.clone()?;
                self.sha512.get_or_insert_with(|| hash_chunks::<Sha512>(chunks).into()) == hash
            }
        })
    }
}

pub(crate) fn hash_chunks<D: Digest>(chunks: &[Bytes]) -> Output<D> {
    chunks.iter().fold(D::new(), D::chain_update).finalize()
}
