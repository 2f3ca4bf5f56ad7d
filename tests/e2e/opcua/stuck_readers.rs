//! Clients that ask for large replies and do not read them cost bounded memory, and the others are served.

use opcua::types::{
    ActivateSessionRequest, BinaryDecodable, BinaryEncodable, ContextOwned, CreateSessionRequest,
    CreateSessionResponse, MessageInfo, MessageSecurityMode, NodeId, OpenSecureChannelRequest,
    OpenSecureChannelResponse, ReadRequest, RequestHeader, TimestampsToReturn,
};

use super::{Client, Raw, config, sized};
use crate::support::{Gateway, Machine, wait_eq};

const TEXT_NODE: &str = "filler.EX_Product";

/// The sequence header, the request's type and the request.
fn encode(sequence: u32, request: &(impl BinaryEncodable + MessageInfo)) -> Vec<u8> {
    let context = ContextOwned::default();
    let kind = NodeId::from(request.type_id()).encode_to_vec(&context.context());
    [sequence.to_le_bytes().repeat(2), kind, request.encode_to_vec(&context.context())].concat()
}

/// The reply that follows `headers` bytes of a frame, its sequence header and its type.
fn receive<T: BinaryDecodable>(raw: &mut Raw, headers: usize) -> T {
    let (_, body) = raw.receive().unwrap();
    T::decode(&mut &body[headers + 12..], &ContextOwned::default().context()).unwrap()
}

/// Opens a session, asks for about 8 MB, and returns once the reply begins.
fn stuck_reader(gateway: &Gateway) -> Raw {
    let mut raw = Raw::connect(gateway);
    assert!(raw.hello());
    let security = [vec![0; 4], sized(b"http://opcfoundation.org/UA/SecurityPolicy#None"), vec![0xff; 8]].concat();
    let open = OpenSecureChannelRequest {
        security_mode: MessageSecurityMode::None,
        requested_lifetime: 600_000,
        ..Default::default()
    };
    raw.send(b"OPNF", &[security.clone(), encode(1, &open)].concat());
    let token = receive::<OpenSecureChannelResponse>(&mut raw, security.len()).security_token;
    let channel = [token.channel_id, token.token_id].map(u32::to_le_bytes).concat();

    let create = CreateSessionRequest {
        endpoint_url: gateway.address("opcua").into(),
        requested_session_timeout: 600_000.0,
        client_nonce: vec![1; 32].into(),
        ..Default::default()
    };
    raw.send(b"MSGF", &[channel.clone(), encode(2, &create)].concat());
    let authentication_token = receive::<CreateSessionResponse>(&mut raw, channel.len()).authentication_token;
    let request_header = RequestHeader { authentication_token, ..Default::default() };
    let activate = ActivateSessionRequest { request_header: request_header.clone(), ..Default::default() };
    raw.send(b"MSGF", &[channel.clone(), encode(3, &activate)].concat());
    raw.receive().unwrap();

    let nodes_to_read = Some(vec![NodeId::new(2, TEXT_NODE).into(); 1000]);
    let read =
        ReadRequest { request_header, max_age: 0.0, timestamps_to_return: TimestampsToReturn::Both, nodes_to_read };
    raw.send(b"MSGF", &[channel, encode(4, &read)].concat());
    assert_eq!(raw.0.peek(&mut [0]).unwrap(), 1);
    raw
}

#[test]
fn those_who_have_gone_longest_without_reading_are_closed() {
    let text = "ä".repeat(4096);
    let machine = Machine::filler();
    machine.set_text(5020, &text);
    let gateway = Gateway::start(&config("", &machine));
    let client = Client::connect(&gateway);
    wait_eq(|| client.read(TEXT_NODE), Ok(text.as_str().into()));
    let before = gateway.peak_mebibytes();

    let _stuck: Vec<_> = (0..40).map(|_| stuck_reader(&gateway)).collect();
    gateway.wait_for_log("closing a client that reads too slowly");
    assert_eq!(client.read(TEXT_NODE), Ok(text.into()));
    let peak = gateway.peak_mebibytes();
    assert!(peak < before + 220, "{before} MiB, then {peak}");
}
