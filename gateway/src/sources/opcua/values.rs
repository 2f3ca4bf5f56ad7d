//! OPC UA values to the gateway's and back.

use opcua::types::{
    BinaryDecodable, ByteStringBody, ContextOwned, DataValue, EUInformation, ExtensionObject, StatusCode, UAString,
    Variant, VariantScalarTypeId,
};
use packgate_engine::Value;
use packgate_mappings::{Bad, value_from_number};
use packgate_protocols::{Number, SignalType};

use super::browse::{Namespaces, PACKML};

const COUNT_ENCODING: u32 = 69;
const ALARM_ENCODING: u32 = 74;

/// `is_code` marks a stop reason or warning, where no entry at all means that there is none.
pub(super) fn read(
    read: &DataValue,
    data_type: SignalType,
    is_code: bool,
    namespaces: &Namespaces,
) -> Result<Value, Bad> {
    match read.status() {
        StatusCode::BadWaitingForInitialData => return Err(Bad::Waiting),
        // Uncertain is what a server says of a last known value.
        status if !status.is_good() => return Err(Bad::Refused),
        _ => {}
    }
    let number = match read.value.as_ref().unwrap_or(&Variant::Empty) {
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

fn text(text: &UAString) -> Result<Value, Bad> {
    let too_long = text.as_ref().encode_utf16().count() > Value::MAX_TEXT_UNITS;
    if too_long { Err(Bad::Unmapped) } else { Ok(Value::text(text.as_ref())) }
}

/// Such a number does not overflow at 32 bits: if it is too large for its tag, it is bad.
pub(super) fn has_64_bits(read: &DataValue) -> bool {
    matches!(read.value, Some(Variant::Int64(_) | Variant::UInt64(_) | Variant::Double(_)))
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
    use super::*;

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
