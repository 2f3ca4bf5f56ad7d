//! The requests that create, activate and close a session, with the proofs that each side gives.
//!
//! The library's own session is not used: it takes no certificate  and cannot be closed after a refused login.

use std::time::Duration;

use opcua::core::ResponseMessage;
use opcua::crypto::{
    SecurityPolicy, X509, create_signature_data, legacy_encrypt_secret, random, verify_signature_data,
};
use opcua::types::{
    ActivateSessionRequest, AnonymousIdentityToken, ApplicationDescription, ApplicationType, ByteString,
    CloseSessionRequest, CreateSessionRequest, CreateSessionResponse, Error, ExtensionObject, NodeId, SignatureData,
    StatusCode, UserNameIdentityToken,
};

use super::channel::{Application, Channel};
use super::endpoint::Endpoint;
use super::fault::Fault;
use crate::runtime::certificates::Chain;

/// How long a server is asked to keep a session of which it hears nothing.
pub(super) const SESSION_TIMEOUT: Duration = Duration::from_secs(30);
const NONCE_LENGTH: usize = 32;
const NO_CERTIFICATE: &str = "the server wants the password encrypted, but shows no certificate; give it one, or take \
                              `user` out of [machine.opcua] if it lets anonymous users in";

/// All that is needed to log in at one server.
pub(super) struct Credentials {
    pub application: Application,
    pub endpoint: Endpoint,
    /// With its password.
    pub user: Option<(String, String)>,
}

/// What a server has given for one session, and asks for when that is activated.
#[derive(Clone)]
pub(super) struct SessionKeys {
    pub token: NodeId,
    pub server_nonce: ByteString,
    pub server_certificate: Option<X509>,
}

fn refused(error: Error) -> Fault {
    Fault::Refused(error.status())
}

impl Credentials {
    /// The session exists in the server from then on, whether or not [`Self::verify`] accepts it.
    pub(super) async fn create(
        &self,
        channel: &Channel,
        timeout: Duration,
    ) -> Result<(CreateSessionResponse, ByteString), Fault> {
        let client_nonce = random::byte_string(NONCE_LENGTH);
        let own_certificate = self.application.keys.as_ref().map(|(certificate, _)| certificate.as_byte_string());
        let request = CreateSessionRequest {
            request_header: channel.header(&NodeId::null(), timeout),
            client_description: ApplicationDescription {
                application_uri: self.application.uri.as_str().into(),
                product_uri: "urn:packgate".into(),
                application_name: "packgate".into(),
                application_type: ApplicationType::Client,
                ..Default::default()
            },
            endpoint_url: self.endpoint.description.endpoint_url.clone(),
            session_name: "packgate".into(),
            client_nonce: client_nonce.clone(),
            client_certificate: own_certificate.unwrap_or_default(),
            requested_session_timeout: SESSION_TIMEOUT.as_secs_f64() * 1000.0,
            ..Default::default()
        };
        let ResponseMessage::CreateSession(reply) = channel.send(request).await? else {
            return Err(Fault::other_service());
        };
        Ok((*reply, client_nonce))
    }

    /// Checks that the session comes from the trusted server.
    pub(super) fn verify(
        &self,
        created: &CreateSessionResponse,
        client_nonce: &ByteString,
    ) -> Result<SessionKeys, Fault> {
        let shown = Chain::parse(created.server_certificate.as_ref()).map(|chain| chain.leaf);
        if let Some((own_certificate, _)) = &self.application.keys {
            let trusted = &self.endpoint.description.server_certificate;
            let shown = shown.as_ref().filter(|shown| shown.as_byte_string() == *trusted);
            let shown = shown.ok_or(Fault::Refused(StatusCode::BadCertificateInvalid))?;
            let policy = self.endpoint.policy;
            verify_signature_data(&created.server_signature, policy, shown, own_certificate, client_nonce.as_ref())
                .map_err(refused)?;
        }
        Ok(SessionKeys {
            token: created.authentication_token.clone(),
            server_nonce: created.server_nonce.clone(),
            server_certificate: shown.or_else(|| self.endpoint.certificate.clone()),
        })
    }

    /// Logs in, and keeps the nonce for the next activation.
    pub(super) async fn activate(
        &self,
        channel: &Channel,
        keys: &mut SessionKeys,
        timeout: Duration,
    ) -> Result<(), Fault> {
        let request = ActivateSessionRequest {
            request_header: channel.header(&keys.token, timeout),
            client_signature: self.signature(keys)?,
            user_identity_token: self.identity(keys)?,
            ..Default::default()
        };
        let ResponseMessage::ActivateSession(reply) = channel.send(request).await? else {
            return Err(Fault::other_service());
        };
        keys.server_nonce = reply.server_nonce;
        Ok(())
    }

    fn signature(&self, keys: &SessionKeys) -> Result<SignatureData, Fault> {
        let Some((_, own_key)) = &self.application.keys else { return Ok(SignatureData::null()) };
        if keys.server_nonce.is_null_or_empty() {
            return Err(Fault::Refused(StatusCode::BadNonceInvalid));
        }
        let leaf = &self.endpoint.description.server_certificate;
        create_signature_data(own_key, self.endpoint.policy, leaf, &keys.server_nonce).map_err(refused)
    }

    /// Whether the password should be encrypted, and the server has shown no certificate for that.
    pub(super) fn lacks_certificate(&self, keys: &SessionKeys) -> bool {
        self.user.is_some()
            && self.endpoint.password_policy() != SecurityPolicy::None
            && keys.server_certificate.is_none()
    }

    fn identity(&self, keys: &SessionKeys) -> Result<ExtensionObject, Fault> {
        let Endpoint { description, policy, login_policy, plain_login_policy, .. } = &self.endpoint;
        let login_policy = if self.lacks_certificate(keys) { plain_login_policy.as_ref() } else { Some(login_policy) };
        let login_policy = login_policy.ok_or_else(|| Fault::Garbage(NO_CERTIFICATE.to_owned()))?;
        let policy_id = login_policy.policy_id.clone();
        let Some((name, password)) = &self.user else {
            return Ok(ExtensionObject::from_message(AnonymousIdentityToken { policy_id }));
        };
        let secret = legacy_encrypt_secret(
            *policy,
            description.security_mode,
            login_policy,
            keys.server_nonce.as_ref(),
            &keys.server_certificate,
            password.as_bytes(),
        )
        .map_err(refused)?;
        Ok(ExtensionObject::from_message(UserNameIdentityToken {
            policy_id,
            user_name: name.as_str().into(),
            password: secret.secret,
            encryption_algorithm: secret.encryption_algorithm,
        }))
    }
}

/// Closes a session with its subscriptions. False if it may still be there.
pub(super) async fn close(channel: &Channel, token: &NodeId, timeout: Duration) -> bool {
    let request = CloseSessionRequest { request_header: channel.header(token, timeout), delete_subscriptions: true };
    match channel.send(request).await {
        Ok(_) => true,
        Err(fault) => [StatusCode::BadSessionIdInvalid, StatusCode::BadSessionClosed].contains(&fault.status()),
    }
}
