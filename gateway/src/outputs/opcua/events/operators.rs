//! The operators of a where clause (OPC 10000-4, 7.7.3). A null operand gives null, which lets no event pass.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use opcua::types::{FilterOperator, Variant, VariantScalarTypeId};

/// `None` for an operator that has no meaning for events.
pub(super) fn operand_counts(operator: FilterOperator) -> Option<RangeInclusive<usize>> {
    use FilterOperator as O;
    match operator {
        O::InView | O::RelatedTo => None,
        O::IsNull | O::Not | O::OfType => Some(1..=1),
        O::Between => Some(3..=3),
        O::InList => Some(2..=usize::MAX),
        _ => Some(2..=2),
    }
}

pub(super) fn apply(operator: FilterOperator, operands: &[Variant]) -> Variant {
    use FilterOperator as O;
    let is = |a, b, wanted: fn(Ordering) -> bool| order(a, b).is_some_and(wanted);
    let result = match (operator, operands) {
        (O::IsNull, [value]) => Some(value.is_empty()),
        (O::Not, [value]) => truth(value).map(|truth| !truth),
        (O::And | O::Or, [a, b]) => {
            let deciding = operator == O::Or;
            let (a, b) = (truth(a), truth(b));
            if a == Some(deciding) || b == Some(deciding) { Some(deciding) } else { a.and(b) }
        }
        (O::InList, [value, list @ ..]) if !value.is_empty() => Some(list.iter().any(|entry| equals(value, entry))),
        _ if operands.iter().any(Variant::is_empty) => None,
        (O::Equals, [a, b]) => Some(equals(a, b)),
        (O::GreaterThan, [a, b]) => Some(is(a, b, Ordering::is_gt)),
        (O::LessThan, [a, b]) => Some(is(a, b, Ordering::is_lt)),
        (O::GreaterThanOrEqual, [a, b]) => Some(is(a, b, Ordering::is_ge)),
        (O::LessThanOrEqual, [a, b]) => Some(is(a, b, Ordering::is_le)),
        (O::Between, [value, low, high]) => Some(is(value, low, Ordering::is_ge) && is(value, high, Ordering::is_le)),
        (O::Like, [value, pattern]) => {
            Some(text(value).zip(text(pattern)).is_some_and(|(text, pattern)| is_like(text, pattern)))
        }
        (O::Cast, [value, Variant::NodeId(kind)]) => {
            return VariantScalarTypeId::try_from(&**kind).map_or(Variant::Empty, |kind| value.cast(kind));
        }
        (O::BitwiseAnd | O::BitwiseOr, [a, b]) => {
            let bits = integer(a).zip(integer(b)).map(|(a, b)| if operator == O::BitwiseAnd { a & b } else { a | b });
            return bits.map_or(Variant::Empty, |bits| i64::try_from(bits).map_or((bits as u64).into(), Variant::from));
        }
        _ => None,
    };
    result.map_or(Variant::Empty, Variant::from)
}

pub(super) fn truth(value: &Variant) -> Option<bool> {
    match value {
        Variant::Boolean(truth) => Some(*truth),
        Variant::String(text) => text.as_ref().to_ascii_lowercase().parse().ok(),
        _ => None,
    }
}

fn text(value: &Variant) -> Option<&str> {
    match value {
        Variant::String(text) => Some(text.as_ref()),
        Variant::LocalizedText(text) => Some(text.text.as_ref()),
        Variant::QualifiedName(name) => Some(name.name.as_ref()),
        _ => None,
    }
}

fn integer(value: &Variant) -> Option<i128> {
    match value {
        Variant::Boolean(flag) => Some((*flag).into()),
        Variant::StatusCode(status) => Some(status.bits().into()),
        Variant::Int64(number) => Some((*number).into()),
        Variant::UInt64(number) => Some((*number).into()),
        Variant::Float(_) | Variant::Double(_) => None,
        Variant::String(text) => text.as_ref().parse().ok(),
        smaller => smaller.as_f64().map(|number| number as i128),
    }
}

/// `None` if neither converts to the type of the other.
fn order(a: &Variant, b: &Variant) -> Option<Ordering> {
    let real = |value: &Variant| {
        let whole = integer(value).map(|whole| whole as f64);
        whole.or_else(|| value.as_f64()).or_else(|| text(value)?.parse().ok())
    };
    match (a, b, text(a).zip(text(b)), integer(a).zip(integer(b))) {
        (Variant::DateTime(a), Variant::DateTime(b), ..) => Some(a.cmp(b)),
        (_, _, Some((a, b)), _) => Some(a.cmp(b)),
        (.., Some((a, b))) => Some(a.cmp(&b)),
        _ => real(a)?.partial_cmp(&real(b)?),
    }
}

