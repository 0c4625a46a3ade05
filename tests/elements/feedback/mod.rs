//! The loop from a decoder's `rtcp_src` to an encoder's `rtcp_sink`, in virtual time.

mod paths;
mod requests;
mod trial;
