//! The server against a socket that the test drives.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;
use crate::net::Listener;
use crate::ws::{Handler, serve};

/// Expects these requests in this order, and then never answers again.
struct Script(Mutex<VecDeque<(Request, Reply)>>);

impl Handler for Script {
    async fn answer(&self, _: SocketAddr, request: Request) -> Option<Reply> {
        let next = self.0.lock().unwrap().pop_front();
        let Some((expected, reply)) = next else { return std::future::pending().await };
        (request == expected).then_some(reply)
    }
}

async fn start(script: impl IntoIterator<Item = (Request, Reply)>, idle: Option<Duration>) -> TcpStream {
    let listener = Listener::new(TcpListener::bind("127.0.0.1:0").await.unwrap(), 4, Arc::default());
    let address = listener.local_addr().unwrap();
    tokio::spawn(serve(listener, Arc::new(Script(Mutex::new(script.into_iter().collect()))), idle));
    TcpStream::connect(address).await.unwrap()
}

fn operating() -> [(Request, Reply); 1] {
    [(Request::Read(Read::Value(STATE)), Reply::Value(128))]
}

async fn talk(client: &mut TcpStream, requests: &[u8], replies: &[u8]) {
    client.write_all(requests).await.unwrap();
    let mut received = vec![0; replies.len()];
    tokio::time::timeout(WAIT_LIMIT, client.read_exact(&mut received)).await.unwrap().unwrap();
    assert_eq!(received, replies);
}

async fn assert_closed(mut client: TcpStream) {
    assert_eq!(tokio::time::timeout(WAIT_LIMIT, client.read(&mut [0])).await.unwrap().unwrap(), 0);
}

#[tokio::test]
async fn the_server_replays_the_recording_sent_in_one_piece() {
    let (bytes, script): (Vec<_>, Vec<_>) =
        recorded().into_iter().map(|one| ((one.request_bytes, one.reply_bytes), (one.request, one.reply))).unzip();
    let (requests, replies): (Vec<_>, Vec<_>) = bytes.into_iter().unzip();
    talk(&mut start(script, None).await, &requests.concat(), &replies.concat()).await;
}

#[tokio::test]
async fn the_payload_of_an_unknown_command_is_never_taken_for_a_command() {
    let commands = [0, 5, 6, 7, 11, 12, 13, 255].map(|code| (format!("{code:02x} 00 18 00 01 00 00 00"), "aa aa"));
    for (head, status) in commands.into_iter().chain([("09 00 18 00 01 10 00 00".to_owned(), "99 99")]) {
        let mut client = start(operating(), None).await;
        talk(&mut client, &hex(&format!("{head} | {READ_STATE}")), &hex(&format!("{status} 00 00 00 00 00 00"))).await;
        assert_closed(client).await;
    }
}

#[tokio::test]
async fn a_mixed_list_read_or_a_broken_string_is_refused_and_the_connection_goes_on() {
    let requests =
        format!("0a 00 61 ea 00 00 00 00 | 09 00 18 00 01 00 00 00 | 00 d8 00 00 00 00 00 00 | {READ_STATE}");
    let replies = format!("aa aa 00 00 00 00 00 00 | dd dd 00 00 00 00 00 00 | {OPERATING}");
    talk(&mut start(operating(), None).await, &hex(&requests), &hex(&replies)).await;
}

#[tokio::test]
async fn a_finished_reply_does_not_wait_for_a_slow_one_behind_it() {
    let requests = format!("{READ_STATE} | 03 00 0b 00 01 00 00 00");
    talk(&mut start(operating(), None).await, &hex(&requests), &hex(OPERATING)).await;
}

#[tokio::test]
async fn an_idle_client_is_dropped() {
    assert_closed(start([], Some(Duration::from_millis(50))).await).await;
}
