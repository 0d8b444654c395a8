//! The schemes `httpsig` and `ucp`, and how they stand beside the others.

mod appendix_b;
mod httpsig;
mod parties;
mod peers;
mod responses;
mod served;
mod side_by_side;
mod support;
mod ucp;
mod ucp_signer;
