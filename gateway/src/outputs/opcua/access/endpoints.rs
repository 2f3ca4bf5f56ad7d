//! What the server tells about itself before there is a session.

use std::net::{IpAddr, SocketAddr};

use opcua::crypto::{PrivateKey, SecurityPolicy, X509Data};
use opcua::types::profiles::TRANSPORT_PROFILE_URI_BINARY;
use opcua::types::{
    ApplicationDescription, ApplicationType, EndpointDescription, FindServersRequest, FindServersResponse,
    GetEndpointsRequest, GetEndpointsResponse, MessageSecurityMode, ResponseHeader, UAString, UserTokenPolicy,
    UserTokenType,
};

use super::logins::{ANONYMOUS_POLICY, password_policy};
use crate::outputs::opcua::server::Server;
use crate::outputs::opcua::settings::{Advertised, Host, Settings};
use crate::outputs::opcua::transport::Peer;
use crate::runtime::certificates::{self, Certificates, Chain};

pub(crate) const PRODUCT_URI: &str = "urn:packgate:gateway";
/// The security policies that are always offered, each with its SecurityLevel.
pub(super) const POLICIES: [(SecurityPolicy, u8); 3] = [
    (SecurityPolicy::Basic256Sha256, 14),
    (SecurityPolicy::Aes128Sha256RsaOaep, 12),
    (SecurityPolicy::Aes256Sha256RsaPss, 15),
];

/// The server's certificate, key and names.
pub(crate) struct Identity {
    pub application_uri: String,
    pub chain: Chain,
    pub key: PrivateKey,
    /// What the endpoints name, unless the client has used another known name.
    host: Host,
    port: u16,
    other_names: Vec<String>,
}

impl Identity {
    /// Makes the certificate if need be. Blocks.
    pub(crate) fn new(settings: &Settings, bound: SocketAddr, store: &Certificates) -> anyhow::Result<Self> {
        let own_name = || bound.ip().is_unspecified().then(|| X509Data::computer_hostnames().into_iter().next())?;
        let (host, port) = match &settings.advertise {
            Some(advertise) => (advertise.host.clone(), advertise.port.unwrap_or(bound.port())),
            None => (Host(own_name().unwrap_or_else(|| bound.ip().to_string())), bound.port()),
        };
        let mut other_names: Vec<_> = settings.hostnames.iter().map(|host| host.0.clone()).collect();
        let application_uri = store.prepare(&[std::slice::from_ref(&host.0), &other_names].concat())?;
        let chain = Chain::read(&store.own_certificate())?;
        if settings.advertise.is_none() {
            other_names.extend(certificates::alternative_names(&chain.leaf));
        }
        Ok(Self { application_uri, chain, key: store.read_key()?, host, port, other_names })
    }

    pub(crate) fn default_url(&self) -> String {
        format!("opc.tcp://{}:{}", self.host.in_url(), self.port)
    }
}

fn is_same_host(first: &str, second: &str) -> bool {
    let address = |name: &str| name.parse::<IpAddr>().ok();
    first.eq_ignore_ascii_case(second) || address(first).is_some_and(|first| Some(first) == address(second))
}

impl Server {
    /// Whether sessions are offered with this policy.
    pub(crate) fn offers(&self, policy: SecurityPolicy) -> bool {
        POLICIES.iter().any(|(known, _)| *known == policy)
            || policy == SecurityPolicy::None && self.settings.allow_insecure
    }

    pub(super) fn takes_anonymous(&self, policy: SecurityPolicy) -> bool {
        if policy == SecurityPolicy::None { self.settings.allow_insecure } else { self.settings.allow_anonymous }
    }

    /// The URL that a client has used, if its host is known to be this server (OPC 10000-4, 5.4.4).
    fn url_for(&self, used: &UAString, peer: &Peer) -> String {
        let own = &self.identity;
        let authority = used.as_ref().split('/').nth(2).unwrap_or_default();
        let Ok(Advertised { host, port }) = authority.to_owned().try_into() else { return own.default_url() };
        let is_advertised = self.settings.advertise.is_some();
        let is_known = own.other_names.iter().any(|name| is_same_host(name, &host.0))
            || !is_advertised && is_same_host(&peer.local_address.to_string(), &host.0);
        if !is_known || is_advertised && is_same_host(&own.host.0, &host.0) {
            return own.default_url();
        }
        format!("opc.tcp://{}:{}", host.in_url(), port.unwrap_or(own.port))
    }

    fn description(&self, url: &str) -> ApplicationDescription {
        ApplicationDescription {
            application_uri: self.identity.application_uri.as_str().into(),
            product_uri: PRODUCT_URI.into(),
            application_name: "packgate".into(),
            application_type: ApplicationType::Server,
            discovery_urls: Some(vec![url.into()]),
            ..ApplicationDescription::default()
        }
    }

    pub(super) fn endpoints(&self, used_url: &UAString, peer: &Peer) -> Vec<EndpointDescription> {
        let url = self.url_for(used_url, peer);
        let login = |id: &str, token_type| UserTokenPolicy { policy_id: id.into(), token_type, ..Default::default() };
        let endpoint = |(policy, security_level): (SecurityPolicy, u8)| {
            let named = password_policy(policy).map(|id| login(id, UserTokenType::UserName));
            let anonymous = self.takes_anonymous(policy).then(|| login(ANONYMOUS_POLICY, UserTokenType::Anonymous));
            let is_secure = policy != SecurityPolicy::None;
            EndpointDescription {
                endpoint_url: url.as_str().into(),
                server: self.description(&url),
                server_certificate: self.identity.chain.to_der().into(),
                security_mode: if is_secure { MessageSecurityMode::SignAndEncrypt } else { MessageSecurityMode::None },
                security_policy_uri: policy.to_uri().into(),
                user_identity_tokens: Some(named.into_iter().chain(anonymous).collect()),
                transport_profile_uri: TRANSPORT_PROFILE_URI_BINARY.into(),
                security_level,
            }
        };
        let all = POLICIES.into_iter().chain([(SecurityPolicy::None, 0)]);
        all.filter(|(policy, _)| self.offers(*policy)).map(endpoint).collect()
    }
}

/// An empty list of wishes allows everything.
fn is_wanted(wishes: &Option<Vec<UAString>>, uri: &str) -> bool {
    wishes.as_ref().is_none_or(|wishes| wishes.is_empty() || wishes.iter().any(|wish| wish.as_ref() == uri))
}

pub(crate) fn get_endpoints(server: &Server, peer: &Peer, request: &GetEndpointsRequest) -> GetEndpointsResponse {
    let mut endpoints = server.endpoints(&request.endpoint_url, peer);
    endpoints.retain(|_| is_wanted(&request.profile_uris, TRANSPORT_PROFILE_URI_BINARY));
    GetEndpointsResponse {
        response_header: ResponseHeader::new_good(&request.request_header),
        endpoints: Some(endpoints),
    }
}

pub(crate) fn find_servers(server: &Server, peer: &Peer, request: &FindServersRequest) -> FindServersResponse {
    let own = server.description(&server.url_for(&request.endpoint_url, peer));
    let servers = Vec::from_iter(is_wanted(&request.server_uris, &server.identity.application_uri).then_some(own));
    FindServersResponse { response_header: ResponseHeader::new_good(&request.request_header), servers: Some(servers) }
}
