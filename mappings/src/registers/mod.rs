//! Values in Modbus registers: the map that the server presents, and the encodings that machines use.

mod encoding;
mod format;
mod image;
mod map;
mod order;
mod span;

pub use encoding::{Encoding, SignalEncoding};
pub use format::{Format, SignalFormat};
pub use image::{Image, SignalImage, Unreadable};
pub use map::{COMMAND_BLOCK, Field, Map, Overlap, Placement, RESULT, Slot};
pub use order::ByteOrder;
pub use span::{Span, merge};
