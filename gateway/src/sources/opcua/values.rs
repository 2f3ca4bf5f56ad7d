//! OPC UA values to the gateway's and back.

use std::borrow::Cow;

use opcua::types::{
    BinaryDecodable, ByteStringBody, ContextOwned, DataValue, EUInformation, ExtensionObject, StatusCode, UAString,
    Variant, VariantScalarTypeId,
};
use packgate_engine::Value;
use packgate_mappings::{Bad, value_from_number};
use packgate_protocols::{Number, SignalType};

use super::namespaces::{Namespaces, PACKML};
use crate::sources::common::count_past_overflow;

const COUNT_ENCODING: u32 = 69;
const ALARM_ENCODING: u32 = 74;

/// Why a node gives no value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Unusable {
    Status(StatusCode),
    /// An element is wanted of something else.
    NotAnArray,
    SeveralDimensions,
    /// The array has only this many elements.
    TooShort(usize),
    /// It is an array of this many plain values, and no element is named.
    NeedsIndex(usize),
}

impl From<Unusable> for Bad {
    fn from(unusable: Unusable) -> Self {
        match unusable {
            Unusable::Status(StatusCode::BadWaitingForInitialData) => Self::Waiting,
            Unusable::Status(_) => Self::Refused,
            _ => Self::Unmapped,
        }
    }
}

/// What a node holds, or its element `index`.
pub(super) fn select(read: &DataValue, index: Option<u32>) -> Result<Cow<'_, Variant>, Unusable> {
    // Uncertain is what a server says of a last known value.
    if !read.status().is_good() {
        return Err(Unusable::Status(read.status()));
    }
    let whole = read.value.as_ref().unwrap_or(&Variant::Empty);
    let Some(index) = index else {
        let elements = whole.as_array().map_or(&[][..], Vec::as_slice);
        let is_plain = elements.first().is_some_and(|first| !matches!(first, Variant::ExtensionObject(_)));
        return if is_plain { Err(Unusable::NeedsIndex(elements.len())) } else { Ok(Cow::Borrowed(whole)) };
    };
    match whole {
        Variant::Array(array) if array.dimensions.as_ref().is_some_and(|lengths| lengths.len() > 1) => {
            Err(Unusable::SeveralDimensions)
        }
        Variant::Array(array) => match array.values.get(index as usize) {
            Some(Variant::Variant(inner)) => Ok(Cow::Borrowed(inner)),
            Some(element) => Ok(Cow::Borrowed(element)),
            None => Err(Unusable::TooShort(array.values.len())),
        },
        // A server may send an array of bytes in this form.
        Variant::ByteString(bytes) => {
            let bytes: &[u8] = bytes.as_ref();
            bytes.get(index as usize).map(|byte| Cow::Owned((*byte).into())).ok_or(Unusable::TooShort(bytes.len()))
        }
        Variant::Empty => Err(Unusable::TooShort(0)),
        _ => Err(Unusable::NotAnArray),
    }
}

/// `is_code` marks a stop reason or warning, where no entry at all means that there is none.
pub(super) fn read(
    variant: &Variant,
    data_type: SignalType,
    is_code: bool,
    namespaces: &Namespaces,
) -> Result<Value, Bad> {
    let number = match variant {
        Variant::String(text) if data_type == SignalType::String16 => return self::text(text),
        Variant::LocalizedText(text) if data_type == SignalType::String16 => return self::text(&text.text),
        _ if data_type == SignalType::String16 => return Err(Bad::Unmapped),
        Variant::Empty => None,
        Variant::ExtensionObject(object) => structure(object, namespaces)?,
        // Of counts the first is the primary product, and of warnings the newest.
        Variant::Array(array) => match array.values.first() {
            Some(Variant::ExtensionObject(object)) => structure(object, namespaces)?,
            Some(_) => return Err(Bad::Unmapped),
            None => None,
        },
        scalar => Some(number(scalar).ok_or(Bad::Unmapped)?),
    };
    value_from_number(data_type, number.or(is_code.then_some(0.into())).ok_or(Bad::Waiting)?)
}

