//! A WS client for one connection.
//!
//! Frames carry no transaction id, so a late or extra reply would pass for the answer to the next
//! request. The client therefore refuses all further work once an exchange has not ended cleanly.

use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::time::Duration;

use bytes::BytesMut;
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep};

use super::codec::{Frames, too_long};
use super::{Garbage, Read, Reply, Request, Status};
use crate::{TagNumber, Value, net};

/// Room for each read. A read that does not fill it tells tokio that the socket is drained, which saves a system call.
const READ_ROOM: usize = 1024;

/// Why an exchange failed. Only after `Refused` and `TextTooLong` can the client go on; see [`Client::is_usable`].
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The machine answered with an error status.
    #[error("refused: {0}")]
    Refused(Status),
    /// A string to be written is beyond the limit.
    #[error("the string is longer than the limit of {} UTF-16 units", Value::MAX_TEXT_UNITS)]
    TextTooLong,
    /// The reply did not come in time.
    #[error("no reply within {0:?}")]
    Timeout(Duration),
    /// The machine closed the connection.
    #[error("the machine closed the connection")]
    Closed,
    /// The connection failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// What came is not the reply that was due.
    #[error(transparent)]
    Garbage(#[from] Garbage),
    /// An earlier exchange failed or was abandoned, so a new connection is needed.
    #[error("the connection is out of step after an earlier request")]
    Poisoned,
}

/// Why a write failed, and whether the machine may have seen it.
#[derive(Debug, thiserror::Error)]
#[error("{error}")]
pub struct WriteError {
    /// The cause.
    pub error: Error,
    /// False only if no byte left. If true, and the cause is not [`Error::Refused`], the outcome is unknown.
    pub maybe_sent: bool,
}

/// A time limit that is cheap to renew: its timer is moved only when it goes off too early.
#[derive(Debug)]
struct Deadline {
    timeout: Duration,
    due: Instant,
    timer: Pin<Box<Sleep>>,
}

impl Deadline {
    fn renew(&mut self) {
        self.due = Instant::now() + self.timeout;
    }

    async fn limit<T>(&mut self, work: impl Future<Output = io::Result<T>>) -> Result<T, Error> {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                biased;
                done = &mut work => return Ok(done?),
                () = &mut self.timer => {
                    if self.timer.deadline() >= self.due {
                        return Err(Error::Timeout(self.timeout));
                    }
                    self.timer.as_mut().reset(self.due);
                }
            }
        }
    }
}

/// One connection to a WS machine. Frames are logged at the trace level.
#[derive(Debug)]
pub struct Client {
    stream: TcpStream,
    input: BytesMut,
    output: BytesMut,
    deadline: Deadline,
    /// False from the start of an exchange to its clean end, so that dropping its future poisons too.
    in_step: bool,
}

impl Client {
    /// Connects to `host:port`. `timeout` limits the connecting, and later the wait for each reply.
    pub async fn connect(address: &str, timeout: Duration) -> io::Result<Self> {
        let stream = net::connect(address, timeout).await?;
        let due = Instant::now();
        let deadline = Deadline { timeout, due, timer: Box::pin(tokio::time::sleep_until(due)) };
        Ok(Self { stream, input: BytesMut::new(), output: BytesMut::new(), deadline, in_step: true })
    }

    /// Whether further requests can be made. If not, drop the client and connect again.
    pub fn is_usable(&self) -> bool {
        self.in_step
    }

    /// Gives up the client, and leaves its connection open.
    pub fn into_stream(self) -> TcpStream {
        self.stream
    }

    /// Waits between exchanges until the machine closes the connection or speaks unasked. Cancel-safe.
    pub async fn lost(&mut self) -> Error {
        loop {
            if let Err(error) = self.check_quiet() {
                return error;
            }
            if let Err(error) = self.stream.readable().await {
                self.in_step = false;
                return error.into();
            }
        }
    }

    /// Asks for a sign of life.
    pub async fn noop(&mut self) -> Result<(), Error> {
        self.exchange(&Request::Noop).await.map(drop)
    }

    /// Reads the 32 bits of a data point.
    pub async fn read_value(&mut self, tag: TagNumber) -> Result<u32, Error> {
        match self.exchange(&Request::Read(Read::Value(tag))).await? {
            Reply::Value(bits) => Ok(bits),
            other => unreachable!("{other:?} decoded for a value"),
        }
    }

    /// Reads a string.
    pub async fn read_string(&mut self, tag: TagNumber) -> Result<String, Error> {
        match self.exchange(&Request::Read(Read::Text(tag))).await? {
            Reply::Text(text) => Ok(text),
            other => unreachable!("{other:?} decoded for a string"),
        }
    }

