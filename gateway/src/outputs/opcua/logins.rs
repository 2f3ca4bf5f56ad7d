//! Who may open a session: the users of the configuration, and anonymous readers where that is switched on.

use std::sync::Arc;

use async_trait::async_trait;
use opcua::server::authenticator::{AuthManager, Password, UserToken, user_pass_security_policy_id};
use opcua::server::{ANONYMOUS_USER_TOKEN_ID, ServerEndpoint};
use opcua::types::{Error, MessageSecurityMode, StatusCode, UserTokenPolicy, UserTokenType};
use sha2::{Digest, Sha256};

use crate::runtime::auth::{Role, User};
use crate::runtime::{Config, Origin, Plant};

/// Keeps a user's token apart from the library's token for anonymous sessions, whatever the user is called.
const PREFIX: &str = "user:";

pub(super) struct Logins(pub Arc<Plant>);

/// The user of a session, unless it is anonymous.
pub(super) fn user(token: &UserToken) -> Option<&str> {
    Some(token.0.strip_prefix(PREFIX)?.split_once(':')?.1)
}

/// The role that a session has now: none once its user has been removed or given another password.
pub(super) fn role(config: &Config, session: &UserToken) -> Option<Role> {
    config.user(user(session)?).filter(|user| token(user).0 == session.0).map(|user| user.role)
}

fn token(user: &User) -> UserToken {
    UserToken(format!("{PREFIX}{:.16x}:{}", Sha256::digest(&user.password_hash), user.name))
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
        let token = self.0.login(name, password.get(), Origin::Unknown).await.as_ref().map(token);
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
