//! Reads and commands a machine that serves OPC UA.
//!
//! `settings` is the configuration, `session` the secure connection. `discover` finds an OPC 30050 or OPC 40600 machine
//! with the help of `browse`, and `link` follows it, with `state` for its nested states and `values` for the rest.

mod browse;
mod discover;
mod link;
mod session;
mod settings;
mod state;
mod values;

use std::sync::Arc;

use async_trait::async_trait;
use packgate_engine::{Addressing, Failure, Place, Protocol, Spec, Target};
use packgate_mappings::{Reported, catalogue};
use packgate_protocols::packml::PackTag;

use self::discover::{Found, Item, Role};
use self::link::OpcUaLink;
use self::session::Connection;
use self::settings::{Login, NodeName, Settings};
use super::common::command_tags;
use crate::runtime::{Advice, Connecting, Link, LinkError, Preparation, Prepared, Source, SourceKind};
use crate::settings::{Problem, Section};

pub(crate) const KIND: SourceKind = SourceKind {
    protocol: Protocol { name: "opcua", sends_data_points: false },
    keys: || &["opcua"],
    address: url,
    takes_one_connection: false,
    prepare,
};

/// Each value comes with its type.
const ADVICE: Advice =
    Advice { refused_tags: "check its node id and the user's rights", wrong_type: None, wrong_protocol: None };

/// A secure handshake takes a PLC seconds, and browsing takes many requests, so connecting gets this many timeouts.
const CONNECT_TIMEOUTS: u32 = 10;

struct OpcUa {
    login: Login,
    /// Whether a standard machine is looked for.
    browses: bool,
    /// Its browse name, if there are several.
    object: Option<String>,
    listed: Vec<(Target, NodeName)>,
}

fn url(address: &str) -> Result<String, String> {
    let url = if address.contains("://") { address.to_owned() } else { format!("opc.tcp://{address}") };
    if url.starts_with("opc.tcp://") { Ok(url) } else { Err("an OPC UA address starts with opc.tcp://".to_owned()) }
}

fn prepare(mut keys: Section, mut machine: Preparation) -> Result<Prepared, Problem> {
    let settings: Settings = keys.take("opcua")?.unwrap_or_default();
    let under = |problem: Problem| problem.under(&["opcua"]);
    let mut login_warnings = Vec::new();
    let login = settings.login(machine.folder, &mut login_warnings).map_err(under)?;
    machine.warnings.extend(login_warnings.into_iter().map(under));
    let browses = settings.nodes.is_empty() || settings.object.is_some();
    if settings.methods && !browses {
        let message = "methods are found by browsing, so beside `nodes` they need `object`";
        return Err(Problem::at(&["opcua", "methods"], message));
    }

    let listed = settings.bind(&mut machine).map_err(under)?;
    let mut reads: Vec<_> = listed.iter().map(|(target, _)| *target).collect();
    let commands = command_tags(&reads, settings.methods);
    if browses {
        let paired = PackTag::ALL.into_iter().filter_map(catalogue::paired_with);
        let standard = catalogue::description().points.iter().map(|point| point.number);
        let standard = standard.filter(|_| !machine.is_described);
        // A tag of the user's that has taken a standard number keeps it.
        standard.chain(paired).chain([catalogue::STATE]).for_each(|number| drop(machine.points.standard(number)));
        reads = (0..machine.points.all().len()).map(Target::Point).collect();
        reads.extend(Reported::TAGS.map(Target::Pack));
    }
    Ok(Prepared {
        source: Arc::new(OpcUa { login, browses, object: settings.object.clone(), listed }),
        reads,
        commands,
        narrow: Vec::new(),
        discovers: browses,
    })
}

impl OpcUa {
    async fn find(&self, connection: &Connection, spec: &Spec) -> Result<Found, LinkError> {
        let namespaces = connection.namespaces().await?;
        let mut found = Found::default();
        if self.browses {
            found = discover::machine(connection, &namespaces, spec, self.object.as_deref()).await?;
        }
        for (target, name) in &self.listed {
            let node = name.resolve(&namespaces).map_err(|reason| LinkError::new(Failure::Connect, reason))?;
            found.replace(Item { node, role: Role::Value(*target) }, spec);
        }
        found.namespaces = namespaces;
        Ok(found)
    }
}

#[async_trait]
impl Source for OpcUa {
    async fn connect(&self, context: &Connecting) -> Result<Box<dyn Link>, LinkError> {
        let spec = &context.machine.spec;
        let connect_timeout = spec.timing.timeout * CONNECT_TIMEOUTS;
        let connection = Arc::new(Connection::open(&self.login, context, connect_timeout).await?);
        let follow = async {
            let found = self.find(&connection, spec).await?;
            OpcUaLink::start(connection.clone(), found, spec.clone()).await
        };
        match connection.within(connect_timeout, follow).await {
            Ok(link) => Ok(Box::new(link)),
            Err(error) => {
                // A PLC has few sessions, and would keep this one until it times out.
                connection.close(spec.timing.timeout).await;
                Err(error)
            }
        }
    }

    fn advice(&self) -> &'static Advice {
        &ADVICE
    }
}

impl Addressing for OpcUa {
    fn place(&self, spec: &Spec, target: Target) -> Option<Place> {
        let area = match self.listed.iter().find(|(listed, _)| *listed == target) {
            Some((_, node)) => format!("node {node}"),
            None if self.browses => {
                format!("{} of the machine {:?}", spec.name_of(target), self.object.as_deref().unwrap_or_default())
            }
            None => return None,
        };
        Some(Place::whole(area))
    }
}
