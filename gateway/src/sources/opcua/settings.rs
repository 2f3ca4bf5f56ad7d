//! `[machine.opcua]`: security, login and listed nodes.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use opcua::types::{MessageSecurityMode, NodeId};
use packgate_engine::Target;
use packgate_protocols::{Access, SignalType, text};
use serde::Deserialize;

use super::channel::MAX_ARRAY_LENGTH;
use super::namespaces::Namespaces;
use crate::runtime::Preparation;
use crate::runtime::certificates::Chain;
use crate::settings::{self, Problem};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Settings {
    security: Security,
    /// A thumbprint, or a file.
    server_certificate: Option<String>,
    user: Option<String>,
    password: Option<String>,
    password_file: Option<PathBuf>,
    pub(super) object: Option<String>,
    pub(super) methods: bool,
    pub(super) subscribe: Option<bool>,
    pub(super) nodes: BTreeMap<String, Listed>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Security {
    #[default]
    Encrypt,
    Sign,
    None,
}

/// An entry of `nodes`: a node id alone, or a table.
#[derive(Deserialize)]
#[serde(try_from = "toml::Value")]
pub(super) struct Listed(Entry);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    node: NodeName,
    /// An element of an array, counted from 0.
    index: Option<u32>,
    r#type: Option<SignalType>,
    number: Option<u16>,
    access: Option<Access>,
}

impl TryFrom<toml::Value> for Listed {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let table = if value.is_table() { value } else { toml::Table::from_iter([("node".to_owned(), value)]).into() };
        table.try_into().map(Self).map_err(|error: toml::de::Error| error.message().to_owned())
    }
}

/// A node id as written: with a namespace index, or with a namespace URI that the server must resolve.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct NodeName {
    uri: Option<String>,
    id: NodeId,
}

impl TryFrom<String> for NodeName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let by_uri = text.strip_prefix("nsu=").and_then(|rest| rest.split_once(';'));
        let id = by_uri.map_or(text.as_str(), |(_, id)| id).parse().map_err(|_| {
            format!("{text:?} is not a node id like \"ns=3;s=Filler.State\" or \"nsu=urn:example;i=1001\"")
        })?;
        Ok(Self { uri: by_uri.map(|(uri, _)| uri.to_owned()), id })
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.uri {
            Some(uri) => write!(f, "nsu={uri};{}", self.id),
            None => self.id.fmt(f),
        }
    }
}

impl NodeName {
    /// Its namespace index, if it is named by one that the server may give to another namespace.
    pub(super) fn movable_index(&self) -> Option<u16> {
        // The standard fixes 0 as its own namespace, and 1 as the server's.
        Some(self.id.namespace).filter(|index| self.uri.is_none() && *index > 1)
    }

    /// The same node, named by the URI of its namespace.
    pub(super) fn with_uri(&self, uri: &str) -> Self {
        Self { uri: Some(uri.to_owned()), id: NodeId { namespace: 0, ..self.id.clone() } }
    }

    pub(super) fn resolve(&self, namespaces: &Namespaces) -> Result<NodeId, String> {
        let Some(uri) = &self.uri else { return Ok(self.id.clone()) };
        let namespace = namespaces.index(uri).ok_or_else(|| format!("the server has no namespace {uri:?}"))?;
        Ok(NodeId { namespace, ..self.id.clone() })
    }
}

/// A listed node, and what it feeds.
pub(super) struct Binding {
    /// Its key in `nodes`.
    pub name: String,
    pub target: Target,
    pub node: NodeName,
    pub index: Option<u32>,
}

/// How to get into a server, and how to know that it is the right one.
#[derive(Clone)]
pub(super) struct Login {
    pub mode: MessageSecurityMode,
    /// Of the server's certificate, in lower-case hexadecimal.
    pub thumbprint: Option<String>,
    pub user: Option<(String, String)>,
}

impl Settings {
    pub(super) fn login(&self, folder: &Path, warnings: &mut Vec<Problem>) -> Result<Login, Problem> {
        let password = match (&self.password, &self.password_file) {
            (Some(_), Some(_)) => {
                return Err(Problem::at(&["password"], "give `password` or `password_file`, not both"));
            }
            (None, Some(file)) => {
                let text = text::read(&settings::resolve(folder, file));
                Some(text.map_err(|error| Problem::at(&["password_file"], error))?.trim_end_matches('\n').to_owned())
            }
            (password, None) => password.clone(),
        };
        if self.user.is_some() != password.is_some() {
            return Err(Problem::at(&["user"], "`user` and a `password` or `password_file` go together"));
        }
        match (self.security, &self.server_certificate) {
            (Security::None, Some(_)) => {
                return Err(Problem::at(&["server_certificate"], "with `security = \"none\"` nothing checks this"));
            }
            (Security::None, None) if password.is_some() => {
                warnings.push(Problem::at(&["security"], "without security, the password may be read on the network"));
            }
            _ => {}
        }
        let thumbprint = self.server_certificate.as_deref().map(|given| thumbprint(given, folder)).transpose();
        Ok(Login {
            mode: match self.security {
                Security::Encrypt => MessageSecurityMode::SignAndEncrypt,
                Security::Sign => MessageSecurityMode::Sign,
                Security::None => MessageSecurityMode::None,
            },
            thumbprint: thumbprint.map_err(|error| Problem::at(&["server_certificate"], format!("{error:#}")))?,
            user: self.user.clone().zip(password),
        })
    }

    /// Makes a data point or PackTag of each listed node.
    pub(super) fn bind(&self, machine: &mut Preparation) -> Result<Vec<Binding>, Problem> {
        let mut bound: Vec<Binding> = Vec::new();
        for (name, Listed(entry)) in &self.nodes {
            let problem = |message: String| Problem::at(&["nodes", name], message);
            if entry.index.is_some_and(|index| index as usize >= MAX_ARRAY_LENGTH) {
                return Err(problem(format!("`index` must be below the limit of {MAX_ARRAY_LENGTH} elements")));
            }
            let data_type = entry.r#type.unwrap_or(SignalType::Real);
            let access = entry.access.unwrap_or(Access::R);
            let target = machine.bind(name, entry.number, data_type, access).map_err(problem)?;
            if bound.iter().any(|other| other.target == target) {
                return Err(problem(format!("{name} is already bound under another of its names")));
            }
            if let (Target::Point(tag), true) = (target, entry.r#type.is_some() || entry.access.is_some()) {
                let point = machine.points.edit(tag);
                point.data_type = entry.r#type.unwrap_or(point.data_type);
                point.access = entry.access.unwrap_or(point.access);
            }
            bound.push(Binding { name: name.clone(), target, node: entry.node.clone(), index: entry.index });
        }
        Ok(bound)
    }
}

fn thumbprint(given: &str, folder: &Path) -> anyhow::Result<String> {
    let digits = given.replace([' ', ':'], "").to_ascii_lowercase();
    if digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        anyhow::ensure!(digits.len() == 40, "a thumbprint has 40 hexadecimal digits, and this has {}", digits.len());
        return Ok(digits);
    }
    Ok(Chain::read(&settings::resolve(folder, Path::new(given)))?.leaf.thumbprint().as_hex_string())
}
