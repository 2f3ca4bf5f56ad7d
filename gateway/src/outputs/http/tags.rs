//! A machine's tags for the API. They are searched and paged here, so that a page with 5,000 stays light.

use std::collections::BTreeMap;

use packgate_engine::{Snapshot, Spec, Value};
use packgate_protocols::{Access, SignalType, TagNumber};
use serde::{Deserialize, Serialize, Serializer};

use super::machines::seconds;
use crate::runtime::Location;

#[derive(Deserialize)]
pub(super) struct Selection {
    /// Words that must all be in the tag's name, number or text.
    #[serde(default)]
    search: String,
    #[serde(default)]
    offset: usize,
    pub limit: Option<usize>,
}

#[derive(Serialize)]
pub(super) struct Tag<'a> {
    name: &'a str,
    number: Option<TagNumber>,
    r#type: SignalType,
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
    /// Where the other outputs have it.
    #[serde(flatten)]
    locations: BTreeMap<&'static str, serde_json::Value>,
}

pub(super) fn plain<S: Serializer>(value: &Option<&Value>, serializer: S) -> Result<S::Ok, S::Error> {
    match value {
        None => serializer.serialize_none(),
        // As a Real, so that 0.1 does not turn into 0.10000000149.
        Some(Value::Real(value)) => value.serialize(serializer),
        Some(Value::Boolean(value)) => value.serialize(serializer),
        Some(Value::Text(text)) => text.serialize(serializer),
        Some(value) => value.number().serialize(serializer),
    }
}

/// How many tags match the search, and the chosen page of them.
pub(super) fn select<'a>(
    locations: &[Location],
    spec: &'a Spec,
    now: &'a Snapshot,
    selection: &Selection,
) -> (usize, Vec<Tag<'a>>) {
    let time = crate::runtime::clock::now();
    let description = |tag| {
        let point = spec.point(tag);
        point.display_name.get(&spec.language).or_else(|| point.description.get(&spec.language))
    };
    let search = selection.search.to_lowercase();
    let words: Vec<_> = search.split_whitespace().collect();
    let matches = |tag: &usize| {
        let point = spec.point(*tag);
        let number = point.number.map(|number| format!("{:05}", number.0)).unwrap_or_default();
        let text = format!("{} {number} {}", point.name, description(*tag).unwrap_or_default());
        let text = text.to_lowercase();
        words.iter().all(|word| text.contains(word))
    };
    // Of the catalogue that stands in for a description, only what the machine has is worth showing.
    let present = (0..now.tags.len()).filter(|tag| !(spec.discovers && now.tags[*tag].is_absent()));
    let found: Vec<_> = present.filter(|tag| words.is_empty() || matches(tag)).collect();
    let show = |&tag: &usize| {
        let point = spec.point(tag);
        let sample = &now.tags[tag];
        Tag {
            name: &point.name,
            number: point.number,
            r#type: point.data_type,
            access: point.access,
            writable: spec.control.writable.contains(&tag),
            description: description(tag),
            value: sample.value.as_ref().ok(),
            text: sample.to_i64().good().and_then(|code| spec.text(tag, code)),
            unit: point.unit.as_deref(),
            quality: sample.quality(),
            age: sample.value.is_ok().then(|| seconds(time.duration_since(sample.time).unwrap_or_default())),
            locations: locations.iter().map(|location| (location.tag_field, (location.tag)(tag))).collect(),
        }
    };
    let page = found.iter().skip(selection.offset).take(selection.limit.unwrap_or(usize::MAX));
    (found.len(), page.map(show).collect())
}
