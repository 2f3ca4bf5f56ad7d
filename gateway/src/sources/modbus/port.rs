//! The TCP connection or the serial port that Modbus frames go over.

use std::fmt;
use std::io::{self, ErrorKind, Read};
use std::path::Path;
use std::time::Duration;

use bytes::BytesMut;
use packgate_protocols::net;
use serde::Deserialize;
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_serial::{SerialStream, StopBits};

use crate::runtime::LinkError;

/// Room for the longest frame.
const READ_ROOM: usize = 512;
/// Above 19,200 baud the standard fixes the silence between two frames at this.
const SHORTEST_FRAME_GAP: Duration = Duration::from_micros(1750);

/// The value of the key `serial`. The defaults are those of the standard. RTU always has 8 data bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, default, expecting = "a table such as { baud = 19200, parity = \"even\" }")]
pub(super) struct Serial {
    pub baud: u32,
    parity: Parity,
    pub stop_bits: u8,
}

impl Default for Serial {
    fn default() -> Self {
        Self { baud: 19_200, parity: Parity::Even, stop_bits: 1 }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Parity {
    None,
    Even,
    Odd,
}

impl Serial {
    /// How long so many bytes take on the line.
    pub(super) fn time_for(self, bytes: usize) -> Duration {
        let bits = 9 + u32::from(self.parity != Parity::None) + u32::from(self.stop_bits);
        Duration::from_secs(1) * bits * bytes as u32 / self.baud
    }

    /// The silence of 3.5 characters by which a unit tells the end of a frame.
    pub(super) fn frame_gap(self) -> Duration {
        (self.time_for(7) / 2).max(SHORTEST_FRAME_GAP)
    }

    fn open(self, path: &str) -> io::Result<SerialStream> {
        // A pseudo-terminal, such as the virtual port of a serial server, refuses parity: it has no line.
        let is_virtual = std::fs::canonicalize(path)?.starts_with("/dev/pts");
        let parity = match self.parity {
            Parity::Even if !is_virtual => tokio_serial::Parity::Even,
            Parity::Odd if !is_virtual => tokio_serial::Parity::Odd,
            _ => tokio_serial::Parity::None,
        };
        let stop_bits = if self.stop_bits == 2 { StopBits::Two } else { StopBits::One };
        Ok(SerialStream::open(&tokio_serial::new(path, self.baud).parity(parity).stop_bits(stop_bits))?)
    }
}

/// How frames get to a device.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Transport {
    Tcp,
    RtuOverTcp,
    Serial(Serial),
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp => f.write_str("TCP framing"),
            Self::RtuOverTcp => f.write_str("RTU framing"),
            Self::Serial(Serial { baud, parity, stop_bits }) => {
                write!(f, "{baud} baud, parity {}, stop bits {stop_bits}", format!("{parity:?}").to_lowercase())
            }
        }
    }
}

/// The serial library reports a port that is locked as one that is not there.
fn is_in_use(error: &io::Error, path: &str) -> bool {
    error.kind() == ErrorKind::ResourceBusy || error.kind() == ErrorKind::NotFound && Path::new(path).exists()
}

pub(super) enum Port {
    Tcp(TcpStream),
    Serial(SerialStream),
}

impl Port {
    pub(super) async fn open(address: &str, transport: Transport, timeout: Duration) -> Result<Self, LinkError> {
        let Transport::Serial(serial) = transport else {
            let stream = net::connect(address, timeout).await;
            return stream.map(Self::Tcp).map_err(|error| LinkError::connect(address, error));
        };
        // The driver of a USB adapter may take its time, which no other machine is to wait for.
        let path = address.to_owned();
        let opening = tokio::time::timeout(timeout, tokio::task::spawn_blocking(move || serial.open(&path)));
        let opened: io::Result<SerialStream> = async { opening.await?? }.await;
        opened.map(Self::Serial).map_err(|error| {
            let hint = match error.kind() {
                _ if is_in_use(&error, address) => {
                    "; another program has the port open, or another [[machine]] names it by another `address`"
                }
                ErrorKind::NotFound => "; is its adapter plugged in?",
                ErrorKind::PermissionDenied => "; the gateway's user must be in the port's group, usually dialout",
                _ => "",
            };
            LinkError::connect(address, format!("{error}{hint}"))
        })
    }

    /// Adds what has arrived to `input`, without waiting. Returns whether there was anything. A closed port is an error.
    pub(super) fn read_now(&mut self, input: &mut BytesMut) -> io::Result<bool> {
        let mut bytes = [0; READ_ROOM];
        // Tokio may not have noticed yet that something has come, so the kernel is asked.
        let read = match self {
            Self::Tcp(stream) => (&*SockRef::from(&*stream)).read(&mut bytes),
            Self::Serial(stream) => stream.try_read(&mut bytes),
        };
        match read {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(count) => input.extend_from_slice(&bytes[..count]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    /// Waits for more, and adds it to `input`. Cancel-safe.
    pub(super) async fn read(&mut self, input: &mut BytesMut) -> io::Result<()> {
        input.reserve(READ_ROOM);
        let count = match self {
            Self::Tcp(stream) => stream.read_buf(input).await?,
            Self::Serial(stream) => AsyncReadExt::read_buf(stream, input).await?,
        };
        if count == 0 { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }

    pub(super) async fn write(&mut self, frame: &[u8]) -> io::Result<()> {
        match self {
            Self::Tcp(stream) => stream.write_all(frame).await,
            Self::Serial(stream) => stream.write_all(frame).await,
        }
    }

    /// See [`net::discard_on_close`]. A serial port sends what it is given at once.
    pub(super) fn discard_on_close(&self, discard: bool) -> io::Result<()> {
        match self {
            Self::Tcp(stream) => net::discard_on_close(stream, discard),
            Self::Serial(_) => Ok(()),
        }
    }
}
