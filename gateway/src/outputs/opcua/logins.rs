//! Who may open a session: the users of the configuration, and anonymous readers where that is switched on.

use std::sync::Arc;

use async_trait::async_trait;
use opcua::server::authenticator::{AuthManager, Password, UserToken, user_pass_security_policy_id};
use opcua::server::{ANONYMOUS_USER_TOKEN_ID, ServerEndpoint};
use opcua::types::{Error, MessageSecurityMode, StatusCode, UserTokenPolicy, UserTokenType};

use crate::plant::Plant;

/// Keeps a user's token apart from the library's token for anonymous sessions, whatever the user is called.
const PREFIX: &str = "user:";

pub struct Logins(pub Arc<Plant>);

/// The user of a session, unless it is anonymous.
pub fn user(token: &UserToken) -> Option<&str> {
    token.0.strip_prefix(PREFIX)
}

#[async_trait]
impl AuthManager for Logins {
    async fn authenticate_anonymous_token(&self, endpoint: &ServerEndpoint) -> Result<(), Error> {
        if self.supports_anonymous(endpoint) {
            return Ok(());
        }
        Err(Error::new(StatusCode::BadIdentityTokenRejected, "anonymous access is off"))
    }

    async fn authenticate_username_identity_token(
        &self,
        _: &ServerEndpoint,
        name: &str,
        password: &Password,
    ) -> Result<UserToken, Error> {
        let token = self.0.login(name, password.get(), None).await.map(|_| UserToken(format!("{PREFIX}{name}")));
        token.ok_or_else(|| Error::new(StatusCode::BadUserAccessDenied, "wrong user or password"))
    }

    /// Passwords are taken on encrypted endpoints only.
    fn user_token_policies(&self, endpoint: &ServerEndpoint) -> Vec<UserTokenPolicy> {
        let policy = |policy_id, token_type| UserTokenPolicy { policy_id, token_type, ..UserTokenPolicy::default() };
        let encrypted = endpoint.message_security_mode() == MessageSecurityMode::SignAndEncrypt;
        let named = encrypted.then(|| policy(user_pass_security_policy_id(endpoint), UserTokenType::UserName));
        let anonymous = endpoint.user_token_ids.contains(ANONYMOUS_USER_TOKEN_ID);
        // The library accepts an anonymous token under this policy id only.
        named.into_iter().chain(anonymous.then(|| policy("anonymous".into(), UserTokenType::Anonymous))).collect()
    }
}
