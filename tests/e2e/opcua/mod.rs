//! The OPC UA server's port, certificates and settings. What clients see of the machines is in `tests/interop/`.

mod certificates;
mod connections;
mod stuck_readers;
mod subscriptions;

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use opcua::client::{ClientBuilder, IdentityToken, Session};
use opcua::types::{MessageSecurityMode, NodeId, StatusCode, TimestampsToReturn, UserTokenPolicy, Variant};
use tokio::runtime::Runtime;

use crate::support::{Folder, Gateway, Machine, WAIT_LIMIT, wait_eq};

/// A configuration with these further keys in `[opcua]`.
fn config(keys: &str, machine: &Machine) -> String {
    format!("[opcua]\nlisten = \"127.0.0.1:0\"\nallow_insecure = true\n{keys}\n{}", machine.section("filler"))
}

/// An anonymous session that does not reconnect.
struct Client {
    session: Arc<Session>,
    runtime: Runtime,
}

impl Client {
    fn connect(gateway: &Gateway) -> Self {
        let runtime = Runtime::new().unwrap();
        let url = gateway.address("opcua");
        let session = runtime.block_on(async {
            let builder = ClientBuilder::new().application_name("test").application_uri("urn:test");
            let builder = builder.pki_dir(gateway.folder.path().join("client")).session_retry_limit(0);
            let mut client = builder.request_timeout(WAIT_LIMIT).client().unwrap();
            let endpoint = (url.as_str(), "None", MessageSecurityMode::None, UserTokenPolicy::anonymous());
            let (session, events) =
                client.connect_to_matching_endpoint(endpoint, IdentityToken::Anonymous).await.unwrap();
            events.spawn();
            tokio::time::timeout(WAIT_LIMIT, session.wait_for_connection()).await.unwrap();
            session
        });
        Self { session, runtime }
    }

    fn read(&self, path: &str) -> Result<Variant, StatusCode> {
        let wanted = [NodeId::new(2, path.to_owned()).into()];
        let value = self.runtime.block_on(self.session.read(&wanted, TimestampsToReturn::Both, 0.0)).unwrap().remove(0);
        let status = value.status();
        value.value.ok_or(status)
    }
}

/// A connection that sends frames written from the wire format.
struct Raw(TcpStream);

fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_le_bytes(), bytes].concat()
}

impl Raw {
    fn connect(gateway: &Gateway) -> Self {
        let stream = TcpStream::connect(gateway.address("opcua").trim_start_matches("opc.tcp://")).unwrap();
        stream.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
        Self(stream)
    }

    fn send(&mut self, kind: &[u8; 4], body: &[u8]) {
        // The server may have closed the connection already.
        let _ = self.0.write_all(&[kind.as_slice(), &(body.len() as u32 + 8).to_le_bytes(), body].concat());
    }

    /// The next frame's kind and body, unless the connection ends.
    fn receive(&mut self) -> Option<(String, Vec<u8>)> {
        let mut head = [0; 8];
        self.0.read_exact(&mut head).ok()?;
        let mut body = vec![0; u32::from_le_bytes(head[4..].try_into().unwrap()) as usize - 8];
        self.0.read_exact(&mut body).ok()?;
        Some((String::from_utf8_lossy(&head[..3]).into_owned(), body))
    }

    /// Whether the server acknowledges a Hello.
    fn hello(&mut self) -> bool {
        let sizes = [0, 65_535, 65_535, 0, 0].map(u32::to_le_bytes).concat();
        self.send(b"HELF", &[sizes, sized(b"opc.tcp://127.0.0.1")].concat());
        self.receive().is_some_and(|(kind, _)| kind == "ACK")
    }

    /// The status with which the server ends the connection.
    fn error(&mut self) -> StatusCode {
        let (kind, body) = self.receive().unwrap();
        assert_eq!((kind.as_str(), self.receive()), ("ERR", None));
        u32::from_le_bytes(body[..4].try_into().unwrap()).into()
    }
}

#[test]
fn values_follow_the_machine_and_turn_bad_when_it_is_lost() {
    let machine = Machine::filler();
    let gateway = Gateway::start(&config("", &machine));
    let client = Client::connect(&gateway);
    wait_eq(|| client.read("filler.WS_Tot_Bottles"), Ok(41169_u32.into()));
    machine.set(300, 1024);
    wait_eq(|| client.read("filler.PackML.Status.StateCurrent"), Ok(11.into()));
    assert_eq!(client.read("filler.WS_Cur_State.Value"), Ok(1024_u32.into()));
    machine.power(false);
    wait_eq(|| client.read("filler.Online"), Ok(false.into()));
    assert_eq!(client.read("filler.WS_Tot_Bottles"), Err(StatusCode::BadNoCommunication));
    assert_eq!(gateway.end("TERM").code, Some(0));
}

#[test]
fn a_bad_setting_is_named_with_its_line() {
    for (key, cause) in [
        ("advertise = \"0.0.0.0\"", "not a host name"),
        ("hostnames = [\"two words\"]", "not a host name"),
        ("max_connections = 0", "at least 1"),
        ("allow_anonymus = true", "allow_anonymous"),
    ] {
        let folder = Folder::with_config(&config(key, &Machine::filler()));
        folder.run(&["run", "packgate.toml"]).fails_with(&["packgate.toml:4", cause]);
    }
}

#[test]
fn a_port_in_use_is_named_with_its_key() {
    let machine = Machine::filler();
    let taken = machine.address.to_string();
    let folder = Folder::with_config(&config("", &machine).replace("127.0.0.1:0", &taken));
    folder.run(&["run", "packgate.toml"]).fails_with(&[&taken, "opcua.listen"]);
}
