//! Engineering units, from the text in a description to the codes of UNECE Recommendation 20.

use opcua::types::EUInformation;

/// The code, the name, and the ways in which descriptions write a unit.
const UNITS: &[(&str, &str, &[&str])] = &[
    ("C62", "one", &["1", "pcs", "pieces", "Stk", "Stück"]),
    ("C94", "reciprocal minute", &["1/min", "/min"]),
    ("H10", "reciprocal hour", &["1/h", "/h"]),
    ("C97", "reciprocal second", &["1/s", "/s"]),
    ("P1", "percent", &["%"]),
    ("59", "part per million", &["ppm"]),
    ("CEL", "degree Celsius", &["°C", "degC"]),
    ("FAH", "degree Fahrenheit", &["°F", "degF"]),
    ("KEL", "kelvin", &["K"]),
    ("BAR", "bar", &["bar"]),
    ("MBR", "millibar", &["mbar"]),
    ("PAL", "pascal", &["Pa"]),
    ("KPA", "kilopascal", &["kPa"]),
    ("C26", "millisecond", &["ms"]),
    ("SEC", "second", &["s"]),
    ("MIN", "minute", &["min"]),
    ("HUR", "hour", &["h"]),
    ("MMT", "millimetre", &["mm"]),
    ("MTR", "metre", &["m"]),
    ("MTS", "metre per second", &["m/s"]),
    ("2X", "metre per minute", &["m/min"]),
    ("MLT", "millilitre", &["ml", "mL"]),
    ("LTR", "litre", &["l", "L"]),
    ("HLT", "hectolitre", &["hl", "hL"]),
    ("MTQ", "cubic metre", &["m³", "m3"]),
    ("L2", "litre per minute", &["l/min", "L/min"]),
    ("E32", "litre per hour", &["l/h", "L/h"]),
    ("MQH", "cubic metre per hour", &["m³/h", "m3/h"]),
    ("GRM", "gram", &["g"]),
    ("KGM", "kilogram", &["kg"]),
    ("GL", "gram per litre", &["g/l", "g/L"]),
    ("M1", "milligram per litre", &["mg/l", "mg/L"]),
    ("G42", "microsiemens per centimetre", &["µS/cm", "uS/cm"]),
    ("H61", "millisiemens per centimetre", &["mS/cm"]),
    ("AMP", "ampere", &["A"]),
    ("VLT", "volt", &["V"]),
    ("HTZ", "hertz", &["Hz"]),
    ("KWT", "kilowatt", &["kW"]),
    ("KWH", "kilowatt hour", &["kWh"]),
];

/// The unit that `text` names. One that is not in the table keeps its text and has the id -1, "not available".
pub(super) fn information(text: &str) -> EUInformation {
    let known = UNITS.iter().find(|(.., spellings)| spellings.contains(&text.trim()));
    EUInformation {
        namespace_uri: "http://www.opcfoundation.org/UA/units/un/cefact".into(),
        unit_id: known.map_or(-1, |(code, ..)| code.bytes().fold(0, |id, letter| id << 8 | i32::from(letter))),
        display_name: text.into(),
        description: known.map_or("", |(_, name, _)| name).into(),
    }
}
