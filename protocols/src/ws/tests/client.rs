//! The client against a socket that the test drives byte by byte.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;
use crate::ws::{Client, Error, Garbage, WriteError};

async fn connect(timeout: Duration) -> (Client, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = Client::connect(&listener.local_addr().unwrap().to_string(), timeout).await.unwrap();
    let (machine, _) = listener.accept().await.unwrap();
    machine.set_nodelay(true).unwrap();
    (client, machine)
}

async fn expect(machine: &mut TcpStream, request: &[u8]) {
    let mut received = vec![0; request.len()];
    machine.read_exact(&mut received).await.unwrap();
    assert_eq!(received, request);
}

async fn answer(machine: &mut TcpStream, request: &str, reply: &str) {
    expect(machine, &hex(request)).await;
    machine.write_all(&hex(reply)).await.unwrap();
}

/// Shows that the client refuses further work, and that none of it reaches the machine.
async fn assert_poisoned(mut client: Client, mut machine: TcpStream) {
    assert!(!client.is_usable());
    assert!(matches!(client.read_value(STATE).await, Err(Error::Poisoned)));
    assert!(matches!(
        client.write_value(STATE, 1).await,
        Err(WriteError { error: Error::Poisoned, maybe_sent: false })
    ));
    drop(client);
    // A client that closes with unread input resets the connection.
    assert_eq!(machine.read(&mut [0]).await.unwrap_or(0), 0);
}

async fn call(client: &mut Client, request: &Request) -> Reply {
    let written = |result: Result<(), WriteError>| result.map(|()| Reply::Written).map_err(|failure| failure.error);
    let result = match request {
        Request::Noop => client.noop().await.map(|()| Reply::Alive),
        Request::Read(Read::Value(tag)) => client.read_value(*tag).await.map(Reply::Value),
        Request::Read(Read::Text(tag)) => client.read_string(*tag).await.map(Reply::Text),
        Request::Read(Read::List(tag)) => client.read_list(*tag).await.map(Reply::List),
        Request::WriteValue(tag, bits) => written(client.write_value(*tag, *bits).await),
        Request::WriteText(tag, text) => written(client.write_string(*tag, text).await),
    };
    match result {
        Err(Error::Refused(status)) => Reply::Refused(status),
        other => other.unwrap(),
    }
}

#[tokio::test]
async fn the_client_replays_the_recording_with_replies_arriving_byte_by_byte() {
    let (mut client, mut machine) = connect(WAIT_LIMIT).await;
    for exchange in recorded() {
        let (reply, ()) = tokio::join!(call(&mut client, &exchange.request), async {
            expect(&mut machine, &exchange.request_bytes).await;
            for byte in &exchange.reply_bytes {
                machine.write_u8(*byte).await.unwrap();
                tokio::task::yield_now().await;
            }
        });
        assert_eq!(reply, exchange.reply);
    }
    assert!(client.is_usable());
}

#[tokio::test]
async fn a_batch_goes_out_before_any_reply_and_one_refusal_is_bad_alone() {
    let (mut client, mut machine) = connect(WAIT_LIMIT).await;
    let reads = [Read::Text(TEXT), Read::Value(TagNumber(999)), Read::Value(STATE)];
    let requests = format!("08 00 18 00 00 00 00 00 | 02 00 e7 03 00 00 00 00 | {READ_STATE}");
    let replies = format!("00 00 18 00 01 00 00 00 | 41 00 00 00 00 00 00 00 | dd dd 00 00 00 00 00 00 | {OPERATING}");
    let mut seen = Vec::new();
    let batch = client.read_batch(&reads, |index, reply| seen.push((index, reply)));
    tokio::join!(batch, answer(&mut machine, &requests, &replies)).0.unwrap();
    let refused = Reply::Refused(Status::ImplausibleArgument);
    assert_eq!(seen, [(0, Reply::Text("A".into())), (1, refused), (2, Reply::Value(128))]);
    assert!(client.is_usable());
}

#[tokio::test]
async fn a_late_reply_is_never_credited_to_a_later_request() {
    let (mut client, mut machine) = connect(Duration::from_millis(300)).await;
    assert!(matches!(client.read_value(STATE).await, Err(Error::Timeout(_))));
    answer(&mut machine, READ_STATE, OPERATING).await;
    assert_poisoned(client, machine).await;
}

#[tokio::test]
async fn an_abandoned_exchange_poisons_the_client() {
    let (mut client, mut machine) = connect(WAIT_LIMIT).await;
    let request = hex(READ_STATE);
    tokio::select! {
        reply = client.read_value(STATE) => panic!("nothing was sent, yet {reply:?} came"),
        () = expect(&mut machine, &request) => {}
    }
    assert_poisoned(client, machine).await;
}

#[tokio::test]
async fn a_wrong_tag_or_a_doubled_reply_poisons_the_client() {
    for reply in ["00 00 2d 01 80 00 00 00".to_owned(), format!("{OPERATING} | {OPERATING}")] {
        let (mut client, mut machine) = connect(WAIT_LIMIT).await;
        let (result, ()) = tokio::join!(client.read_value(STATE), answer(&mut machine, READ_STATE, &reply));
        assert!(matches!(result, Err(Error::Garbage(_))), "{result:?}");
        assert_poisoned(client, machine).await;
    }
}

#[tokio::test]
async fn bytes_between_exchanges_poison_the_client() {
    let (mut client, mut machine) = connect(WAIT_LIMIT).await;
    machine.write_all(&hex(OPERATING)).await.unwrap();
    assert!(matches!(client.lost().await, Error::Garbage(Garbage::Unsolicited)));
    assert_poisoned(client, machine).await;
}

#[tokio::test]
async fn a_refused_string_write_needs_a_new_connection() {
    let (mut client, mut machine) = connect(WAIT_LIMIT).await;
    let refuse = answer(&mut machine, "09 00 18 00 01 00 00 00 | 41 00 00 00 00 00 00 00", "bb bb 00 00 00 00 00 00");
    let (result, ()) = tokio::join!(client.write_string(TEXT, "A"), refuse);
    assert!(matches!(result.unwrap_err().error, Error::Refused(Status::AccessNotAllowed)));
    assert_poisoned(client, machine).await;
}

#[tokio::test]
async fn a_write_says_whether_it_may_have_been_sent() {
    let (mut client, mut machine) = connect(WAIT_LIMIT).await;
    let failure = client.write_string(TEXT, &"x".repeat(4097)).await.unwrap_err();
    assert!(matches!(failure, WriteError { error: Error::TextTooLong, maybe_sent: false }));

    let hang_up = async move { expect(&mut machine, &hex("03 00 2c 01 01 00 00 00")).await };
    let (result, ()) = tokio::join!(client.write_value(STATE, 1), hang_up);
    assert!(matches!(result, Err(WriteError { error: Error::Closed, maybe_sent: true })));

    let (mut client, machine) = connect(WAIT_LIMIT).await;
    drop(machine);
    tokio::time::sleep(Duration::from_millis(200)).await;
    assert!(matches!(client.write_value(STATE, 1).await, Err(WriteError { error: Error::Closed, maybe_sent: false })));
}
