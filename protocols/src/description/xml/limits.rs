//! One pass over the raw text that refuses what would make the XML parser slow or large.

use std::collections::HashSet;

const MAX_DEPTH: usize = 64;
/// The parser's time grows with the square of an element's attributes, and of the namespaces in scope.
const MAX_ATTRIBUTES: usize = 256;
const MAX_PREFIXES: usize = 32;
const MAX_ELEMENTS: usize = 1_000_000;

/// Returns the offset and the name of the first limit passed. Malformed XML is left for the parser to explain.
pub(super) fn check(text: &str) -> Result<(), (usize, String)> {
    let mut depth = 0_usize;
    let mut elements = 0;
    let mut prefixes = HashSet::new();
    let mut next = 0;
    while let Some(start) = text[next..].find('<').map(|found| next + found) {
        let rest = &text[start..];
        let over_limit = |limit: usize, what: &str| Err((start, format!("more than the limit of {limit} {what}")));
        let opaque = [("<!--", "-->"), ("<![CDATA[", "]]>"), ("<?", "?>")];
        if let Some((open, close)) = opaque.iter().find(|(open, _)| rest.starts_with(open)) {
            let Some(length) = rest[open.len()..].find(close) else { break };
            next = start + open.len() + length;
            continue;
        }
        if rest.starts_with("<!ENTITY") {
            return Err((start, "DTD entities are not allowed".to_owned()));
        }
        let Some((length, attributes)) = tag(rest, &mut prefixes) else { break };
        next = start + length;
        if rest.starts_with("</") {
            depth = depth.saturating_sub(1);
        } else if !rest.starts_with("<!") {
            elements += 1;
            if depth == MAX_DEPTH {
                return over_limit(MAX_DEPTH, "levels of nesting");
            } else if attributes > MAX_ATTRIBUTES {
                return over_limit(MAX_ATTRIBUTES, "attributes on one element");
            } else if prefixes.len() > MAX_PREFIXES {
                return over_limit(MAX_PREFIXES, "namespace prefixes");
            } else if elements > MAX_ELEMENTS {
                return over_limit(MAX_ELEMENTS, "elements");
            }
            depth += usize::from(!rest[..length].ends_with('/'));
        }
    }
    Ok(())
}

/// The length of the tag that `text` starts with, and how many attributes it has.
fn tag<'a>(text: &'a str, prefixes: &mut HashSet<&'a str>) -> Option<(usize, usize)> {
    let mut at = 1;
    let mut attributes = 0;
    loop {
        let stop = at + text[at..].find(['"', '\'', '>', '<'])?;
        let quote = char::from(text.as_bytes()[stop]);
        // A DOCTYPE's declarations begin before it ends.
        if matches!(quote, '>' | '<') || attributes > MAX_ATTRIBUTES {
            return Some((stop, attributes));
        }
        prefixes.extend(text[at..stop].split_once("xmlns:").map(|(_, prefix)| prefix));
        attributes += 1;
        at = stop + 1 + text[stop + 1..].find(quote)? + 1;
    }
}