    /// Reads a list that is predefined in the machine.
    pub async fn read_list(&mut self, list: TagNumber) -> Result<Vec<u32>, Error> {
        match self.exchange(&Request::Read(Read::List(list))).await? {
            Reply::List(values) => Ok(values),
            other => unreachable!("{other:?} decoded for a list"),
        }
    }

    /// Sends all `reads` at once, and hands each reply to `each` with the index of its read, in order.
    ///
    /// A refusal arrives as [`Reply::Refused`] and does not end the batch. The timeout starts anew with each reply.
    pub async fn read_batch(&mut self, reads: &[Read], mut each: impl FnMut(usize, Reply)) -> Result<(), Error> {
        self.check_quiet()?;
        reads.iter().for_each(|read| Request::Read(*read).encode(&mut self.output));
        self.send().await?;
        for (index, read) in reads.iter().enumerate() {
            let reply = self.receive(&Request::Read(*read)).await?;
            if index + 1 < reads.len() {
                self.deadline.renew();
            } else if !self.input.is_empty() {
                return Err(Garbage::Surplus.into());
            }
            each(index, reply);
        }
        self.in_step = true;
        Ok(())
    }

    /// Writes the 32 bits of a data point, once.
    pub async fn write_value(&mut self, tag: TagNumber, bits: u32) -> Result<(), WriteError> {
        self.write(&Request::WriteValue(tag, bits)).await
    }

    /// Writes a string, once.
    ///
    /// Use it only for tags described as writable strings: servers refuse without reading the text and then take it
    /// for commands. For that reason a refusal leaves the client unusable, and a text from elsewhere should pass
    /// [`command_in_text`](super::command_in_text) first.
    pub async fn write_string(&mut self, tag: TagNumber, text: &str) -> Result<(), WriteError> {
        if too_long(text) {
            return Err(WriteError { error: Error::TextTooLong, maybe_sent: false });
        }
        self.write(&Request::WriteText(tag, text.to_owned())).await
    }

    async fn write(&mut self, request: &Request) -> Result<(), WriteError> {
        // Tokio may not have noticed yet that the link has ended. Asking the kernel is worth a system call here,
        // because it turns an unknown outcome into a certain "not sent".
        let peeked = SockRef::from(&self.stream).peek(&mut [MaybeUninit::uninit()]);
        self.expect_nothing(peeked).map_err(|error| WriteError { error, maybe_sent: false })?;
        net::discard_on_close(&self.stream, true)
            .map_err(|error| WriteError { error: error.into(), maybe_sent: false })?;
        let reply = self.transact(request).await;
        if matches!(reply, Ok(_) | Err(Error::Refused(_))) {
            // If this fails, the connection merely ends with a reset one day.
            let _ = net::discard_on_close(&self.stream, false);
        }
        reply.map(drop).map_err(|error| WriteError { error, maybe_sent: true })
    }

    async fn exchange(&mut self, request: &Request) -> Result<Reply, Error> {
        self.check_quiet()?;
        self.transact(request).await
    }

    async fn transact(&mut self, request: &Request) -> Result<Reply, Error> {
        request.encode(&mut self.output);
        self.send().await?;
        match self.receive(request).await? {
            Reply::Refused(status) => {
                self.in_step = self.input.is_empty() && !matches!(request, Request::WriteText(..));
                Err(Error::Refused(status))
            }
            _ if !self.input.is_empty() => Err(Garbage::Surplus.into()),
            reply => {
                self.in_step = true;
                Ok(reply)
            }
        }
    }

    /// Costs no system call unless tokio has seen the socket become readable.
    fn check_quiet(&mut self) -> Result<(), Error> {
        let read = self.stream.try_read(&mut [0]);
        self.expect_nothing(read)
    }

    fn expect_nothing(&mut self, read: io::Result<usize>) -> Result<(), Error> {
        let error = match read {
            _ if !self.in_step => Error::Poisoned,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
            Err(error) => error.into(),
            Ok(0) => Error::Closed,
            Ok(_) => Garbage::Unsolicited.into(),
        };
        self.in_step = false;
        Err(error)
    }

    async fn send(&mut self) -> Result<(), Error> {
        self.in_step = false;
        tracing::trace!("sent {}", Frames(&self.output));
        self.deadline.renew();
        self.deadline.limit(self.stream.write_all(&self.output)).await?;
        self.output.clear();
        Ok(())
    }

    async fn receive(&mut self, request: &Request) -> Result<Reply, Error> {
        loop {
            if let Some(reply) = Reply::decode(&mut self.input, request)? {
                return Ok(reply);
            }
            let known = self.input.len();
            self.input.reserve(READ_ROOM);
            if self.deadline.limit(self.stream.read_buf(&mut self.input)).await? == 0 {
                return Err(Error::Closed);
            }
            tracing::trace!("received {}", Frames(&self.input[known..]));
        }
    }
}
