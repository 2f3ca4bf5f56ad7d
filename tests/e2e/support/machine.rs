//! A WS machine that a test steers, and that notes every request.

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Hold;

/// The description of [`Machine::filler`].
pub(crate) const FILLER: &str = include_str!("../../../fixtures/test-filler.xml");

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Request {
    pub command: u16,
    pub tag: u16,
    pub value: u32,
    /// Of a WRITE_STRING.
    pub text: String,
    /// How many further frames had already arrived, sent without waiting for this one's reply.
    pub frames_behind: usize,
}

/// What a machine does with a request.
pub(crate) enum Answer {
    Normal,
    /// The normal reply after a pause.
    Late(Duration),
    Status(u16),
    /// These bytes, and the request has no effect.
    Bytes(Vec<u8>),
    /// The request takes effect, but no reply is sent.
    Silence,
    /// The request takes effect, and the connection is closed without a reply.
    Close,
    /// The normal reply, and then the connection is closed.
    HangUp,
}

type Script = Box<dyn FnMut(&Request) -> Answer + Send>;

#[derive(Default)]
struct State {
    values: HashMap<u16, u32>,
    texts: HashMap<u16, String>,
    lists: HashMap<u16, Vec<u16>>,
    requests: Vec<Request>,
    connections: usize,
    open: HashMap<usize, Arc<TcpStream>>,
    off: bool,
    refuses_texts_unread: bool,
}

#[derive(Clone)]
pub(crate) struct Machine {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
    script: Arc<Mutex<Option<Script>>>,
}

/// One frame of either direction.
pub(crate) fn frame(code: u16, tag: u16, value: u32) -> Vec<u8> {
    [&code.to_le_bytes()[..], &tag.to_le_bytes(), &value.to_le_bytes()].concat()
}

fn padded(mut bytes: Vec<u8>) -> Vec<u8> {
    // Real PLCs pad with whatever is in their buffer.
    bytes.resize(bytes.len().next_multiple_of(8), 0x5a);
    bytes
}

impl Machine {
    /// A machine with these tags. Any tag that it has can be written.
    pub(crate) fn new(values: impl IntoIterator<Item = (u16, u32)>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let state = State { values: values.into_iter().collect(), ..State::default() };
        let machine = Self { address, state: Arc::new(Mutex::new(state)), script: Arc::default() };
        let served = machine.clone();
        std::thread::spawn(move || listener.incoming().flatten().for_each(|stream| served.admit(stream)));
        machine
    }

    /// A filler in Execute that has every tag of [`FILLER`].
    pub(crate) fn filler() -> Self {
        let speed = 900f32.to_bits();
        let machine = Self::new([
            (100, 8),
            (200, 1),
            (300, 128),
            (401, 850f32.to_bits()),
            (402, speed),
            (403, speed),
            (30003, 1),
        ]);
        [61, 62, 63, 64, 5001, 5002, 5003, 5004, 10000, 20000].into_iter().for_each(|tag| machine.set(tag, 0));
        machine.set(40081, 4.5f32.to_bits());
        machine.set(5010, (-7i32).cast_unsigned());
        machine.set(50005, 41169);
        machine.set(50011, 12);
        machine.set_text(5020, "Pils");
        machine
    }

    /// The start of a `[[machine]]` section for it, described by `filler.xml`, quick to poll and slow to time out.
    pub(crate) fn section(&self, name: &str) -> String {
        let address = self.address;
        format!(
            "[[machine]]\nname = {name:?}\naddress = \"{address}\"\ndescription = \"filler.xml\"\npoll = \"100ms\"\ntimeout = \"5s\"\n"
        )
    }

    pub(crate) fn set(&self, tag: u16, value: u32) {
        self.state.lock().values.insert(tag, value);
    }

    pub(crate) fn get(&self, tag: u16) -> u32 {
        self.state.lock().values[&tag]
    }

    pub(crate) fn set_text(&self, tag: u16, text: &str) {
        self.state.lock().texts.insert(tag, text.to_owned());
    }

    pub(crate) fn set_list(&self, list: u16, members: &[u16]) {
        self.state.lock().lists.insert(list, members.to_vec());
    }

    /// Decides what happens to each request from now on. The script may call this machine's other methods.
    pub(crate) fn script(&self, script: impl FnMut(&Request) -> Answer + Send + 'static) {
        *self.script.lock() = Some(Box::new(script));
    }

    /// Keeps the gateway waiting for its next reply, and returns once it waits.
    #[track_caller]
    pub(crate) fn hold_next_reply(&self) -> Hold {
        let hold = Hold::default();
        let in_script = hold.clone();
        self.script(move |_| {
            in_script.wait_for_release();
            Answer::Normal
        });
        hold.wait_until_reached();
        hold
    }

    /// From now on it refuses a WRITE_STRING after its first frame, and takes the text for further requests.
    pub(crate) fn refuse_texts_unread(&self) {
        self.state.lock().refuses_texts_unread = true;
    }

