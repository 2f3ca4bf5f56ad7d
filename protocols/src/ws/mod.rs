//! The WS wire protocol: frames, a client and a server.
//!
//! ```
//! use bytes::BytesMut;
//! use packgate_protocols::TagNumber;
//! use packgate_protocols::ws::{Read, Reply, Request};
//!
//! let request = Request::Read(Read::Value(TagNumber(300)));
//! let mut received = BytesMut::from(&[0, 0, 0x2c, 1, 128, 0, 0, 0][..]);
//! assert_eq!(Reply::decode(&mut received, &request), Ok(Some(Reply::Value(128))));
//! ```

mod client;
mod codec;
mod message;
mod server;
#[cfg(test)]
mod tests;

pub use client::{Client, Error, WriteError};
pub use codec::{Garbage, MAX_LIST_VALUES, Rejection, command_in_text};
pub use message::{Read, Reply, Request, Status};
pub use server::{Handler, serve};
