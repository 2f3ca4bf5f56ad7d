//! CreateSession, ActivateSession and CloseSession (OPC 10000-4, 5.7).

use std::sync::Arc;
use std::time::{Duration, Instant};

use opcua::crypto::{SecurityPolicy, create_signature_data, random};
use opcua::types::{
    ActivateSessionRequest, ActivateSessionResponse, AnonymousIdentityToken, ByteString, CloseSessionRequest,
    CloseSessionResponse, CreateSessionRequest, CreateSessionResponse, NodeId, ResponseHeader, SignatureData,
    StatusCode, UserNameIdentityToken,
};

use super::logins::{self, ANONYMOUS_POLICY, Login};
use super::sessions::{Entry, Session};
use crate::outputs::opcua::limits;
use crate::outputs::opcua::server::Server;
use crate::outputs::opcua::subscriptions::Owner;
use crate::outputs::opcua::transport::{End, Peer};
use crate::runtime::Origin;
use crate::runtime::certificates::{self, Chain, Trust};

const NONCE_LENGTH: usize = 32;
const SHORTEST_TIMEOUT: Duration = Duration::from_secs(1);
/// A password that cannot be decrypted is refused after this time, so that the time tells nothing about its bytes.
const UNREADABLE_PAUSE: Duration = Duration::from_secs(1);

fn refuse(server: &Server, peer: &Peer, status: StatusCode, reason: &'static str) -> StatusCode {
    server.clients.log_refusal(peer.address, reason);
    status
}

pub(crate) async fn create_session(
    server: &Arc<Server>,
    peer: &Arc<Peer>,
    request: Box<CreateSessionRequest>,
) -> Result<CreateSessionResponse, StatusCode> {
    let request = Arc::new(*request);
    let mut server_signature = SignatureData::null();
    if peer.policy != SecurityPolicy::None {
        let (peer, request) = (peer.clone(), request.clone());
        let proven = server.in_turn(move |server| prove_identity(server, &peer, &request)).await;
        server_signature = proven.ok_or(StatusCode::BadInternalError)??;
    }
    let asked = Duration::try_from_secs_f64(request.requested_session_timeout / 1000.0).ok();
    let timeout = asked.filter(|asked| !asked.is_zero()).unwrap_or(Duration::MAX);
    let timeout = timeout.max(SHORTEST_TIMEOUT).min(server.settings.idle_timeout());
    let message_limit =
        Some(request.max_response_message_size as usize).filter(|limit| *limit > 0).unwrap_or(usize::MAX);
    let token = NodeId::new(0, random::byte_string(NONCE_LENGTH));
    let nonce = random::byte_string(NONCE_LENGTH);

    let mut sessions = server.sessions.lock();
    let pushed_out =
        sessions.make_room(peer.key).map_err(|full| refuse(server, peer, full, "there is no session left"))?;
    pushed_out.into_iter().for_each(|session| server.subscriptions.lock().close_session(session, false));
    let id = sessions.next_id();
    let account = server.kept_memory.account(peer.key);
    let session = Arc::new(Session { id, timeout, message_limit, account, continuations: Default::default() });
    let entry = Entry { session, peer: peer.clone(), nonce: nonce.clone(), login: None, last_used: Instant::now() };
    sessions.insert(token.clone(), entry);
    drop(sessions);
    Ok(CreateSessionResponse {
        response_header: ResponseHeader::new_good(&request.request_header),
        session_id: NodeId::new(1, id),
        authentication_token: token,
        revised_session_timeout: timeout.as_secs_f64() * 1000.0,
        server_nonce: nonce,
        server_certificate: server.identity.chain.to_der().into(),
        server_endpoints: Some(server.endpoints(&request.endpoint_url, peer)),
        server_software_certificates: Some(Vec::new()),
        server_signature,
        max_request_message_size: limits::MESSAGE as u32,
    })
}

/// Checks the client once more, since its channel may be a day old, and signs its certificate and nonce. Blocks.
fn prove_identity(server: &Server, peer: &Peer, request: &CreateSessionRequest) -> Result<SignatureData, StatusCode> {
    let refuse = |status, reason| refuse(server, peer, status, reason);
    let shown = Chain::parse(request.client_certificate.as_ref());
    let is_shown = |chain: &&Chain| shown.as_ref().is_some_and(|shown| shown.leaf_der() == chain.leaf_der());
    let Some(chain) = peer.chain.as_ref().filter(is_shown) else {
        return Err(refuse(
            StatusCode::BadSecurityChecksFailed,
            "its session has another certificate than its channel",
        ));
    };
    let nonce = &request.client_nonce;
    if nonce.len() < NONCE_LENGTH || !server.sessions.lock().is_new_nonce(nonce.as_ref()) {
        return Err(refuse(StatusCode::BadNonceInvalid, "its nonce is not new, or shorter than 32 bytes"));
    }
    let trust = server.clients.check(chain, peer.policy, peer.address).map_err(|end| match end {
        End::Refused(status, _) => status,
        End::Closed | End::Broken(_) => StatusCode::BadSecurityChecksFailed,
    })?;
    // Who trusts a certificate itself has seen its names. An authority vouches only for the names in it.
    let uri = request.client_description.application_uri.as_ref();
    if trust == Trust::ByAuthority && !certificates::alternative_names(&chain.leaf).iter().any(|name| name == uri) {
        return Err(refuse(StatusCode::BadCertificateUriInvalid, "its application URI is not in its certificate"));
    }
    let leaf = chain.leaf_der().to_vec().into();
    create_signature_data(&server.identity.key, peer.policy, &leaf, nonce).map_err(|error| error.status())
}

