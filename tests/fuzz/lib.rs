//! What the fuzz targets of the stream decoders share.

use std::fmt::Debug;

use bytes::BytesMut;

/// Decodes `data`, whose first byte chooses how TCP cuts the rest, and asserts that the cuts make no
/// difference and that the decoder never holds on to more than `most_pending` bytes. Returns the messages.
pub fn decode_stream<T: PartialEq + Debug, E: PartialEq + Debug>(
    data: &[u8],
    most_pending: usize,
    decode: impl Fn(&mut BytesMut) -> Result<Option<T>, E>,
) -> Vec<T> {
    let Some((&cut, stream)) = data.split_first() else { return Vec::new() };
    let in_pieces = |size: usize| {
        let mut buffer = BytesMut::new();
        let mut messages = Vec::new();
        for piece in stream.chunks(size) {
            buffer.extend_from_slice(piece);
            while let Some(decoded) = decode(&mut buffer).transpose() {
                match decoded {
                    Ok(message) => messages.push(message),
                    Err(error) => return (messages, Some(error)),
                }
            }
            assert!(buffer.len() <= most_pending);
        }
        (messages, None)
    };
    let whole = in_pieces(usize::MAX);
    assert_eq!(in_pieces(usize::from(cut) + 1), whole);
    whole.0
}
