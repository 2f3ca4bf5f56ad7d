//! The part of a file that is judged as one, and what the names and headings around it say about its numbers.

use std::rc::Rc;

/// A table under one header, a PLC block, or like elements of an XML file.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Scope {
    pub index: usize,
    /// Whether the XML element is called a tag, which makes its `number` a tag number.
    pub is_tag: bool,
    /// The heading, or the name of the sheet, block or element, that speaks of Modbus.
    pub modbus_heading: Option<Rc<str>>,
}

/// The heading about Modbus that holds after `text`. One that speaks of WS ends the `earlier` one.
pub(super) fn modbus_heading(text: &str, earlier: Option<Rc<str>>) -> Option<Rc<str>> {
    const MAX_HEADING: usize = 200;
    let text = &text[..text.floor_char_boundary(MAX_HEADING)];
    let lower = text.to_lowercase();
    if lower.contains("weihenstephan") || lower.split(|c: char| !c.is_alphanumeric()).any(|word| word == "ws") {
        None
    } else if lower.contains("modbus") || lower.contains("register") && !lower.contains("registered") {
        Some(text.trim().into())
    } else {
        earlier
    }
}
