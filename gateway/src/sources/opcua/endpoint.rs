//! Chooses among a server's endpoints and login policies, and decides whether the server is trusted.

use opcua::crypto::{SecurityPolicy, X509};
use opcua::types::{ByteString, EndpointDescription, MessageSecurityMode, UserTokenPolicy, UserTokenType};
use packgate_engine::Finding;

use super::findings;
use super::settings::Login;
use crate::runtime::certificates::Chain;

/// For the channel, the best first. The two older policies are deprecated, and never used for it.
const CHANNEL_POLICIES: [SecurityPolicy; 4] = [
    SecurityPolicy::Aes256Sha256RsaPss,
    SecurityPolicy::Aes128Sha256RsaOaep,
    SecurityPolicy::Basic256Sha256,
    SecurityPolicy::None,
];
/// For the password, the best first. An old cipher is still better than none.
const PASSWORD_POLICIES: [SecurityPolicy; 6] = [
    SecurityPolicy::Aes256Sha256RsaPss,
    SecurityPolicy::Aes128Sha256RsaOaep,
    SecurityPolicy::Basic256Sha256,
    SecurityPolicy::Basic256,
    SecurityPolicy::Basic128Rsa15,
    SecurityPolicy::None,
];

/// The way into a server.
pub(super) struct Endpoint {
    /// With the leaf as its only certificate, or with none if it has no security.
    pub description: EndpointDescription,
    pub policy: SecurityPolicy,
    pub login_policy: UserTokenPolicy,
    /// For a server without security that turns out to have no certificate to encrypt the password with.
    pub plain_login_policy: Option<UserTokenPolicy>,
    /// With security, this is the configured one.
    pub certificate: Option<X509>,
    pub findings: Vec<Finding>,
}

impl Endpoint {
    pub(super) fn is_secure(&self) -> bool {
        self.policy != SecurityPolicy::None
    }

    /// What a password is encrypted with.
    pub(super) fn password_policy(&self) -> SecurityPolicy {
        password_policy(&self.description, &self.login_policy)
    }
}

fn channel_policy(endpoint: &EndpointDescription) -> SecurityPolicy {
    SecurityPolicy::from_uri(endpoint.security_policy_uri.as_ref())
}

fn password_policy(endpoint: &EndpointDescription, login_policy: &UserTokenPolicy) -> SecurityPolicy {
    match login_policy.security_policy_uri.as_ref() {
        "" => channel_policy(endpoint),
        uri => SecurityPolicy::from_uri(uri),
    }
}

/// A server also lists its endpoints for HTTPS and WebSockets, whose login policies do not hold for TCP.
fn is_for_tcp(endpoint: &EndpointDescription) -> bool {
    match endpoint.transport_profile_uri.as_ref() {
        "" => endpoint.endpoint_url.as_ref().starts_with("opc.tcp:"),
        profile => profile.contains("uatcp"),
    }
}

/// Lower is better; `None` if the endpoint does not have the configured security.
fn channel_rank(endpoint: &EndpointDescription, mode: MessageSecurityMode) -> Option<usize> {
    let policy = channel_policy(endpoint);
    let fits =
        endpoint.security_mode == mode && (mode == MessageSecurityMode::None) == (policy == SecurityPolicy::None);
    CHANNEL_POLICIES.iter().position(|known| fits && *known == policy)
}

/// Lower is better; `None` if the gateway cannot or must not use the policy.
fn login_rank(endpoint: &EndpointDescription, login_policy: &UserTokenPolicy) -> Option<usize> {
    let policy = password_policy(endpoint, login_policy);
    if login_policy.token_type == UserTokenType::Anonymous {
        // There is no secret to encrypt, so even an unknown policy will do.
        return Some(usize::from(policy == SecurityPolicy::Unknown));
    }
    // A channel that is only signed would show the password to the network.
    if policy == SecurityPolicy::None && endpoint.security_mode == MessageSecurityMode::Sign {
        return None;
    }
    PASSWORD_POLICIES.iter().position(|known| *known == policy)
}

/// The policies of an endpoint for one kind of login, in the server's order.
fn login_policies(endpoint: &EndpointDescription, kind: UserTokenType) -> impl Iterator<Item = &UserTokenPolicy> {
    endpoint.user_identity_tokens.iter().flatten().filter(move |policy| policy.token_type == kind)
}

fn policy_name(login_policy: &UserTokenPolicy) -> &str {
    login_policy.security_policy_uri.as_ref().rsplit('#').next().unwrap_or_default()
}

