//! Reads and commands a machine that serves OPC UA.
//!
//! | Step | Modules |
//! |---|---|
//! | The configuration | `settings` |
//! | Getting in | `endpoint` chooses, `channel` runs over `socket`, `session` uses `login` |
//! | Requests | `connection`, with `limits` and `fault` |
//! | Finding the nodes | `search` and `discover`, with `browse`, `gaps` and `namespaces`; `elements` for writes to arrays |
//! | Following them | `link` and its `reader`, with `subscription`, `polling`, `drops` and `short_links` |
//! | What they mean | `nodes`, with `state` and `values`; `findings` for the doctor |

mod browse;
mod channel;
mod connection;
mod discover;
mod drops;
mod elements;
mod endpoint;
mod fault;
mod findings;
mod gaps;
mod limits;
mod link;
mod login;
mod namespaces;
mod nodes;
mod polling;
mod reader;
mod search;
mod session;
mod settings;
mod short_links;
mod socket;
mod state;
mod subscription;
mod values;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use packgate_engine::{Addressing, Failure, Place, Protocol, Spec, Target, Timing};
use packgate_mappings::{Reported, catalogue};
use packgate_protocols::packml::PackTag;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use self::connection::Connection;
use self::discover::{Found, Item, Role};
use self::drops::Drops;
use self::elements::ElementWrites;
use self::link::OpcUaLink;
use self::namespaces::FirstSeen;
use self::nodes::Nodes;
use self::reader::Reader;
use self::session::{Session, Sessions};
use self::settings::{Binding, Login, Settings};
use self::short_links::ShortLinks;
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

/// For one step of connecting. A secure handshake takes a PLC seconds.
fn connect_timeout(timing: &Timing) -> Duration {
    timing.timeout * 10
}

/// For browsing, the first reading and subscribing together, which take many requests on a server with low limits.
fn start_timeout(timing: &Timing) -> Duration {
    timing.timeout * 60 + timing.request_pause * 1000 + timing.connect_pause
}

/// How often a quiet server is asked for a sign of life.
fn heartbeat(timing: &Timing) -> Duration {
    timing.poll.min(timing.heartbeat)
}

/// How often the gateway makes sure of what it otherwise takes on trust.
fn recheck_period(timing: &Timing) -> Duration {
    timing.heartbeat * 5
}

struct OpcUa {
    login: Login,
    /// Whether a standard machine is looked for.
    browses: bool,
    /// Its browse name, if there are several.
    object: Option<String>,
    listed: Vec<Binding>,
    sessions: Sessions,
    first_seen: Mutex<FirstSeen>,
    drops: Arc<Mutex<Drops>>,
    /// `None` with `subscribe = false`.
    short_links: Option<ShortLinks>,
    element_writes: Arc<Mutex<ElementWrites>>,
    /// Whether the last browsing has left gaps.
    had_gaps: AtomicBool,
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
    let mut reads: Vec<_> = listed.iter().map(|binding| binding.target).collect();
    machine.warnings.extend(index_warning(&listed).map(under));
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
    let source = OpcUa {
        login,
        browses,
        object: settings.object.clone(),
        listed,
        sessions: Sessions::default(),
        first_seen: Mutex::default(),
        drops: Arc::default(),
        short_links: settings.subscribe.unwrap_or(true).then(ShortLinks::default),
        element_writes: Arc::default(),
        had_gaps: AtomicBool::new(false),
    };
    Ok(Prepared { source: Arc::new(source), reads, commands, narrow: Vec::new(), discovers: browses })
}

/// One warning for all nodes that are named by a namespace index.
fn index_warning(listed: &[Binding]) -> Option<Problem> {
    let first = listed.iter().find(|binding| binding.node.movable_index().is_some())?;
    let message = format!(
        "a namespace index can move with the PLC's program, and then leads to another node; prefer {:?}",
        first.node.with_uri("URI").to_string()
    );
    Some(Problem::at(&["nodes", &first.name], message))
}

