//! Pure translation between WS data points and PackML.
