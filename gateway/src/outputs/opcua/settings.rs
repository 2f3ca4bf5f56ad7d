//! The `[opcua]` section.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use crate::runtime::Config;
use crate::settings::{Interval, Listen, Problem, default_max_connections};

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Settings {
    #[serde(default = "default_listen")]
    pub listen: Listen,
    /// The address at which clients reach the server, if it is not the one it listens on.
    pub advertise: Option<Advertised>,
    /// Further names and addresses for the certificate.
    #[serde(default)]
    pub hostnames: Vec<Host>,
    /// Also offer an unencrypted, anonymous endpoint.
    #[serde(default)]
    pub allow_insecure: bool,
    /// Let trusted clients read without a user on the encrypted endpoints.
    #[serde(default)]
    pub allow_anonymous: bool,
    #[serde(default)]
    nodesets: Vec<PathBuf>,
    #[serde(default = "default_max_connections")]
    pub max_connections: usize,
    /// For connections and for sessions.
    idle_timeout: Option<Interval>,
    /// The longest lifetime of a secure channel's token.
    token_lifetime: Option<Interval>,
}

fn default_listen() -> Listen {
    Listen::loopback(4840)
}

/// A host name or an IP address.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Host(pub String);

impl TryFrom<String> for Host {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let is_name =
            (1..=253).contains(&text.len()) && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        match text.parse::<IpAddr>().map_or(is_name, |address| !address.is_unspecified()) {
            true => Ok(Self(text)),
            false => Err(format!("{text:?} is not a host name or an IP address that a client can connect to")),
        }
    }
}

impl Host {
    /// As it stands in a URL.
    pub(super) fn in_url(&self) -> String {
        if self.0.contains(':') { format!("[{}]", self.0) } else { self.0.clone() }
    }
}

/// `host`, `host:port` or `opc.tcp://host:port`.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Advertised {
    pub host: Host,
    pub port: Option<u16>,
}

impl TryFrom<String> for Advertised {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let address = text.strip_prefix("opc.tcp://").unwrap_or(&text).trim_end_matches('/');
        let ends_in_port = |_: &_| !address.ends_with(']') && address.parse::<IpAddr>().is_err();
        let (host, port) = address.rsplit_once(':').filter(ends_in_port).map_or((address, None), |(h, p)| (h, Some(p)));
        let port = port
            .map(|port| port.parse().ok().filter(|port| *port != 0).ok_or_else(|| format!("{port:?} is not a port")));
        Ok(Self { host: host.trim_matches(['[', ']']).to_owned().try_into()?, port: port.transpose()? })
    }
}

impl Settings {
    pub(super) fn idle_timeout(&self) -> Duration {
        Interval::or(self.idle_timeout, Duration::from_mins(5))
    }

    pub(super) fn token_lifetime(&self) -> Duration {
        Interval::or(self.token_lifetime, Duration::from_hours(24))
    }

    pub(super) fn nodeset_paths(&self, config: &Config) -> Vec<PathBuf> {
        self.nodesets.iter().map(|path| config.resolve(path)).collect()
    }

    pub(super) fn check(&self, config: &Config, warnings: &mut Vec<Problem>) -> Result<(), Problem> {
        let problem = |key, message: &str| Problem::at(&["opcua", key], message);
        if self.max_connections == 0 {
            return Err(problem("max_connections", "`max_connections` must be at least 1"));
        }
        if !self.nodesets.is_empty() {
            let loaded = super::nodes::load("urn:packgate:check", &self.nodeset_paths(config));
            loaded.map_err(|error| problem("nodesets", &format!("{error:#}")))?;
        }
        if config.users.is_empty() && !self.allow_insecure && !self.allow_anonymous {
            warnings
                .push(Problem::at(&["opcua"], "no OPC UA client can log in: add a [[user]], or set `allow_anonymous`"));
        }
        if self.allow_insecure && !self.listen.0.ip().is_loopback() {
            warnings
                .push(problem("allow_insecure", "anybody who reaches this port can read every machine, unencrypted"));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advertised_address_is_a_host_with_or_without_scheme_and_port() {
        let parse = |text: &str| Advertised::try_from(text.to_owned()).ok().map(|it| (it.host.in_url(), it.port));
        assert_eq!(parse("gateway.example"), Some(("gateway.example".into(), None)));
        assert_eq!(parse("opc.tcp://192.0.2.1:14840/"), Some(("192.0.2.1".into(), Some(14840))));
        assert_eq!(parse("[2001:db8::1]:4840"), Some(("[2001:db8::1]".into(), Some(4840))));
        assert_eq!(parse("2001:db8::1"), Some(("[2001:db8::1]".into(), None)));
        for bad in ["", "0.0.0.0:4840", "host:0", "host:port", "http://host", "two words"] {
            assert_eq!(parse(bad), None, "{bad}");
        }
    }
}
