//! A machine's tags for the API. They are searched and paged here, so that a page with 5,000 stays light.

use packgate_protocols::{Access, DataType, TagNumber, Value};
use serde::{Deserialize, Serialize, Serializer};

use super::App;
use super::machines::seconds;
use crate::machine::{Snapshot, Spec};
use crate::outputs::modbus;

#[derive(Deserialize)]
pub struct Selection {
    /// Words that must all be in the tag's name, number or text.
    #[serde(default)]
    search: String,
    #[serde(default)]
    offset: usize,
    limit: Option<usize>,
}

#[derive(Serialize)]
pub struct Tag<'a> {
    name: &'a str,
    number: TagNumber,
    r#type: DataType,
    access: Access,
    writable: bool,
    description: Option<&'a str>,
    #[serde(serialize_with = "plain")]
    value: Option<&'a Value>,
    /// What the value means.
    text: Option<&'a str>,
    unit: Option<&'a str>,
    quality: &'static str,
    age: Option<f64>,
    modbus_address: Option<u16>,
    node_id: Option<String>,
}

fn plain<S: Serializer>(value: &Option<&Value>, serializer: S) -> Result<S::Ok, S::Error> {
    match value {
        None => serializer.serialize_none(),
        Some(Value::Unsigned(value)) => value.serialize(serializer),
        Some(Value::Signed(value)) => value.serialize(serializer),
        Some(Value::Real(value)) => value.serialize(serializer),
        Some(Value::Text(text)) => text.serialize(serializer),
    }
}

/// The unit id under which the Modbus server has this machine, if it does.
pub fn modbus_unit(app: &App, spec: &Spec) -> Option<u8> {
    let config = app.context.plant.config();
    config.modbus.as_ref()?;
    let position = config.machines.iter().position(|other| other.name == spec.name)?;
    modbus::units(config.machines.iter().map(|spec| &**spec))[position]
}

/// How many tags match the search, and the chosen page of them.
pub fn select<'a>(app: &App, spec: &'a Spec, now: &'a Snapshot, selection: &Selection) -> (usize, Vec<Tag<'a>>) {
    let (config, time) = (app.context.plant.config(), crate::clock::now());
    let description = |tag| {
        let point = spec.point(tag);
        point.display_name.get(&spec.language).or_else(|| point.description.get(&spec.language))
    };
    let search = selection.search.to_lowercase();
    let words: Vec<_> = search.split_whitespace().collect();
    let matches = |tag: &usize| {
        let point = spec.point(*tag);
        let text = format!("{} {:05} {}", point.name, point.number.0, description(*tag).unwrap_or_default());
        let text = text.to_lowercase();
        words.iter().all(|word| text.contains(word))
    };
    // Of the catalogue that stands in for a description, only what the machine has is worth showing.
    let present = (0..now.tags.len()).filter(|tag| !(spec.discovers && now.tags[*tag].is_absent()));
    let found: Vec<_> = present.filter(|tag| words.is_empty() || matches(tag)).collect();
    let registers = modbus_unit(app, spec).map(|_| modbus::tag_map(spec).addresses());
    let show = |&tag: &usize| {
        let (point, sample) = (spec.point(tag), &now.tags[tag]);
        Tag {
            name: &point.name,
            number: point.number,
            r#type: point.data_type,
            access: point.access,
            writable: spec.control.writable.contains(&tag),
            description: description(tag),
            value: sample.value.as_ref().ok(),
            text: sample.integer().good().and_then(|code| spec.text(tag, code)),
            unit: point.unit.as_deref(),
            quality: sample.quality(),
            age: sample.value.is_ok().then(|| seconds(time.duration_since(sample.time).unwrap_or_default())),
            modbus_address: registers.as_ref().and_then(|addresses| addresses[tag]),
            node_id: config.opcua.is_some().then(|| format!("nsu=urn:packgate;s={}.{}", spec.name, point.name)),
        }
    };
    let page = found.iter().skip(selection.offset).take(selection.limit.unwrap_or(usize::MAX));
    (found.len(), page.map(show).collect())
}
