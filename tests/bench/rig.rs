//! The benchmarks' machines and reference clients: plain blocking sockets, and none of the gateway's code.
//!
//! Each prints its results as lines of numbers, and ends when its standard input does.

use std::io::{self, BufRead, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

const STATE: u16 = 300;
/// Each list of the benchmarks' descriptions has this many members.
const LIST_LENGTH: u32 = 100;

/// Values that all machines together have sent.
static SERVED: AtomicU64 = AtomicU64::new(0);

fn main() -> io::Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let number = || args.get(1).and_then(|text| text.parse().ok()).expect("a number after the command");
    match args.first().map(String::as_str) {
        Some("ws") => machines(number(), ws_machine),
        Some("modbus") => machines(number(), modbus_device),
        Some("ping-pong") => ping_pong(number()),
        Some("latency") => latency(number()),
        _ => Err(io::Error::other("usage: rig ws COUNT | modbus COUNT | ping-pong PORT | latency SAMPLES")),
    }
}

/// Prints the ports, and then for each line of input the values served so far.
fn machines(count: u16, serve: fn(TcpStream) -> io::Result<()>) -> io::Result<()> {
    for _ in 0..count {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        print!("{} ", listener.local_addr()?.port());
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let _ = stream.set_nodelay(true).and_then(|()| serve(stream));
            }
        });
    }
    println!();
    io::stdin().lock().lines().for_each(|_| println!("{}", SERVED.load(Ordering::Relaxed)));
    Ok(())
}

fn frame(code: u16, tag: u16, value: u32) -> [u8; 8] {
    (u64::from(code) | u64::from(tag) << 16 | u64::from(value) << 32).to_le_bytes()
}

/// Answers all whole requests of `size` bytes that have arrived with one write. `answer` returns how many values it sent.
fn answer_requests(
    mut stream: TcpStream,
    size: usize,
    mut answer: impl FnMut(&[u8], &mut Vec<u8>) -> u32,
) -> io::Result<()> {
    let mut input = [0; 16384];
    let mut held = 0;
    let mut output = Vec::new();
    while let read @ 1.. = stream.read(&mut input[held..])? {
        held += read;
        let values: u32 = input[..held].chunks_exact(size).map(|request| answer(request, &mut output)).sum();
        input.copy_within(held - held % size..held, 0);
        held %= size;
        stream.write_all(&output)?;
        output.clear();
        SERVED.fetch_add(values.into(), Ordering::Relaxed);
    }
    Ok(())
}

/// In Execute, with one counter. Every tag from 1000 to 49999 has a new value each time it is read.
fn ws_machine(stream: TcpStream) -> io::Result<()> {
    let began = Instant::now();
    let mut next = 0u32;
    answer_requests(stream, 8, |request, output| {
        let command = request[0];
        let tag = u16::from_le_bytes([request[2], request[3]]);
        next = next.wrapping_add(1);
        let value = match (command, tag) {
            (1, _) => {
                output.extend(frame(0xffff, 0, 0));
                return 0;
            }
            (4, _) => {
                output.extend(frame(0, tag, LIST_LENGTH));
                (0..LIST_LENGTH).for_each(|_| output.extend(next.to_le_bytes()));
                return LIST_LENGTH;
            }
            (_, 100) => 8,
            (_, 200) => 1,
            (_, STATE) => 128,
            (_, 10000) => 0,
            (_, 50005) => (began.elapsed().as_secs() * 15) as u32,
            _ => next,
        };
        output.extend(frame(0, tag, value));
        1
    })
}

/// Every register has a new value each time it is read.
fn modbus_device(stream: TcpStream) -> io::Result<()> {
    let mut registers = vec![0u16; 1 << 17];
    answer_requests(stream, 12, |request, output| {
        let address = usize::from(u16::from_be_bytes([request[8], request[9]]));
        let count = request[11];
        output.extend([request[0], request[1], 0, 0, 0, 3 + 2 * count, request[6], request[7], 2 * count]);
        for register in &mut registers[address..][..count.into()] {
            *register = register.wrapping_add(1);
            output.extend(register.to_be_bytes());
        }
        count.into()
    })
}

fn connect(port: u16) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(("127.0.0.1", port))?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(Duration::from_secs(10)))?;
    Ok(stream)
}

fn exchange<const N: usize>(stream: &mut TcpStream, request: &[u8]) -> io::Result<[u8; N]> {
    let mut reply = [0; N];
    stream.write_all(request)?;
    stream.read_exact(&mut reply)?;
    Ok(reply)
}

/// Asks a machine for one value after the other, as fast as the loopback allows.
fn ping_pong(port: u16) -> io::Result<()> {
    let mut stream = connect(port)?;
    thread::spawn(move || while exchange::<8>(&mut stream, &frame(2, 1000, 0)).is_ok() {});
    println!();
    io::copy(&mut io::stdin(), &mut io::sink()).map(drop)
}

/// Is a machine whose state changes at each reading, and a client that asks the gateway until it shows that.
///
/// Prints its port, reads the gateway's Modbus and WS ports, and prints a line of microseconds for each.
fn latency(samples: u16) -> io::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!("{}", listener.local_addr()?.port());
    let mut line = String::new();
    io::stdin().read_line(&mut line)?;
    let ports: Vec<u16> = line.split_whitespace().flat_map(str::parse).collect();
    let mut modbus = connect(ports[0])?;
    let mut ws = connect(ports[1])?;
    let (mut machine, _) = listener.accept()?;
    machine.set_nodelay(true)?;

    // The first readings bring the machine online, and are not timed.
    const WARM_UP: usize = 100;
    let mut times = [Vec::new(), Vec::new()];
    for turn in 0..WARM_UP + 2 * usize::from(samples) {
        let (ws_state, packml_state) = if turn % 2 == 0 { (128, 6) } else { (1, 2) };
        loop {
            let request: [u8; 8] = exchange(&mut machine, &[])?;
            match u16::from_le_bytes([request[2], request[3]]) {
                STATE => break,
                tag => machine.write_all(&frame(if request[0] == 1 { 0xffff } else { 0 }, tag, 0))?,
            }
        }
        let sent = Instant::now();
        let output = turn / 2 % 2;
        machine.write_all(&frame(0, STATE, ws_state))?;
        if turn < WARM_UP {
            continue;
        }
        let mut shown = || {
            io::Result::Ok(match output {
                0 => exchange::<13>(&mut modbus, &[0, 0, 0, 0, 0, 6, 1, 3, 0, 6, 0, 2])?[12] == packml_state,
                _ => exchange(&mut ws, &frame(2, STATE, 0))? == frame(0, STATE, ws_state),
            })
        };
        while !shown()? && sent.elapsed() < Duration::from_secs(1) {}
        times[output].push(sent.elapsed().as_micros().to_string());
    }
    times.iter().for_each(|times| println!("{}", times.join(" ")));
    Ok(())
}
