//! What 32 bits say about their own type.
//!
//! The integers that machines count and the Reals that they measure occupy different bit patterns, apart from the
//! integers around one thousand million.

use packgate_protocols::{Category, DataType, TagNumber};

/// The integer type of bits that make no sense as a Real.
pub(crate) fn integer_type(bits: u32) -> Option<DataType> {
    let real = f32::from_bits(bits);
    if (-1_000_000..0).contains(&bits.cast_signed()) {
        Some(DataType::Signed32)
    } else {
        (real.is_sign_positive() && real != 0.0 && real < 1e-20).then_some(DataType::Unsigned32)
    }
}

/// The bits as a Real, if that is of a size that machines measure.
pub(crate) fn as_real(bits: u32) -> Option<f32> {
    Some(f32::from_bits(bits)).filter(|real| (1e-3..1e7).contains(&real.abs()))
}

/// Whether a Real has at most five digits, such as 900 or 2.75. About one integer in three hundred reads so.
pub(crate) fn is_round(real: f32) -> bool {
    format!("{real:.4e}").parse() == Ok(real)
}

/// Whether the standard has Reals at this number, so that an integer of a thousand million would be absurd.
pub(crate) fn is_measurement(number: TagNumber) -> bool {
    matches!(number.0, 401..=403) || number.category() == Category::MeasuredValues
}

/// The likeliest type for a value, given the type that is `usual` for its number if there is one.
pub(crate) fn guess(number: TagNumber, bits: u32, usual: Option<DataType>) -> DataType {
    let is_real = as_real(bits).is_some_and(|real| is_measurement(number) || is_round(real));
    match (usual, integer_type(bits)) {
        (Some(DataType::Hex32), _) => DataType::Hex32,
        _ if is_real => DataType::Real,
        (Some(usual @ (DataType::Unsigned32 | DataType::Signed32)), _) => usual,
        (_, Some(integer)) => integer,
        (Some(DataType::Real), None) => DataType::Real,
        _ if is_measurement(number) => DataType::Real,
        _ => DataType::Unsigned32,
    }
}