impl OpcUa {
    async fn start(&self, session: Session, context: &Connecting) -> Result<OpcUaLink, LinkError> {
        let spec = &context.machine.spec;
        let connection = Arc::new(Connection::start(session, context.machine.clone()).await?);
        let found = self.find(&connection, spec).await?;
        self.check_gaps(&connection, &found)?;
        let writable_elements = elements::writable(&connection, &found, spec).await?;
        let gaps = Some(found.gaps.clone()).filter(|gaps| !gaps.is_empty());
        let nodes = Nodes::new(found, spec.clone(), &context.machine.findings());
        let reader = Reader::start(connection.clone(), nodes, self.drops.clone(), self.short_links.as_ref()).await?;
        let gap_closed = gaps.map(|gaps| AbortOnDropHandle::new(tokio::spawn(gaps.closed(connection.clone()))));
        let element_writes = self.element_writes.clone();
        Ok(OpcUaLink { connection, reader, writable_elements, element_writes, gap_closed })
    }

    /// A server that is still starting may show all in the next session. Gaps that stay do not keep a machine down.
    fn check_gaps(&self, connection: &Connection, found: &Found) -> Result<(), LinkError> {
        let had_gaps = self.had_gaps.swap(!found.gaps.is_empty(), Ordering::Relaxed);
        if found.gaps.is_empty() {
            connection.machine.withdraw(findings::BROWSE_FAILED);
            return Ok(());
        }
        connection.machine.revise(findings::browse_gaps(&found.gaps.to_string()));
        if had_gaps { Ok(()) } else { Err(LinkError::new(Failure::Connect, &found.gaps)) }
    }

    async fn find(&self, connection: &Connection, spec: &Spec) -> Result<Found, LinkError> {
        let machine = &connection.machine;
        let namespaces = connection.namespaces().await?;
        let mut found = Found::default();
        if self.browses {
            found = discover::machine(connection, &namespaces, spec, self.object.as_deref()).await?;
        }
        for binding in &self.listed {
            let node = binding.node.resolve(&namespaces).map_err(|reason| LinkError::new(Failure::Connect, reason))?;
            found.replace(Item { node, index: binding.index, role: Role::Value(binding.target) }, spec);
            let Some(index) = binding.node.movable_index() else { continue };
            let change = self.first_seen.lock().compare(index, &namespaces);
            found.awaits_namespace |= change.is_some() || namespaces.uri(index).is_none();
            let Some(change) = change else { continue };
            // If its namespace is at another index now, this one certainly leads to the wrong node.
            let list = if change.moved_to.is_some() { &mut found.withheld } else { &mut found.unwritten };
            list.push((binding.target, findings::namespace_moved(binding, &change)));
        }
        found.namespaces = namespaces;

        let holding: Vec<_> = found.withheld.iter().chain(&found.unwritten).map(|(_, finding)| finding).collect();
        for old in machine.findings().iter().filter(|old| !holding.contains(old)) {
            if let (findings::NAMESPACE_MOVED | findings::SPEED_UNIT, Some(tag)) = (old.kind.as_str(), &old.tag) {
                machine.withdraw_for(&old.kind, tag);
            }
        }
        holding.into_iter().for_each(|finding| machine.report(finding.clone()));
        machine.withdraw(findings::NAMESPACES_UNREAD);
        Ok(found)
    }
}

#[async_trait]
impl Source for OpcUa {
    async fn connect(&self, context: &Connecting) -> Result<Box<dyn Link>, LinkError> {
        let session = self.sessions.open(&self.login, context).await?;
        let timeout = start_timeout(&context.machine.spec.timing);
        match tokio::time::timeout(timeout, self.start(session, context)).await {
            Ok(link) => Ok(Box::new(link?)),
            Err(_) => Err(LinkError::new(Failure::Timeout, format!("the nodes were not read within {timeout:?}"))),
        }
    }

    async fn finish(&self) {
        self.sessions.closed().await;
    }

    fn has_answered(&self) -> bool {
        self.sessions.has_answered()
    }

    fn advice(&self) -> &'static Advice {
        &ADVICE
    }
}

impl Addressing for OpcUa {
    fn place(&self, spec: &Spec, target: Target) -> Option<Place> {
        let area = match self.listed.iter().find(|binding| binding.target == target) {
            Some(Binding { node, index: Some(index), .. }) => format!("element {index} of node {node}"),
            Some(Binding { node, index: None, .. }) => format!("node {node}"),
            None if self.browses => {
                format!("{} of the machine {:?}", spec.name_of(target), self.object.as_deref().unwrap_or_default())
            }
            None => return None,
        };
        Some(Place::whole(area))
    }
}
