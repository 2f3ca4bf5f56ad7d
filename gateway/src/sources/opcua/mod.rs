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

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use packgate_mappings::{Reported, catalogue};
use packgate_protocols::packml::PackTag;

use self::discover::{Found, Item, Role};
use self::link::OpcUaLink;
use self::session::Connection;
pub use self::settings::Settings;
use self::settings::{Login, NodeName};
use super::{Commands, Context, Link, LinkError, Prepared, Source, Target};
use crate::config::{MachineSection, Points, Problem};
use crate::machine::{Failure, Spec};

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

pub fn prepare(
    section: &MachineSection,
    points: &mut Points,
    folder: &Path,
    warnings: &mut Vec<Problem>,
) -> Result<Prepared, Problem> {
    let default = Settings::default();
    let settings = section.opcua.as_ref().unwrap_or(&default);
    let under = |problem: Problem| problem.under(&["opcua"]);
    let mut doubts = Vec::new();
    let login = settings.login(folder, &mut doubts).map_err(under)?;
    warnings.extend(doubts.into_iter().map(under));
    let browses = settings.nodes.is_empty() || settings.object.is_some();
    if settings.methods && !browses {
        let message = "methods are found by browsing, so beside `nodes` they need `object`";
        return Err(Problem::at(&["opcua", "methods"], message));
    }

    let listed = settings.bind(points).map_err(under)?;
    let mut reads: Vec<_> = listed.iter().map(|(target, _)| *target).collect();
    if browses {
        let paired = PackTag::ALL.into_iter().filter_map(catalogue::paired_with);
        let standard = catalogue::description().points.iter().map(|point| point.number);
        let standard = standard.filter(|_| section.description.is_none());
        // A tag of the user's that has taken a standard number keeps it.
        standard.chain(paired).chain([catalogue::STATE]).for_each(|number| drop(points.standard(number)));
        reads = (0..points.all().len()).map(Target::Point).collect();
        reads.extend(Reported::TAGS.map(Target::Pack));
    }
    let command = |(target, _): &(Target, _)| if let Target::Pack(tag) = target { Some(*tag) } else { None };
    let tags = listed.iter().filter_map(command).filter(|tag| tag.is_command()).collect();
    Ok(Prepared {
        source: Box::new(OpcUa { login, browses, object: settings.object.clone(), listed }),
        reads,
        commands: Commands { tags, methods: settings.methods },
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
    async fn connect(&self, spec: &Arc<Spec>, context: &Context) -> Result<Box<dyn Link>, LinkError> {
        let patience = spec.timing.timeout * CONNECT_TIMEOUTS;
        let connection = Arc::new(Connection::open(&self.login, context, patience).await?);
        let follow = async {
            let found = self.find(&connection, spec).await?;
            OpcUaLink::start(connection.clone(), found, spec.clone()).await
        };
        match connection.within(patience, follow).await {
            Ok(link) => Ok(Box::new(link)),
            Err(error) => {
                // A PLC has few sessions, and would keep this one until it times out.
                connection.close(spec.timing.timeout).await;
                Err(error)
            }
        }
    }

    fn can_write(&self, target: Target) -> bool {
        self.browses || self.listed.iter().any(|(listed, _)| *listed == target)
    }
}