/// The best endpoint with the configured security that has a usable login policy, or what to do about it.
pub(super) fn choose(endpoints: &[EndpointDescription], login: &Login) -> Result<Endpoint, String> {
    // The list has come over TCP, so a server that marks no endpoint as such has only marked them wrongly.
    let marks_tcp = endpoints.iter().any(is_for_tcp);
    let endpoints = || endpoints.iter().filter(|endpoint| !marks_tcp || is_for_tcp(endpoint));
    let fitting: Vec<_> = endpoints().filter(|endpoint| channel_rank(endpoint, login.mode).is_some()).collect();
    if fitting.is_empty() {
        let describe = |it: &EndpointDescription| format!("{:?} with {}", it.security_mode, channel_policy(it));
        let offered = endpoints().map(describe).collect::<Vec<_>>().join(", ");
        return Err(format!("no endpoint fits `security` in [machine.opcua]; the server offers {offered}"));
    }
    let (kind, refusal) = match login.user {
        Some(_) => (UserTokenType::UserName, "the server takes no user name and password"),
        None => (UserTokenType::Anonymous, "the server needs a `user` and `password` in [machine.opcua]"),
    };
    let offers: Vec<_> =
        fitting.into_iter().flat_map(|it| login_policies(it, kind).map(move |policy| (it, policy))).collect();
    if offers.is_empty() {
        return Err(refusal.to_owned());
    }
    let usable = offers.iter().filter(|(endpoint, policy)| login_rank(endpoint, policy).is_some());
    let best =
        usable.min_by_key(|(endpoint, policy)| (channel_rank(endpoint, login.mode), login_rank(endpoint, policy)));
    let Some(&(endpoint, login_policy)) = best else {
        let offered = offers.iter().map(|(_, policy)| policy_name(policy)).collect::<Vec<_>>().join(", ");
        return Err(format!(
            "the server has no login policy with which the gateway can protect the password, only {offered}; \
             try another `security` in [machine.opcua], or allow Basic256Sha256 for passwords in the server"
        ));
    };

    let certificate = Chain::parse(endpoint.server_certificate.as_ref()).map(|chain| chain.leaf);
    let policy = channel_policy(endpoint);
    let mut description = endpoint.clone();
    description.server_certificate = ByteString::null();
    let mut found = Vec::new();
    if policy != SecurityPolicy::None {
        let certificate = certificate.as_ref().ok_or("the server's certificate is unreadable")?;
        check_trust(certificate, policy, login)?;
        description.server_certificate = certificate.as_byte_string();
    }
    if Chain::parse(endpoint.server_certificate.as_ref()).is_some_and(|chain| !chain.issuers().is_empty()) {
        found.push(findings::certificate_chain());
    }
    if let Some(first) = login_policies(endpoint, kind).next().filter(|first| login_rank(endpoint, first).is_none()) {
        let is_encrypted = login.mode == MessageSecurityMode::SignAndEncrypt;
        found.push(findings::login_policy(policy_name(first), password_policy(endpoint, login_policy), is_encrypted));
    }
    let is_plain = |it: &&UserTokenPolicy| password_policy(endpoint, it) == SecurityPolicy::None;
    let plain_login_policy = login_policies(endpoint, kind).find(is_plain).filter(|_| policy == SecurityPolicy::None);
    Ok(Endpoint {
        description,
        policy,
        login_policy: login_policy.clone(),
        plain_login_policy: plain_login_policy.cloned(),
        certificate,
        findings: found,
    })
}

fn check_trust(certificate: &X509, policy: SecurityPolicy, login: &Login) -> Result<(), String> {
    let shown = certificate.thumbprint().as_hex_string();
    if login.thumbprint.as_ref() != Some(&shown) {
        let why = if login.thumbprint.is_some() { "is not the configured one" } else { "is not trusted yet" };
        return Err(format!(
            "the server's certificate {why}; if the machine shows this thumbprint too, \
             set server_certificate = '{shown}' in [machine.opcua]"
        ));
    }
    if !certificate.key_length().is_ok_and(|bits| policy.is_valid_keylength(bits)) {
        return Err(format!("the key of the server's certificate does not have a length that {policy} allows"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const ECC: &str = "http://opcfoundation.org/UA/SecurityPolicy#ECC_nistP256";

    fn login_policy(token_type: UserTokenType, uri: &str) -> UserTokenPolicy {
        UserTokenPolicy { token_type, security_policy_uri: uri.into(), ..Default::default() }
    }

    fn endpoint(security_mode: MessageSecurityMode, policy: SecurityPolicy) -> EndpointDescription {
        EndpointDescription { security_mode, security_policy_uri: policy.to_uri().into(), ..Default::default() }
    }

    fn chosen(kind: UserTokenType, uris: &[&str]) -> Result<SecurityPolicy, String> {
        let mut open = endpoint(MessageSecurityMode::None, SecurityPolicy::None);
        open.user_identity_tokens = Some(uris.iter().map(|uri| login_policy(kind, uri)).collect());
        let user = (kind == UserTokenType::UserName).then(Default::default);
        let login = Login { mode: MessageSecurityMode::None, thumbprint: None, user };
        choose(&[open], &login).map(|endpoint| endpoint.password_policy())
    }

    #[test]
    fn the_login_policy_that_protects_the_password_best_is_chosen() {
        let old = SecurityPolicy::Basic128Rsa15;
        let good = SecurityPolicy::Basic256Sha256;
        assert_eq!(chosen(UserTokenType::UserName, &[ECC, "", old.to_uri(), good.to_uri()]), Ok(good));
        assert_eq!(chosen(UserTokenType::UserName, &["", old.to_uri()]), Ok(old));
        assert_eq!(chosen(UserTokenType::UserName, &[ECC, ""]), Ok(SecurityPolicy::None));
        assert!(chosen(UserTokenType::UserName, &[ECC]).unwrap_err().contains("only ECC_nistP256"));
        assert_eq!(chosen(UserTokenType::Anonymous, &[ECC, ""]), Ok(SecurityPolicy::None));
        assert!(chosen(UserTokenType::Anonymous, &[ECC]).is_ok());
    }

    #[test]
    fn a_channel_that_is_only_signed_never_carries_a_plain_password() {
        let plain = login_policy(UserTokenType::UserName, SecurityPolicy::None.to_uri());
        let rank = |mode| login_rank(&endpoint(mode, SecurityPolicy::Basic256Sha256), &plain);
        assert_eq!(rank(MessageSecurityMode::Sign), None);
        assert!(rank(MessageSecurityMode::SignAndEncrypt).is_some());
    }
}
