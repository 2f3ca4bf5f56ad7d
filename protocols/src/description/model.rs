//! The typed model of a machine description.

use std::collections::BTreeMap;

use crate::{Access, Category, DataType, TagNumber};

/// What a machine is, where it listens, and which data points it has.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Description {
    /// Who made the machine and what it is called.
    pub identity: Identity,
    /// Where the machine listens, if the description says.
    pub connection: Option<Connection>,
    /// The data points in the file's order. Numbers and names are unique.
    pub points: Vec<DataPoint>,
    /// Lists predefined in the machine.
    pub lists: Vec<List>,
}

/// The nameplate of a machine.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Identity {
    /// The maker's name for the machine.
    pub name: Option<String>,
    /// The maker.
    pub manufacturer: Option<String>,
    /// The serial number.
    pub serial: Option<String>,
    /// The kind of machine, such as "Filling machine".
    pub profile: Option<String>,
    /// The edition of the standard, such as "2005.05".
    pub ws_version: Option<String>,
}

/// The TCP endpoint of a machine.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Connection {
    /// A host name or an IP address.
    pub host: String,
    /// The TCP port.
    pub port: u16,
}

impl Connection {
    /// As `host:port`, with brackets around an IPv6 address.
    pub fn address(&self) -> String {
        if self.host.contains(':') && !self.host.starts_with('[') {
            format!("[{}]:{}", self.host, self.port)
        } else {
            format!("{}:{}", self.host, self.port)
        }
    }
}

/// One value that a machine offers.
#[derive(Debug, Clone, PartialEq)]
pub struct DataPoint {
    /// Its address on the wire.
    pub number: TagNumber,
    /// Its name, such as `WS_Cur_State`.
    pub name: String,
    /// How its 32 bits are read.
    pub data_type: DataType,
    /// Whether the type is a guess, as in a description made by scanning.
    pub type_guessed: bool,
    /// Whether it can be read and written.
    pub access: Access,
    /// The category that the description gives, or else that of its number.
    pub category: Category,
    /// The engineering unit as written, such as `1/min`.
    pub unit: Option<String>,
    /// A short name for people.
    pub display_name: Texts,
    /// A longer explanation.
    pub description: Texts,
    /// What its values mean, such as the text of each fault code.
    pub values: BTreeMap<i64, Texts>,
}

impl DataPoint {
    /// A data point with no unit and no texts.
    pub fn new(number: TagNumber, name: impl Into<String>, data_type: DataType, access: Access) -> Self {
        Self {
            number,
            name: name.into(),
            data_type,
            type_guessed: false,
            access,
            category: number.category(),
            unit: None,
            display_name: Texts::default(),
            description: Texts::default(),
            values: BTreeMap::new(),
        }
    }
}

/// A list predefined in the machine, read with one request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct List {
    /// The list's own number.
    pub number: TagNumber,
    /// Its data points, in the order of the reply.
    pub members: Vec<TagNumber>,
}

/// One text in several languages.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Texts(Vec<(String, String)>);

impl Texts {
    /// Adds or replaces the text for a language: a lower-case code such as `en`, or empty if unknown.
    pub fn set(&mut self, language: &str, text: impl Into<String>) {
        self.0.retain(|(known, _)| known != language);
        self.0.reserve_exact(1);
        self.0.push((language.to_owned(), text.into()));
    }

    /// The text in `language`, or else in English, or else the first there is.
    pub fn get(&self, language: &str) -> Option<&str> {
        let spoken = |wanted: &str| self.iter().find(|(code, _)| code.split('-').next() == Some(wanted));
        let found = spoken(language).or_else(|| spoken("en")).or_else(|| self.iter().next());
        found.map(|(_, text)| text)
    }

    /// Every language with its text.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(language, text)| (language.as_str(), text.as_str()))
    }
}
