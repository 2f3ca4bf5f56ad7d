//! Hands an answer to its client piece by piece, and counts what is left among the unread answers.

use std::sync::Arc;

use axum::body::{Body, BodyDataStream, Bytes, HttpBody};
use axum::http::header::CONTENT_LENGTH;
use axum::response::Response;
use futures::{StreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::runtime::Share;

const PIECE: usize = 32 * 1024;

/// Limits how many large answers of one kind are being made, or are waiting for room.
#[derive(Clone)]
pub(super) struct Turns(Arc<Semaphore>);

/// Goes into the extensions of its answer, and ends when that has found room.
#[derive(Clone)]
pub(super) struct Turn {
    _permit: Arc<OwnedSemaphorePermit>,
}

impl Turns {
    pub(super) fn new(count: usize) -> Self {
        Self(Arc::new(Semaphore::new(count)))
    }

    pub(super) async fn wait(&self) -> anyhow::Result<Turn> {
        Ok(Turn { _permit: Arc::new(self.0.clone().acquire_owned().await?) })
    }
}

/// In the extensions of a streamed answer: the bytes that it keeps in memory beside its current chunk.
#[derive(Clone, Copy)]
pub(super) struct KeptBytes(pub usize);

pub(super) async fn deliver(response: Response, share: Share) -> Response {
    let (mut head, body) = response.into_parts();
    let turn = head.extensions.remove::<Turn>();
    let kept = head.extensions.remove().map_or(0, |KeptBytes(bytes)| bytes);
    match body.size_hint().exact().map(|length| length as usize) {
        Some(..=PIECE) => return Response::from_parts(head, body),
        Some(length) => {
            head.headers.insert(CONTENT_LENGTH, length.into());
            if turn.is_some() { share.resize_when_free(length).await } else { share.resize(length) }
        }
        None => share.resize(kept),
    }
    let delivery = Delivery { chunks: body.into_data_stream(), rest: Bytes::new(), kept, share };
    Response::from_parts(head, Body::from_stream(stream::try_unfold(delivery, Delivery::next_piece)))
}

struct Delivery {
    chunks: BodyDataStream,
    /// Of the current chunk.
    rest: Bytes,
    kept: usize,
    share: Share,
}

impl Delivery {
    /// It is asked for only when the connection has room for it.
    async fn next_piece(mut self) -> Result<Option<(Bytes, Self)>, axum::Error> {
        self.share.note_read();
        if self.rest.is_empty() {
            let Some(chunk) = self.chunks.next().await else { return Ok(None) };
            self.rest = chunk?;
            self.share.resize(self.kept + self.rest.len());
        }
        // A slice would keep the whole chunk in memory after its share has ended.
        let piece = Bytes::copy_from_slice(&self.rest.split_to(PIECE.min(self.rest.len())));
        Ok(Some((piece, self)))
    }
}
