//! Has tokio-modbus turn requests into PDUs, and PDUs into responses.
//!
//! Its client takes the next frame for the reply, whatever request that answers, and starts its transaction ids anew on
//! each connection. So it talks to a pipe, and [`super::line`] decides what goes into that.

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio_modbus::client::{Client, Context, tcp};
use tokio_modbus::{ExceptionCode, Request, Response};

use super::frames::Frame;
use super::line::garbage;
use crate::runtime::LinkError;

/// Holds the longest frame.
const PIPE_SIZE: usize = 512;

pub(super) struct Codec {
    client: Context,
    pipe: DuplexStream,
}

impl Codec {
    pub(super) fn new() -> Self {
        let (near, pipe) = tokio::io::duplex(PIPE_SIZE);
        Self { client: tcp::attach(near), pipe }
    }

    /// `exchange` gets the request's PDU, and gives a reply's that fits it.
    pub(super) async fn call<F>(
        &mut self,
        request: Request<'_>,
        exchange: impl FnOnce(Bytes) -> F,
    ) -> Result<Result<Response, ExceptionCode>, LinkError>
    where
        F: Future<Output = Result<Bytes, LinkError>>,
    {
        let pipe = &mut self.pipe;
        let relay = async {
            let mut bytes = BytesMut::with_capacity(PIPE_SIZE);
            let frame = loop {
                pipe.read_buf(&mut bytes).await.expect("the client holds the other end");
                if let Some(frame) = Frame::take_tcp(&mut bytes).expect("the client writes whole frames") {
                    break frame;
                }
            };
            let pdu = exchange(frame.pdu.clone()).await?;
            pipe.write_all(&Frame { pdu, ..frame }.to_tcp()).await.expect("the client holds the other end");
            Ok(())
        };
        let call = async { self.client.call(request).await.map_err(|error| garbage(&error.to_string())) };
        tokio::try_join!(call, relay).map(|(response, ())| response)
    }
}