/// The value of a counter's tag. With it comes the count itself, if the tag's type cannot hold that exactly.
pub(super) fn read_counter(
    variant: &Variant,
    data_type: SignalType,
    namespaces: &Namespaces,
) -> (Result<Value, Bad>, Option<Number>) {
    let value = read(variant, data_type, false, namespaces);
    match *variant {
        // Signed integers go on below zero when they overflow. The structures of PackML hold an Int32.
        Variant::Int32(_) | Variant::ExtensionObject(_) | Variant::Array(_) if value.is_err() => {
            (count_past_overflow(value, data_type), None)
        }
        Variant::Int16(count) if value.is_err() => {
            (value_from_number(data_type, u32::from(count.cast_unsigned())), None)
        }
        Variant::SByte(count) if value.is_err() => {
            (value_from_number(data_type, u32::from(count.cast_unsigned())), None)
        }
        _ => {
            let shown = value.as_ref().ok().and_then(Value::number);
            let is_count = |count: &Number| *count == 0.into() || count.to_f64().is_normal() && *count > 0.into();
            let count = number(variant).filter(is_count);
            (value, count.filter(|count| shown != Some(*count)))
        }
    }
}

/// In how many bits the machine keeps this count; 64 if it never wraps.
pub(super) fn counter_bits(variant: &Variant) -> Option<u8> {
    match variant {
        Variant::SByte(_) | Variant::Byte(_) => Some(8),
        Variant::Int16(_) | Variant::UInt16(_) => Some(16),
        Variant::Int32(_) | Variant::UInt32(_) | Variant::ExtensionObject(_) | Variant::Array(_) => Some(32),
        Variant::Int64(_) | Variant::UInt64(_) | Variant::Float(_) | Variant::Double(_) => Some(64),
        _ => None,
    }
}

/// The type of a value that [`read`] has found unmapped, if no value of that type fits the tag.
pub(super) fn misfit(variant: &Variant, data_type: SignalType) -> Option<VariantScalarTypeId> {
    let fits = match variant {
        Variant::String(_) | Variant::LocalizedText(_) => data_type == SignalType::String16,
        _ => data_type != SignalType::String16 && number(variant).is_some(),
    };
    variant.scalar_type_id().filter(|_| !fits)
}

fn text(text: &UAString) -> Result<Value, Bad> {
    let too_long = text.as_ref().encode_utf16().count() > Value::MAX_TEXT_UNITS;
    if too_long { Err(Bad::Unmapped) } else { Ok(Value::text(text.as_ref())) }
}

fn number(scalar: &Variant) -> Option<Number> {
    match *scalar {
        Variant::Boolean(flag) => Some(flag.into()),
        Variant::Int64(integer) => Some(integer.into()),
        Variant::UInt64(integer) => Some(integer.into()),
        _ => scalar.as_f64().map(Number::from),
    }
}

/// The Count of a PackMLCountDataType, or the ID of a PackMLAlarmDataType.
///
/// Only the leading fields are decoded, and here, so that a malformed structure spoils one value and not the session.
fn structure(object: &ExtensionObject, namespaces: &Namespaces) -> Result<Option<Number>, Bad> {
    if object.is_null() {
        return Ok(None);
    }
    let decode = || {
        let body = object.inner_as::<ByteStringBody>()?;
        let context = ContextOwned::default();
        let bytes = &mut body.raw_body().as_ref();
        let context = &context.context();
        let id = i32::decode(bytes, context).ok()?;
        match namespaces.standard(body.encoding_id())? {
            (PACKML, ALARM_ENCODING) => Some(id),
            (PACKML, COUNT_ENCODING) => {
                UAString::decode(bytes, context).ok()?;
                EUInformation::decode(bytes, context).ok()?;
                i32::decode(bytes, context).ok()
            }
            _ => None,
        }
    };
    decode().map(|number| Some(number.into())).ok_or(Bad::Unmapped)
}

/// `value` in the node's own type, if that is known. `None` if the type cannot hold it exactly.
pub(super) fn written(value: &Value, own_type: Option<VariantScalarTypeId>) -> Option<Variant> {
    let plain = match value {
        Value::Unsigned(number) => Variant::from(*number),
        Value::Signed(number) => Variant::from(*number),
        Value::Real(number) => Variant::from(*number),
        Value::Boolean(flag) => Variant::from(*flag),
        Value::Unsigned64(number) => Variant::from(*number),
        Value::Signed64(number) => Variant::from(*number),
        Value::Double(number) => Variant::from(*number),
        other => return other.as_text().map(Variant::from),
    };
    let Some(own_type) = own_type else { return Some(plain) };
    Some(plain.cast(own_type)).filter(|cast| number(cast) == value.number())
}

