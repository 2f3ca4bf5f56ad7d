//! The machine's identity and connection, picked up from whatever is not a data point.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::outcome::{Notes, Place, quote};
use super::record::{Record, integer};
use super::vocabulary::{Role, Word};
use super::{Connection, Identity};

const USUAL_PORT: u16 = 50000;

struct Endpoint {
    place: Place,
    host: String,
    port: Option<String>,
}

#[derive(Default)]
pub(super) struct Nameplate {
    identity: Identity,
    endpoints: Vec<Endpoint>,
}

impl Nameplate {
    /// Takes what `record` tells about the machine. Returns whether there was anything.
    pub(super) fn read(&mut self, element: &Word, record: &Record) -> bool {
        let plain_name = record.text(Role::Name).filter(|_| element.is(Role::Machine));
        let mut found = false;
        for (slot, text) in [
            (&mut self.identity.name, record.text(Role::MachineName).or(plain_name)),
            (&mut self.identity.manufacturer, record.text(Role::Manufacturer)),
            (&mut self.identity.serial, record.text(Role::Serial)),
            (&mut self.identity.profile, record.text(Role::Profile)),
            (&mut self.identity.ws_version, record.text(Role::WsVersion)),
        ] {
            found |= text.is_some();
            *slot = slot.take().or(text.map(str::to_owned));
        }
        let port = record.text(Role::Port);
        let address = record.text(Role::Address).filter(|_| element.is(Role::Connection) || port.is_some());
        let Some(host) = record.text(Role::Host).or(address) else { return found };
        let (host, port) = match host.rsplit_once(':') {
            Some((host, own)) if !host.contains(':') || host.ends_with(']') => (host, Some(own)),
            _ => (host, port),
        };
        let host = without_leading_zeros(host.trim_matches(['[', ']']));
        let port = port.map(str::to_owned);
        // Two that differ are enough to know that the file is ambiguous.
        let alike = || self.endpoints.iter().filter(|known| known.port.is_some() == port.is_some());
        if alike().count() < 2 && !alike().any(|known| known.host == host && known.port == port) {
            self.endpoints.push(Endpoint { place: record.place.clone(), host, port });
        }
        true
    }

    /// A connection that is in doubt is left out: polling the wrong machine gives believable values.
    pub(super) fn finish(mut self, warnings: &mut Notes) -> (Identity, Option<Connection>) {
        const FIX: &str = "set `address` in the configuration";
        if self.endpoints.iter().any(|endpoint| endpoint.port.is_some()) {
            self.endpoints.retain(|endpoint| endpoint.port.is_some());
        }
        let connection = match self.endpoints.as_slice() {
            [] => None,
            [Endpoint { place, host, port }] => {
                let number = port.as_deref().map_or(Some(USUAL_PORT), |port| integer(port)?.try_into().ok());
                let number = number.filter(|number| *number != 0 && is_host(host));
                if number.is_none() {
                    let written = quote(&format!("{host}:{}", port.as_deref().unwrap_or_default()));
                    warnings.push(place.note(format!("the connection {written} is not usable; {FIX}")));
                } else if port.is_none() {
                    warnings.push(place.note(format!("the connection has no port, so {USUAL_PORT} is assumed")));
                }
                number.map(|port| Connection { host: host.clone(), port })
            }
            [first, second, ..] => {
                let text = format!("a second connection beside that at {}, so neither is used; {FIX}", first.place);
                warnings.push(second.place.note(text));
                None
            }
        };
        (self.identity, connection)
    }
}

/// The system's resolver would read 192.168.010.020 as octal, and reach another host.
fn without_leading_zeros(host: &str) -> String {
    let octets = host.split('.').map(|part| part.parse().ok()).collect::<Option<Vec<u8>>>();
    let octets = octets.and_then(|octets| <[u8; 4]>::try_from(octets).ok());
    octets.map_or_else(|| host.to_owned(), |octets| Ipv4Addr::from(octets).to_string())
}

fn is_host(host: &str) -> bool {
    let is_name = host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        && host.chars().any(|c| c.is_ascii_alphabetic());
    is_name || host.parse::<Ipv6Addr>().is_ok() || host.parse::<Ipv4Addr>().is_ok_and(|ip| !ip.is_unspecified())
}
