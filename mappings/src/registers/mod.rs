//! Values in Modbus registers, and the register map that the gateway serves.
