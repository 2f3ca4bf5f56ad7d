//! `export pdaconf`: the description of a machine as its `ws_server` presents it.

use std::collections::HashSet;
use std::sync::Arc;

use packgate_engine::{Engine, Memory, Spec};
use packgate_protocols::description::{Connection, DataPoint, Description, to_xml};
use packgate_protocols::{Access, Signal};

use super::Settings;
use crate::runtime::{Config, clock};
use crate::settings::AllowList;

/// Leaves out what the server would never answer, and shows as writable only what it would take.
pub(crate) fn export(config: &Config, spec: &Arc<Spec>) -> String {
    let server = Settings::of(spec);
    let read_only = config.is_read_only(spec);
    let takes_writes = server.is_some_and(|it| it.write_from != AllowList::default()) && !read_only;
    // Before first contact, just those tags are absent that are neither read nor derived.
    let engine = Engine::new(spec.clone(), Memory::default(), clock::read());
    let unread = engine.snapshot();
    let presented = |(tag, point): (usize, &Signal)| {
        let access = match (!unread.tags[tag].is_absent(), takes_writes && spec.control.writable.contains(&tag)) {
            (true, true) => Access::RW,
            (true, false) => Access::R,
            (false, true) => Access::W,
            (false, false) => return None,
        };
        Some(DataPoint { access, ..point.to_data_point()? })
    };
    let mut points: Vec<_> = spec.description.points.iter().enumerate().filter_map(presented).collect();
    points.sort_by_key(|point| point.number);
    let readable: HashSet<_> = points.iter().filter(|it| it.access.readable()).map(|it| it.number).collect();
    let mut lists = spec.description.lists.clone();
    lists.retain(|list| list.members.iter().all(|member| readable.contains(member)));
    let mut identity = spec.description.identity.clone();
    identity.name.get_or_insert_with(|| spec.name.clone());

    let connection = server.and_then(connection);
    if connection.is_none() {
        tracing::warn!(
            "the file names no connection: that needs a `ws_server` with a fixed port, and a host in its `listen` or `advertise`"
        );
    }
    if spec.discovers {
        tracing::warn!("the machine has no description, so the file may list data points that it lacks");
    }
    to_xml(&Description { identity, connection, points, lists })
}

fn connection(settings: &Settings) -> Option<Connection> {
    let address = settings.listen.0;
    let listened = (!address.ip().is_unspecified()).then(|| address.ip().to_string());
    let host = settings.advertise.clone().or(listened)?;
    (address.port() != 0).then_some(Connection { host, port: address.port() })
}