    /// While off, it closes every connection at once. It keeps its port, which another test might take.
    pub(crate) fn power(&self, on: bool) {
        let mut state = self.state.lock();
        state.off = !on;
        state.open.values().filter(|_| !on).for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
    }

    pub(crate) fn requests(&self) -> Vec<Request> {
        self.state.lock().requests.clone()
    }

    /// The tag and value (or length) of every request that is not a read or a NOOP.
    pub(crate) fn writes(&self) -> Vec<(u16, u32)> {
        let state = self.state.lock();
        state.requests.iter().filter(|it| ![1, 2, 4, 8].contains(&it.command)).map(|it| (it.tag, it.value)).collect()
    }

    /// Connections accepted so far, also while off.
    pub(crate) fn connections(&self) -> usize {
        self.state.lock().connections
    }

    pub(crate) fn open_connections(&self) -> usize {
        self.state.lock().open.len()
    }

    /// Waits until a tag has been read twice more, so that what it held before has been published.
    #[track_caller]
    pub(crate) fn wait_for_reads(&self, tag: u16) {
        let reads =
            || self.state.lock().requests.iter().filter(|it| it.tag == tag && [2, 8].contains(&it.command)).count();
        let before = reads();
        super::wait_until("two more reads", || reads() >= before + 2);
    }

    fn admit(&self, stream: TcpStream) {
        let mut state = self.state.lock();
        state.connections += 1;
        let id = state.connections;
        let machine = self.clone();
        if !state.off {
            let stream = Arc::new(stream);
            state.open.insert(id, stream.clone());
            std::thread::spawn(move || {
                let _ = machine.serve(&stream);
                machine.state.lock().open.remove(&id);
            });
        }
    }

    fn serve(&self, mut stream: &TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let mut reader = BufReader::new(stream);
        loop {
            let mut head = [0; 8];
            reader.read_exact(&mut head)?;
            let word = |at: usize| u16::from_le_bytes([head[at], head[at + 1]]);
            let value = u32::from(word(4)) | u32::from(word(6)) << 16;
            let frames_behind = reader.buffer().len() / 8;
            let mut request = Request { command: word(0), tag: word(2), value, text: String::new(), frames_behind };
            if request.command == 9 && self.state.lock().refuses_texts_unread {
                self.state.lock().requests.push(request);
                stream.write_all(&frame(0xbbbb, 0, 0))?;
                continue;
            }
            if request.command == 9 {
                let mut payload = padded(vec![0; 2 * usize::from(word(4))]);
                reader.read_exact(&mut payload)?;
                let units = payload.chunks(2).take(value as usize).map(|unit| u16::from_le_bytes([unit[0], unit[1]]));
                request.text = String::from_utf16_lossy(&units.collect::<Vec<_>>());
            }
            self.state.lock().requests.push(request.clone());
            let answer = self.script.lock().as_mut().map_or(Answer::Normal, |script| script(&request));
            match answer {
                Answer::Normal => stream.write_all(&self.carry_out(&request))?,
                Answer::Late(pause) => {
                    let reply = self.carry_out(&request);
                    std::thread::sleep(pause);
                    stream.write_all(&reply)?;
                }
                Answer::Status(status) => stream.write_all(&frame(status, 0, 0))?,
                Answer::Bytes(bytes) => stream.write_all(&bytes)?,
                Answer::Silence => drop(self.carry_out(&request)),
                Answer::HangUp => {
                    stream.write_all(&self.carry_out(&request))?;
                    return stream.shutdown(Shutdown::Both);
                }
                Answer::Close => {
                    self.carry_out(&request);
                    return stream.shutdown(Shutdown::Both);
                }
            }
        }
    }

    fn carry_out(&self, request: &Request) -> Vec<u8> {
        let state = &mut *self.state.lock();
        let tag = request.tag;
        let reply = match request.command {
            1 => Some(frame(0xffff, 0, 0)),
            2 => state.values.get(&tag).map(|value| frame(0, tag, *value)),
            3 => state.values.get_mut(&tag).map(|value| *value = request.value).map(|()| frame(0, tag, 0)),
            4 if !state.lists.is_empty() => state.lists.get(&tag).map(|members| {
                let values = members.iter().flat_map(|member| state.values[member].to_le_bytes());
                padded(frame(0, tag, members.len() as u32).into_iter().chain(values).collect())
            }),
            8 => state.texts.get(&tag).map(|text| {
                let head = frame(0, tag, text.encode_utf16().count() as u32);
                padded(head.into_iter().chain(text.encode_utf16().flat_map(u16::to_le_bytes)).collect())
            }),
            9 => state.texts.get_mut(&tag).map(|text| text.clone_from(&request.text)).map(|()| frame(0, tag, 0)),
            _ => Some(frame(0xaaaa, 0, 0)),
        };
        reply.unwrap_or_else(|| frame(0xdddd, 0, 0))
    }
}
