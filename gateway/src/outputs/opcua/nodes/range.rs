//! The part of an array or a text that an IndexRange names (OPC 10000-4, 7.27).

use std::ops::Range;

use opcua::types::{Array, NumericRange, StatusCode, Variant};

const MOST_DIMENSIONS: usize = 10;

/// The first and the last index in each dimension. With none, it is the whole value.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Ranges(Box<[(u32, u32)]>);

impl Ranges {
    pub(crate) fn parse(text: &str) -> Result<Self, StatusCode> {
        let index = |digits: &str| digits.parse::<u32>().ok().filter(|_| !digits.starts_with('+'));
        let dimension = |part: &str| match part.split_once(':') {
            None => index(part).map(|only| (only, only)),
            Some((first, last)) => index(first).zip(index(last)).filter(|(first, last)| first < last),
        };
        let parts = text.split(',').filter(|_| !text.is_empty()).take(MOST_DIMENSIONS + 1);
        let all: Option<Box<[_]>> = parts.map(dimension).collect();
        all.filter(|all| all.len() <= MOST_DIMENSIONS).map(Self).ok_or(StatusCode::BadIndexRangeInvalid)
    }

    pub(crate) fn of(range: &NumericRange) -> Self {
        Self(match range {
            NumericRange::None => Box::default(),
            NumericRange::Index(only) => Box::new([(*only, *only)]),
            NumericRange::Range(first, last) => Box::new([(*first, *last)]),
            NumericRange::MultipleRanges(all) => all.iter().flat_map(|range| Self::of(range).0).collect(),
        })
    }

    pub(crate) fn weight(&self) -> usize {
        size_of_val(&*self.0)
    }

    /// A range that reaches beyond the end gives what there is.
    pub(crate) fn apply(&self, value: Variant) -> Result<Variant, StatusCode> {
        if self.0.is_empty() { Ok(value) } else { part_of(&value, &self.0).ok_or(StatusCode::BadIndexRangeNoData) }
    }
}

fn within((first, last): (u32, u32), length: usize) -> Option<Range<usize>> {
    Some(first as usize..length.min((last as usize).saturating_add(1))).filter(|range| !range.is_empty())
}

fn part_of(value: &Variant, ranges: &[(u32, u32)]) -> Option<Variant> {
    match (value, ranges) {
        (Variant::Array(array), _) => part_of_array(array, ranges),
        (Variant::String(text), [range]) => {
            let range = within(*range, text.as_ref().chars().count())?;
            Some(text.as_ref().chars().skip(range.start).take(range.len()).collect::<String>().into())
        }
        (Variant::ByteString(bytes), [range]) => {
            Some(Variant::ByteString(bytes.as_ref()[within(*range, bytes.len())?].to_vec().into()))
        }
        _ => None,
    }
}

/// An array of texts may have one more range, for the part of each text.
fn part_of_array(array: &Array, ranges: &[(u32, u32)]) -> Option<Variant> {
    let flat = [array.values.len() as u32];
    let lengths = array.dimensions.as_deref().filter(|lengths| !lengths.is_empty()).unwrap_or(&flat);
    let (own, inner) = ranges.split_at_checked(lengths.len())?;
    let mut cells = vec![0];
    let mut dimensions = Vec::new();
    for (range, length) in own.iter().zip(lengths) {
        let length = *length as usize;
        let range = within(*range, length)?;
        dimensions.push(range.len() as u32);
        // The last index changes fastest.
        cells = cells.into_iter().flat_map(|outer| range.clone().map(move |index| outer * length + index)).collect();
    }
    let cell = |place: usize| {
        let value = array.values.get(place)?;
        if inner.is_empty() { Some(value.clone()) } else { part_of(value, inner) }
    };
    let values = cells.into_iter().map(cell).collect::<Option<_>>()?;
    let dimensions = Some(dimensions).filter(|dimensions| dimensions.len() > 1);
    Some(Variant::Array(Box::new(Array { value_type: array.value_type, values, dimensions })))
}

#[cfg(test)]
mod tests {
    use opcua::types::VariantScalarTypeId;

    use super::*;

    fn table(dimensions: &[u32], cells: impl IntoIterator<Item = i32>) -> Variant {
        let values = cells.into_iter().map(Variant::from).collect();
        let dimensions = Some(dimensions.to_vec());
        Variant::Array(Box::new(Array { value_type: VariantScalarTypeId::Int32, values, dimensions }))
    }

    fn part(value: impl Into<Variant>, range: &str) -> Result<Variant, StatusCode> {
        Ranges::parse(range)?.apply(value.into())
    }

    #[test]
    fn a_range_names_cells_in_each_dimension() {
        assert_eq!(part(table(&[3, 4], 0..12), "1:2,1:2"), Ok(table(&[2, 2], [5, 6, 9, 10])));
        assert_eq!(part(table(&[3, 4], 0..12), "2:9,3"), Ok(table(&[1, 1], [11])));
        assert_eq!(part(table(&[2, 2, 2], 0..8), "1,0:1,1"), Ok(table(&[1, 2, 1], [5, 7])));
        assert_eq!(part(vec![7, 8, 9], "1:5"), Ok(vec![8, 9].into()));
        assert_eq!(part("Füller", "1:2"), Ok("ül".into()));
        assert_eq!(part(vec!["abc".to_owned(), "def".to_owned()], "1,0:1"), Ok(vec!["de".to_owned()].into()));
    }

    #[test]
    fn a_range_without_cells_and_one_that_is_misspelt_are_told_apart() {
        for range in ["3,0", "0,4", "1", "0,0,0"] {
            assert_eq!(part(table(&[3, 4], 0..12), range), Err(StatusCode::BadIndexRangeNoData), "{range}");
        }
        assert_eq!(part(5, "0"), Err(StatusCode::BadIndexRangeNoData));
        for range in ["2:2", "3:1", "-1", "+1", "1,", " 1", "a", "1:2:3", "4294967296"] {
            assert_eq!(Ranges::parse(range), Err(StatusCode::BadIndexRangeInvalid), "{range}");
        }
    }
}
