//! The async closures that the store runs. It runs them on other threads, so their futures must be `Send`.

use super::Db;
use crate::protocol::error::Result;

/// `async move |db| ...`
pub(crate) trait DbClosure<T>:
    AsyncFnOnce(&mut Db) -> Result<T> + for<'a> Start<(&'a mut Db,), Result<T>, Future: Send> + Send + 'static
{
}

impl<T, F> DbClosure<T> for F where
    F: AsyncFnOnce(&mut Db) -> Result<T>
        + for<'a> Start<(&'a mut Db,), Result<T>, Future: Send>
        + Send
        + 'static
{
}

/// `async move |context, db| ...`, for wrappers that hand the work something of their own.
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

/// Names the future of an async closure, which `AsyncFnOnce` does not let a bound do.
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
