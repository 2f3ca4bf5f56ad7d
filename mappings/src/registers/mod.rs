//! Values in Modbus registers: the map that the server presents, and the encodings that machines use.

mod encoding;
mod image;
mod map;
mod order;
mod span;

pub use encoding::{Encoding, Format};
pub use image::{Image, Unreadable};
pub use map::{COMMAND_BLOCK, Field, Map, Overlap, Placement, RESULT, Slot};
pub use order::ByteOrder;
pub use span::{Span, merge};
