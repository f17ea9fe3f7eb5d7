//! Closes a connection whose chunked body was answered before it was read. Once such a body is dropped, actix
//! drains it with no time limit, so that a stranger could hold every connection. While it is held, actix closes.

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

/// An answer's body, which keeps the request's alive.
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
