//! The async closures that the store runs. It runs them on other threads, so their futures must be
//! `Send`.

use std::any::Any;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::Db;
use crate::protocol::error::{Error, Result};

/// A transaction or query closure: `async move |db| ...`.
pub(crate) trait DbClosure<T>:
    AsyncFnOnce(&mut Db) -> Result<T>
    + for<'a> Start<(&'a mut Db,), Result<T>, Future: Send>
    + Send
    + 'static
{
}

impl<T, F> DbClosure<T> for F where
    F: AsyncFnOnce(&mut Db) -> Result<T>
        + for<'a> Start<(&'a mut Db,), Result<T>, Future: Send>
        + Send
        + 'static
{
}

/// A closure that also takes a context from a wrapper: `async move |context, db| ...`.
pub(crate) trait DbClosureWith<C, T>:
    AsyncFnOnce(C, &mut Db) -> Result<T>
    + for<'a> Start<(C, &'a mut Db), Result<T>, Future: Send>
    + Send
    + 'static
{
}

impl<C, T, F> DbClosureWith<C, T> for F where
    F: AsyncFnOnce(C, &mut Db) -> Result<T>
        + for<'a> Start<(C, &'a mut Db), Result<T>, Future: Send>
        + Send
        + 'static
{
}

/// Names the future type of an async closure, which an `AsyncFnOnce` bound cannot do.
pub(crate) trait Start<Arguments, R> {
    type Future: Future<Output = R>;

    fn start(self, arguments: Arguments) -> Self::Future;
}

impl<A, R, F: FnOnce(A) -> Fut, Fut: Future<Output = R>> Start<(A,), R> for F {
    type Future = Fut;

    fn start(self, (a,): (A,)) -> Fut {
        self(a)
    }
}

impl<A, B, R, F: FnOnce(A, B) -> Fut, Fut: Future<Output = R>> Start<(A, B), R> for F {
    type Future = Fut;

    fn start(self, (a, b): (A, B)) -> Fut {
        self(a, b)
    }
}

/// A closure's type-erased result.
pub(crate) type Output = Box<dyn Any + Send>;

/// A type-erased closure, so that the code which runs it is compiled once and not for each closure.
pub(crate) type Erased<C> =
    Box<dyn for<'a> FnOnce(C, &'a mut Db) -> BoxFuture<'a, Result<Output>> + Send>;

pub(super) fn erase<T: Send + 'static>(closure: impl DbClosure<T>) -> Erased<()> {
    Box::new(move |(), db| Box::pin(closure.start((db,)).map(hide)))
}

pub(crate) fn erase_with<C: 'static, T: Send + 'static>(
    closure: impl DbClosureWith<C, T>,
) -> Erased<C> {
    Box::new(move |context, db| Box::pin(closure.start((context, db)).map(hide)))
}

/// Supplies an erased closure's context.
pub(crate) fn bind<C: Send + 'static>(closure: Erased<C>, context: C) -> Erased<()> {
    Box::new(move |(), db| closure(context, db))
}

fn hide<T: Send + 'static>(result: Result<T>) -> Result<Output> {
    Ok(Box::new(result?))
}

pub(crate) fn reveal<T: 'static>(result: Result<Output>) -> Result<T> {
    result?
        .downcast()
        .map(|value| *value)
        .map_err(|_| Error::internal("a closure returned another type"))
}