fn equals(a: &Variant, b: &Variant) -> bool {
    match (a, b) {
        (Variant::NodeId(id), other) | (other, Variant::NodeId(id)) => match other {
            Variant::NodeId(other) => id == other,
            Variant::ExpandedNodeId(other) => other.node_id == **id && other.namespace_uri.is_empty(),
            other => text(other).is_some_and(|text| text == id.to_string()),
        },
        _ => order(a, b).map_or(a == b, Ordering::is_eq),
    }
}

enum Piece {
    /// `%`
    AnyText,
    /// One character that is in these ranges, or is not. `_` is in none.
    One { ranges: Vec<RangeInclusive<char>>, is_inside: bool },
}

fn pieces(pattern: &str) -> Vec<Piece> {
    let mut rest = pattern.chars().peekable();
    let mut pieces = Vec::new();
    while let Some(next) = rest.next() {
        let exactly = |c| Piece::One { ranges: vec![c..=c], is_inside: true };
        pieces.push(match next {
            '%' => Piece::AnyText,
            '_' => Piece::One { ranges: Vec::new(), is_inside: false },
            '\\' => exactly(rest.next().unwrap_or('\\')),
            '[' => {
                let is_inside = rest.next_if_eq(&'^').is_none();
                let mut ranges = Vec::new();
                while let Some(first) = rest.next().filter(|c| *c != ']') {
                    let first = if first == '\\' { rest.next().unwrap_or(first) } else { first };
                    let last = rest.next_if_eq(&'-').map(|dash| rest.next_if(|c| *c != ']').ok_or(dash));
                    ranges.push(first..=last.and_then(Result::ok).unwrap_or(first));
                    ranges.extend(last.and_then(Result::err).map(|dash| dash..=dash));
                }
                Piece::One { ranges, is_inside }
            }
            plain => exactly(plain),
        });
    }
    pieces
}

/// Takes no longer than the two lengths multiplied.
fn is_like(text: &str, pattern: &str) -> bool {
    let text: Vec<char> = text.chars().collect();
    // Whether the pieces so far match the text up to each place.
    let mut reached = vec![false; text.len() + 1];
    reached[0] = true;
    for piece in pieces(pattern) {
        let Some(first) = reached.iter().position(|is_reached| *is_reached) else { return false };
        let Piece::One { ranges, is_inside } = piece else {
            reached[first..].fill(true);
            continue;
        };
        for place in (first..text.len()).rev() {
            reached[place + 1] = reached[place] && ranges.iter().any(|range| range.contains(&text[place])) == is_inside;
        }
        reached[first] = false;
    }
    reached[text.len()]
}

#[cfg(test)]
mod tests {
    use FilterOperator as O;
    use opcua::types::{DataTypeId, LocalizedText, NodeId};

    use super::*;

    #[test]
    fn a_pattern_has_the_wildcards_of_the_standard() {
        for (pattern, matching, other) in [
            ("main%", "mainline", "domain"),
            ("%en%", "content", "e n"),
            ("_ould", "would", "should"),
            ("5[%]", "5%", "55"),
            (r"5\_", "5_", "55"),
            ("abc[13-68]", "abc5", "abc7"),
            ("xyz[^dgh]", "xyza", "xyzg"),
            ("a[b-]", "a-", "ac"),
            ("F_ller", "Füller", "Fller"),
        ] {
            assert!(is_like(matching, pattern) && !is_like(other, pattern), "{pattern}");
        }
    }

    #[test]
    fn operands_of_different_types_are_converted_and_null_stays_null() {
        let null = Variant::Empty;
        let id = || Variant::from(NodeId::new(2, "filler"));
        for (operator, operands, result) in [
            (O::Equals, vec![700_u16.into(), 700.0.into()], true.into()),
            (O::Equals, vec![LocalizedText::from("Held").into(), "Held".into()], true.into()),
            (O::Equals, vec![id(), "ns=2;s=filler".into()], true.into()),
            (O::Equals, vec![id(), 5.into()], false.into()),
            (O::Equals, vec![u64::MAX.into(), (u64::MAX - 1).into()], false.into()),
            (O::Equals, vec![null.clone(), 5.into()], null.clone()),
            (O::GreaterThan, vec![700_u16.into(), "500".into()], true.into()),
            (O::LessThanOrEqual, vec![700_u16.into(), "many".into()], false.into()),
            (O::Between, vec![5.into(), 5.into(), 6.5.into()], true.into()),
            (O::InList, vec![id(), null.clone(), id()], true.into()),
            (O::Not, vec![null.clone()], null.clone()),
            (O::And, vec![null.clone(), false.into()], false.into()),
            (O::And, vec![null.clone(), true.into()], null.clone()),
            (O::Or, vec![null.clone(), true.into()], true.into()),
            (O::IsNull, vec![null.clone()], true.into()),
            (O::BitwiseAnd, vec![6.into(), 3_u8.into()], 2_i64.into()),
            (O::Cast, vec![17.into(), NodeId::from(DataTypeId::String).into()], "17".into()),
        ] {
            assert_eq!(apply(operator, &operands), result, "{operator:?} {operands:?}");
        }
    }
}
