//! A WS client, written from the wire format. An `Err` is a status.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::connect;
use crate::support::{Gateway, frame, wait_eq};

pub(crate) struct Pda(pub TcpStream);

impl Pda {
    pub(crate) fn of(gateway: &Gateway, machine: &str) -> Self {
        Self(connect(gateway, &format!("ws:{machine}")))
    }

    /// Sends `request`, and takes `length` bytes.
    pub(crate) fn exchange(&mut self, request: &[u8], length: usize) -> Vec<u8> {
        let mut reply = vec![0; length];
        self.0.write_all(request).unwrap();
        self.0.read_exact(&mut reply).unwrap();
        reply
    }

    /// The last four bytes of the reply's first frame.
    pub(crate) fn ask(&mut self, request: &[u8]) -> Result<u32, u16> {
        let reply = u64::from_le_bytes(self.exchange(request, 8).try_into().unwrap());
        if reply as u16 == 0 { Ok((reply >> 32) as u32) } else { Err(reply as u16) }
    }

    pub(crate) fn value(&mut self, tag: u16) -> Result<u32, u16> {
        self.ask(&frame(2, tag, 0))
    }

    pub(crate) fn text(&mut self, tag: u16) -> Result<String, u16> {
        let length = 2 * self.ask(&frame(8, tag, 0))? as usize;
        let payload = self.exchange(&[], length.next_multiple_of(8));
        let units: Vec<u16> = payload[..length].as_chunks().0.iter().copied().map(u16::from_le_bytes).collect();
        Ok(String::from_utf16(&units).unwrap())
    }

    pub(crate) fn write(&mut self, tag: u16, bits: u32) -> Result<(), u16> {
        self.ask(&frame(3, tag, bits)).map(drop)
    }

    pub(crate) fn write_text(&mut self, tag: u16, text: &str) -> Result<(), u16> {
        let mut request = frame(9, tag, text.encode_utf16().count() as u32);
        request.extend(text.encode_utf16().flat_map(u16::to_le_bytes));
        request.resize(request.len().next_multiple_of(8), 0);
        self.ask(&request).map(drop)
    }

    #[track_caller]
    pub(crate) fn wait_value(&mut self, tag: u16, expected: Result<u32, u16>) {
        wait_eq(|| self.value(tag), expected);
    }

    pub(crate) fn is_alive(&mut self) -> bool {
        self.exchange(&frame(1, 0, 0), 8) == frame(0xffff, 0, 0)
    }
}
