//! A Modbus TCP client, written from the wire format. An `Err` is an exception code.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::{Gateway, wait_eq};
use crate::ws_server::{connect, is_closed};

pub(crate) struct Client {
    pub stream: TcpStream,
    pub unit: u8,
    transaction: u16,
}

pub(crate) fn bytes(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub(crate) fn words(bytes: &[u8]) -> Vec<u16> {
    bytes.as_chunks().0.iter().copied().map(u16::from_be_bytes).collect()
}

pub(crate) fn adu(transaction: u16, unit: u8, pdu: &[u8]) -> Vec<u8> {
    [&bytes(&[transaction, 0, pdu.len() as u16 + 1])[..], &[unit], pdu].concat()
}

/// The transaction, unit and PDU of the next frame.
pub(crate) fn receive(stream: &mut TcpStream) -> std::io::Result<(u16, u8, Vec<u8>)> {
    let mut head = [0; 7];
    stream.read_exact(&mut head)?;
    let mut pdu = vec![0; usize::from(words(&head)[2]) - 1];
    stream.read_exact(&mut pdu)?;
    Ok((words(&head)[0], head[6], pdu))
}

impl Client {
    pub(crate) fn of(gateway: &Gateway, unit: u8) -> Self {
        Self { stream: connect(gateway, "modbus"), unit, transaction: 0x100 }
    }

    /// Returns what follows the reply's function code.
    pub(crate) fn call(&mut self, pdu: &[u8]) -> Result<Vec<u8>, u8> {
        self.transaction = self.transaction.wrapping_add(1);
        self.stream.write_all(&adu(self.transaction, self.unit, pdu)).unwrap();
        let (transaction, unit, reply) = receive(&mut self.stream).unwrap();
        assert_eq!((transaction, unit, reply[0] & 0x7f), (self.transaction, self.unit, pdu[0] & 0x7f));
        if reply[0] < 0x80 { Ok(reply[1..].to_vec()) } else { Err(reply[1]) }
    }

    pub(crate) fn ask(&mut self, function: u8, fields: &[u16]) -> Result<Vec<u8>, u8> {
        self.call(&[vec![function], bytes(fields)].concat())
    }

    pub(crate) fn registers(&mut self, address: u16, count: u16) -> Result<Vec<u16>, u8> {
        self.ask(3, &[address, count]).map(|data| words(&data[1..]))
    }

    /// 32-bit values, high word first.
    pub(crate) fn values(&mut self, address: u16, count: u16) -> Result<Vec<u32>, u8> {
        let data = self.ask(3, &[address, 2 * count])?;
        Ok(data[1..].as_chunks().0.iter().copied().map(u32::from_be_bytes).collect())
    }

    pub(crate) fn value(&mut self, address: u16) -> Result<u32, u8> {
        self.values(address, 1).map(|values| values[0])
    }

    pub(crate) fn is_valid(&mut self, address: u16) -> Result<bool, u8> {
        self.ask(2, &[address, 1]).map(|data| data[1] == 1)
    }

    pub(crate) fn write_registers(&mut self, address: u16, words: &[u16]) -> Result<(), u8> {
        let head = bytes(&[address, words.len() as u16]);
        let echo = self.call(&[&[16], &head[..], &[2 * words.len() as u8], &bytes(words)].concat())?;
        assert_eq!(echo, head);
        Ok(())
    }

    pub(crate) fn write(&mut self, address: u16, values: &[u32]) -> Result<(), u8> {
        let bytes: Vec<u8> = values.iter().flat_map(|value| value.to_be_bytes()).collect();
        self.write_registers(address, &words(&bytes))
    }

    /// Writes a value of the command block with 0 and then with 1.
    pub(crate) fn request(&mut self, address: u16, value: u32) {
        assert_eq!([0, 1].map(|level| self.write(address, &[value, level])), [Ok(()); 2]);
    }

    /// Waits for the result of the last command and the count of commands.
    #[track_caller]
    pub(crate) fn wait_result(&mut self, result: u32, count: u32) {
        wait_eq(|| self.values(112, 2), Ok(vec![result, count]));
    }

    #[track_caller]
    pub(crate) fn wait_value(&mut self, address: u16, value: u32) {
        wait_eq(|| self.value(address), Ok(value));
    }

    #[track_caller]
    pub(crate) fn wait_online(&mut self, online: bool) {
        // Whichever the byte order.
        wait_eq(|| self.value(2).map(|value| value != 0), Ok(online));
    }

    pub(crate) fn is_closed(&mut self) -> bool {
        is_closed(&mut self.stream)
    }
}