pub(crate) async fn activate_session(
    server: &Arc<Server>,
    peer: &Arc<Peer>,
    request: &ActivateSessionRequest,
) -> Result<ActivateSessionResponse, StatusCode> {
    let token = &request.request_header.authentication_token;
    let nonce = server.sessions.lock().for_activation(token, peer, Instant::now())?.nonce.clone();
    if !is_signed(server, peer, &request.client_signature, &nonce) {
        return Err(refuse(server, peer, StatusCode::BadApplicationSignatureInvalid, "its session signature is wrong"));
    }
    let login = log_in(server, peer, request, &nonce).await?;

    // Much may have happened while the password was checked.
    let now = Instant::now();
    let mut sessions = server.sessions.lock();
    let entry = sessions.for_activation(token, peer, now)?;
    if entry.nonce != nonce {
        return Err(StatusCode::BadNonceInvalid);
    }
    let has_moved = !Arc::ptr_eq(&entry.peer, peer);
    if has_moved && entry.login.as_ref().map(Login::user) != Some(login.user()) {
        return Err(refuse(
            server,
            peer,
            StatusCode::BadIdentityTokenRejected,
            "it takes over the session of another user",
        ));
    }
    entry.peer = peer.clone();
    entry.nonce = random::byte_string(NONCE_LENGTH);
    entry.login = Some(login.clone());
    entry.last_used = now;
    let owner = Owner { login, client: peer.key };
    server.subscriptions.lock().open_session(entry.session.id, owner, &peer.outbox, now);
    Ok(ActivateSessionResponse {
        response_header: ResponseHeader::new_good(&request.request_header),
        server_nonce: entry.nonce.clone(),
        results: Some(Vec::new()),
        diagnostic_infos: Some(Vec::new()),
    })
}

/// Whether the client has signed the server's certificate and the session's newest nonce.
fn is_signed(server: &Server, peer: &Peer, signature: &SignatureData, nonce: &ByteString) -> bool {
    let Some(chain) = &peer.chain else { return peer.policy == SecurityPolicy::None };
    let Ok(key) = chain.leaf.public_key() else { return false };
    let own = &server.identity.chain;
    // Clients from before OPC UA 1.04 sign the whole chain.
    [own.leaf_der(), &own.to_der()].into_iter().any(|certificate| {
        let signed = [certificate, nonce.as_ref()].concat();
        peer.policy.asymmetric_verify_signature(&key, &signed, signature.signature.as_ref()).is_ok()
    })
}

async fn log_in(
    server: &Arc<Server>,
    peer: &Peer,
    request: &ActivateSessionRequest,
    nonce: &ByteString,
) -> Result<Login, StatusCode> {
    let refuse = |status, reason| refuse(server, peer, status, reason);
    let given = &request.user_identity_token;
    let anonymous = given.inner_as::<AnonymousIdentityToken>();
    if given.is_null() || anonymous.is_some() {
        return if !server.takes_anonymous(peer.policy) {
            Err(refuse(StatusCode::BadIdentityTokenRejected, "it gives no user (opcua.allow_anonymous)"))
        } else if anonymous.is_some_and(|token| !["", ANONYMOUS_POLICY].contains(&token.policy_id.as_ref())) {
            Err(refuse(StatusCode::BadIdentityTokenInvalid, "its login policy is not offered"))
        } else {
            Ok(Login::Anonymous)
        };
    }
    let Some(token) = given.inner_as::<UserNameIdentityToken>() else {
        return Err(refuse(StatusCode::BadIdentityTokenInvalid, "its kind of login is not offered"));
    };
    match logins::password_policy(peer.policy) {
        None => return Err(refuse(StatusCode::BadIdentityTokenRejected, "it sends a password without encryption")),
        Some(offered) if token.policy_id.as_ref() != offered => {
            return Err(refuse(StatusCode::BadIdentityTokenInvalid, "its login policy is not offered"));
        }
        Some(_) => {}
    }
    let began = Instant::now();
    let (encrypted, nonce) = (token.clone(), nonce.clone());
    let decrypt = move |server: &Server| logins::decrypt_password(&encrypted, nonce.as_ref(), &server.identity.key);
    let Some(password) = server.in_turn(decrypt).await.flatten() else {
        tokio::time::sleep_until((began + UNREADABLE_PAUSE).into()).await;
        return Err(refuse(StatusCode::BadIdentityTokenInvalid, "its password is not encrypted for this session"));
    };
    let user = server.plant.login(token.user_name.as_ref(), &password, Origin::Address(peer.address.ip())).await;
    user.as_ref().map(Login::of).ok_or(StatusCode::BadUserAccessDenied)
}

pub(crate) fn close_session(
    server: &Server,
    peer: &Arc<Peer>,
    request: &CloseSessionRequest,
) -> Result<CloseSessionResponse, StatusCode> {
    let token = &request.request_header.authentication_token;
    let mut sessions = server.sessions.lock();
    let id = sessions.on_channel(token, peer, Instant::now())?.session.id;
    sessions.remove(token);
    server.subscriptions.lock().close_session(id, request.delete_subscriptions);
    Ok(CloseSessionResponse { response_header: ResponseHeader::new_good(&request.request_header) })
}
