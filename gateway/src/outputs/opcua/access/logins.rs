//! Who a session is: a user of the configuration, or an anonymous reader where that is switched on.

use opcua::crypto::{KeySize, PrivateKey, SecurityPolicy};
use opcua::types::UserNameIdentityToken;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::endpoints::POLICIES;
use crate::runtime::Config;
use crate::runtime::auth::{Role, User};

/// Clients may have stored the ids of the login policies.
pub(super) const ANONYMOUS_POLICY: &str = "anonymous";
/// Each block of a password costs a decryption.
const MOST_BLOCKS: usize = 8;

/// The id of the login policy for passwords. They are taken on encrypted channels only.
pub(super) fn password_policy(channel: SecurityPolicy) -> Option<&'static str> {
    match channel {
        SecurityPolicy::None => None,
        SecurityPolicy::Aes256Sha256RsaPss => Some("userpass_rsa_oaep_sha256"),
        _ => Some("userpass_rsa_oaep"),
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Login {
    Anonymous,
    /// With the digest of the password hash that the user had then.
    User(String, [u8; 32]),
}

impl Login {
    pub(super) fn of(user: &User) -> Self {
        Self::User(user.name.clone(), Sha256::digest(&user.password_hash).into())
    }

    pub(crate) fn user(&self) -> Option<&str> {
        match self {
            Self::Anonymous => None,
            Self::User(name, _) => Some(name),
        }
    }

    /// Not once its user has been demoted, removed or given another password.
    pub(crate) fn is_operator(&self, config: &Config) -> bool {
        let user = self.user().and_then(|name| config.user(name));
        user.is_some_and(|user| user.role == Role::Operator && Self::of(user) == *self)
    }
}

/// The password of a token that is encrypted for this server and this nonce (OPC 10000-4, 7.41.2.2).
///
/// The library's own function also takes a password in the clear or with PKCS#1 v1.5 padding, and panics at a short one.
pub(super) fn decrypt_password(token: &UserNameIdentityToken, nonce: &[u8], key: &PrivateKey) -> Option<String> {
    let algorithm = Some(token.encryption_algorithm.as_ref());
    let (policy, _) = POLICIES.into_iter().find(|(policy, _)| policy.asymmetric_encryption_algorithm() == algorithm)?;
    let encrypted = token.password.as_ref();
    if !encrypted.len().is_multiple_of(key.size()) || encrypted.len() > MOST_BLOCKS * key.size() {
        return None;
    }
    let mut plain = vec![0; encrypted.len()];
    let length = policy.asymmetric_decrypt(key, encrypted, &mut plain).ok()?;
    let (stated, rest) = plain[..length].split_first_chunk()?;
    let (secret, padding) = rest.split_at_checked(u32::from_le_bytes(*stated) as usize)?;
    let (password, echoed) = secret.split_at(secret.len().checked_sub(nonce.len())?);
    let is_fresh = bool::from(echoed.ct_eq(nonce)) && padding.iter().all(|byte| *byte == 0);
    String::from_utf8(password.to_vec()).ok().filter(|_| is_fresh)
}
