//! Machine descriptions: PDACONF.XML files and tag lists.

mod model;

pub use model::{Connection, DataPoint, Description, Identity, List, Texts};
