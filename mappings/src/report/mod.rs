//! Production reports: OEE, shifts and the causes of line stops.
