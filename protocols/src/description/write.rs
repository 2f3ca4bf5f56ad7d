//! Writes a description as a PDACONF.XML in packgate's own layout.

use std::fmt::{self, Display, Formatter, Write};

use super::{DataPoint, Description, Texts};

/// The description as a PDACONF.XML, which reads back as the same description.
pub fn to_xml(description: &Description) -> String {
    fmt::from_fn(|f| document(f, description)).to_string()
}

fn document(f: &mut Formatter, description: &Description) -> fmt::Result {
    writeln!(f, "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<PDAConf>")?;
    let identity = &description.identity;
    if *identity != Default::default() {
        write!(f, "  <Machine")?;
        attribute(f, "name", identity.name.as_deref())?;
        attribute(f, "manufacturer", identity.manufacturer.as_deref())?;
        attribute(f, "serial", identity.serial.as_deref())?;
        attribute(f, "profile", identity.profile.as_deref())?;
        attribute(f, "wsVersion", identity.ws_version.as_deref())?;
        writeln!(f, "/>")?;
    }
    if let Some(connection) = &description.connection {
        writeln!(f, "  <Connection host=\"{}\" port=\"{}\"/>", escaped(&connection.host), connection.port)?;
    }
    writeln!(f, "  <Tags>")?;
    description.points.iter().try_for_each(|point| tag(f, point))?;
    writeln!(f, "  </Tags>")?;
    if !description.lists.is_empty() {
        writeln!(f, "  <Lists>")?;
        for list in &description.lists {
            writeln!(f, "    <List number=\"{:05}\">", list.number)?;
            list.members.iter().try_for_each(|member| writeln!(f, "      <Member number=\"{member:05}\"/>"))?;
            writeln!(f, "    </List>")?;
        }
        writeln!(f, "  </Lists>")?;
    }
    writeln!(f, "</PDAConf>")
}

fn tag(f: &mut Formatter, point: &DataPoint) -> fmt::Result {
    write!(
        f,
        "    <Tag number=\"{:05}\" name=\"{}\" type=\"{}\"",
        point.number,
        escaped(&point.name),
        point.data_type
    )?;
    attribute(f, "typeGuessed", point.type_guessed.then_some("true"))?;
    write!(f, " access=\"{}\"", point.access)?;
    attribute(f, "unit", point.unit.as_deref())?;
    if point.category != point.number.category() {
        write!(f, " category=\"{:?}\"", point.category)?;
    }
    if point.display_name.iter().chain(point.description.iter()).next().is_none() && point.values.is_empty() {
        return writeln!(f, "/>");
    }
    writeln!(f, ">")?;
    texts(f, "DisplayName", None, &point.display_name)?;
    texts(f, "Description", None, &point.description)?;
    point.values.iter().try_for_each(|(code, meaning)| texts(f, "Value", Some(&code.to_string()), meaning))?;
    writeln!(f, "    </Tag>")
}

fn texts(f: &mut Formatter, element: &str, code: Option<&str>, texts: &Texts) -> fmt::Result {
    for (language, text) in texts.iter() {
        write!(f, "      <{element}")?;
        attribute(f, "code", code)?;
        attribute(f, "lang", Some(language).filter(|language| !language.is_empty()))?;
        writeln!(f, ">{}</{element}>", escaped(text))?;
    }
    Ok(())
}

fn attribute(f: &mut Formatter, name: &str, value: Option<&str>) -> fmt::Result {
    value.map_or(Ok(()), |value| write!(f, " {name}=\"{}\"", escaped(value)))
}

fn escaped(text: &str) -> impl Display {
    fmt::from_fn(move |f| {
        text.chars().try_for_each(|letter| match letter {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            // XML has no way to write most of these.
            '\0'..' ' | '\u{fffe}' | '\u{ffff}' => f.write_char(' '),
            _ => f.write_char(letter),
        })
    })
}