#[cfg(test)]
mod tests {
    use opcua::types::{Array, ByteString};

    use super::*;

    #[test]
    fn an_element_is_taken_only_from_an_array_that_has_it() {
        let element = |whole: Variant, index| select(&DataValue::value_only(whole), index).map(Cow::into_owned);
        let cells = || vec![Variant::Int32(1); 4];
        let square = Array::new_multi(VariantScalarTypeId::Int32, cells(), vec![2, 2]).unwrap();
        assert_eq!(element(vec![10, 20].into(), Some(1)), Ok(20.into()));
        assert_eq!(element(ByteString::from(vec![7u8, 8]).into(), Some(1)), Ok(8u8.into()));
        assert_eq!(element(vec![10, 20].into(), Some(2)), Err(Unusable::TooShort(2)));
        assert_eq!(element(vec![10, 20].into(), None), Err(Unusable::NeedsIndex(2)));
        assert_eq!(element(10.into(), Some(0)), Err(Unusable::NotAnArray));
        assert_eq!(element("text".into(), Some(0)), Err(Unusable::NotAnArray));
        assert_eq!(element(square.into(), Some(1)), Err(Unusable::SeveralDimensions));
    }

    #[test]
    fn a_count_that_its_tag_cannot_hold_is_never_cut_short() {
        let counter = |variant: Variant| {
            let (value, count) = read_counter(&variant, SignalType::Unsigned32, &Namespaces::default());
            (value.ok(), count.map(Number::to_f64))
        };
        assert_eq!(counter(5u64.into()), (Some(Value::Unsigned(5)), None));
        assert_eq!(counter((-1i32).into()), (Some(Value::Unsigned(u32::MAX)), None));
        assert_eq!(counter((-1i16).into()), (Some(Value::Unsigned(65_535)), None));
        assert_eq!(counter(5_000_000_000u64.into()), (None, Some(5e9)));
        assert_eq!(counter(8_000_000_000i64.into()), (None, Some(8e9)));
        assert_eq!(counter(8e9f64.into()), (None, Some(8e9)));
        assert_eq!(counter(8e9f32.into()), (None, Some(8e9)));
        assert_eq!(counter((-1i64).into()), (None, None));
        assert_eq!(counter(f64::NAN.into()), (None, None));
    }

    #[test]
    fn a_value_is_written_only_in_a_type_that_holds_it_exactly() {
        use VariantScalarTypeId::{Boolean, Double, Int16, UInt32};
        assert_eq!(written(&Value::Signed(1), Some(Boolean)), Some(true.into()));
        assert_eq!(written(&Value::Real(1.5), Some(Double)), Some(1.5f64.into()));
        assert_eq!(written(&Value::Real(7.0), Some(Int16)), Some(7i16.into()));
        for (value, own_type) in [
            (Value::Signed(2), Boolean),
            (Value::Real(1.5), Int16),
            (Value::Unsigned(40_000), Int16),
            (Value::Signed(-1), UInt32),
        ] {
            assert_eq!(written(&value, Some(own_type)), None, "{value} as {own_type:?}");
        }
    }

    #[test]
    fn a_64_bit_value_is_written_whole_or_not_at_all() {
        use VariantScalarTypeId::{Byte, Double, Float, Int32, Int64, UInt64};
        let odd = (1 << 53) + 1;
        assert_eq!(written(&Value::Signed64(odd), Some(UInt64)), Some(odd.cast_unsigned().into()));
        assert_eq!(written(&Value::Unsigned64(odd.cast_unsigned()), Some(Int64)), Some(odd.into()));
        assert_eq!(written(&Value::Boolean(true), Some(Byte)), Some(1u8.into()));
        for (value, own_type) in [
            (Value::Signed64(odd), Double),
            (Value::Signed64(odd), Int32),
            (Value::Signed64(-1), UInt64),
            (Value::Unsigned64(u64::MAX), Int64),
            (Value::Double(0.1), Float),
        ] {
            assert_eq!(written(&value, Some(own_type)), None, "{value} as {own_type:?}");
        }
    }
}
