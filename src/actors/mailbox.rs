//! A supervised actor's address, with a bound on the messages that are waiting or being worked on.

use std::sync::Arc;

use actix::{Actor, Addr, Context, Handler, Message, Supervised, Supervisor};
use tokio::sync::Semaphore;

use crate::protocol::error::{Error, Result};

/// A message with the tracing span of its request, so that the actor's log lines identify the
/// request.
pub(crate) struct Traced<M> {
    pub(super) message: M,
    pub(super) span: tracing::Span,
}

impl<M: Message> Message for Traced<M> {
    type Result = M::Result;
}

pub(crate) struct Mailbox<A: Actor> {
    address: Addr<A>,
    /// One permit per message in flight. actix's own bound is not enough: it blocks the sender when
    /// the mailbox is full, and does not count a handler's future.
    places: Arc<Semaphore>,
}

impl<A: Actor> Clone for Mailbox<A> {
    fn clone(&self) -> Self {
        Self {
            address: self.address.clone(),
            places: Arc::clone(&self.places),
        }
    }
}

impl<A: Actor<Context = Context<A>> + Supervised> Mailbox<A> {
    pub(super) fn start(actor: A, capacity: usize) -> Self {
        Self::start_sharing(actor, capacity, Arc::new(Semaphore::new(capacity)))
    }

    /// Starts an actor that shares its state, and therefore its bound, with others. `places` must
    /// have been created with `capacity` permits.
    pub(super) fn start_sharing(actor: A, capacity: usize, places: Arc<Semaphore>) -> Self {
        let address = Supervisor::start(move |context: &mut Context<A>| {
            context.set_mailbox_capacity(capacity);
            actor
        });
        Self { address, places }
    }

    /// Sends `message` and waits for the reply. Fails at once with 503 if the mailbox is full.
    pub(crate) async fn ask<M, T>(&self, message: M) -> Result<T>
    where
        A: Handler<Traced<M>>,
        M: Message<Result = Result<T>> + Send + 'static,
        T: Send + 'static,
    {
        let overloaded = |_| {
            Error::unavailable(
                "The server is overloaded: `server.mailbox_size` is reached. Try again in a \
                 moment.",
            )
        };
        let _place = self.places.try_acquire().map_err(overloaded)?;
        self.address
            .send(Traced {
                message,
                span: tracing::Span::current(),
            })
            .await
            .map_err(Error::internal)?
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;
    use crate::protocol::error::Code;

    struct Gate(Rc<Semaphore>);
    struct Pass;
    struct Explode;

    impl Actor for Gate {
        type Context = Context<Self>;
    }
    impl Supervised for Gate {}

    async fn pass(gate: &Semaphore, _: Pass) -> Result<()> {
        gate.acquire().await.map(drop).map_err(Error::internal)
    }

    async fn explode(_: &Semaphore, _: Explode) -> Result<()> {
        panic!("on purpose")
    }

    answers!(Gate { Pass => pass: (), Explode => explode: (), });

    #[actix::test]
    async fn a_full_mailbox_answers_503_and_then_recovers() {
        let gate = Rc::new(Semaphore::new(0));
        let mailbox = Mailbox::start(Gate(Rc::clone(&gate)), 1);
        let (first, second) = tokio::join!(biased; mailbox.ask(Pass), async {
            let refused = mailbox.ask(Pass).await;
            gate.add_permits(1);
            refused
        });
        assert!(first.is_ok());
        assert_eq!(second.unwrap_err().code, Code::Unavailable);
        assert!(mailbox.ask(Pass).await.is_ok());
    }

    #[actix::test]
    async fn a_panic_fails_one_message_and_not_the_actor() {
        let mailbox = Mailbox::start(Gate(Rc::new(Semaphore::new(1))), 1);
        assert_eq!(
            mailbox.ask(Explode).await.unwrap_err().code,
            Code::ServerError
        );
        assert!(mailbox.ask(Pass).await.is_ok());
    }
}
