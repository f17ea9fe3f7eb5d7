//! Closes a connection if the response was sent before its chunked request body was read. Once such
//! a body is dropped, actix drains it with no timeout, so an unauthenticated caller could occupy
//! every connection. If the body is kept alive instead, actix closes the connection.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use actix_web::HttpMessage;
use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::dev::{Payload, ServiceRequest, ServiceResponse};
use actix_web::http::header;
use actix_web::middleware::Next;
use bytes::Bytes;
use futures_util::{StreamExt, stream};

/// A response body that keeps the request body alive.
pub(crate) struct Holding {
    body: BoxBody,
    _request_body: Option<Rc<RefCell<Payload>>>,
}

pub(crate) async fn close_if_unread(
    mut request: ServiceRequest,
    next: Next<impl MessageBody + 'static>,
) -> actix_web::Result<ServiceResponse<Holding>> {
    let held = request
        .headers()
        .contains_key(header::TRANSFER_ENCODING)
        .then(|| {
            let held = Rc::new(RefCell::new(request.take_payload()));
            let lent = Rc::clone(&held);
            let chunks = stream::poll_fn(move |context| lent.borrow_mut().poll_next_unpin(context));
            request.set_payload(chunks.boxed_local().into());
            held
        });
    Ok(next.call(request).await?.map_body(|_, body| Holding {
        body: body.boxed(),
        _request_body: held,
    }))
}

impl MessageBody for Holding {
    type Error = <BoxBody as MessageBody>::Error;

    fn size(&self) -> BodySize {
        self.body.size()
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Self::Error>>> {
        Pin::new(&mut self.body).poll_next(context)
    }
}
