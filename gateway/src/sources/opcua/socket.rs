//! The TCP connection under a secure channel, which passes the replies to OpenSecureChannel through a [`ChannelOpener`].

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures::StreamExt;
use opcua::client::transport::StreamConnection;
use opcua::core::comms::tcp_codec::TcpCodec;
use opcua::core::comms::url::hostname_port_from_url;
use opcua::core::constants::DEFAULT_OPC_UA_SERVER_PORT;
use opcua::types::{DecodingOptions, Error, StatusCode};
use tokio::io::{AsyncRead, ReadBuf};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio_util::codec::{FramedRead, LengthDelimitedCodec};

use crate::runtime::certificates::ChannelOpener;

/// `opener` is `None` for a channel without security.
pub(super) async fn connect(
    url: String,
    options: DecodingOptions,
    opener: Option<Arc<ChannelOpener>>,
) -> Result<StreamConnection<Incoming, OwnedWriteHalf>, Error> {
    let failed = |error: io::Error| Error::new(StatusCode::BadCommunicationError, error);
    let (host, port) = hostname_port_from_url(&url, DEFAULT_OPC_UA_SERVER_PORT)
        .map_err(|status| Error::new(status, "the address has no host"))?;
    let stream = TcpStream::connect(format!("{host}:{port}")).await.map_err(failed)?;
    stream.set_nodelay(true).map_err(failed)?;
    let (reader, writer) = stream.into_split();
    // Each message has its whole size in its second four bytes.
    let messages = LengthDelimitedCodec::builder()
        .length_field_offset(4)
        .little_endian()
        .num_skip(0)
        .max_frame_length(options.max_message_size)
        .new_read(reader);
    let incoming = Incoming { messages, opener, unread: Bytes::new() };
    Ok(StreamConnection::new(FramedRead::new(incoming, TcpCodec::new(options)), writer, url))
}

/// The bytes from the server, as the library is to see them.
pub(super) struct Incoming {
    messages: FramedRead<OwnedReadHalf, LengthDelimitedCodec>,
    opener: Option<Arc<ChannelOpener>>,
    unread: Bytes,
}

impl AsyncRead for Incoming {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            let Some(message) = ready!(self.messages.poll_next_unpin(context)) else { return Poll::Ready(Ok(())) };
            let message = message?;
            // Shorter pieces could join into a message that has not been looked at.
            if message.len() < 8 {
                return Poll::Ready(Err(io::Error::other("a message is shorter than its header")));
            }
            self.unread = match &self.opener {
                Some(opener) if message.starts_with(b"OPN") => opener.open(&message).map_err(io::Error::other)?.into(),
                _ => message.freeze(),
            };
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(length));
        Poll::Ready(Ok(()))
    }
}
