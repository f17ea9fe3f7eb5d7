//! How a command fails.

use crate::startup::StartError;

/// Why a command failed. The text says how to fix it.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Unreachable(String),
}

impl Failure {
    pub(super) fn refused(why: impl std::fmt::Display) -> Self {
        Self::Refused(why.to_string())
    }
}

impl From<StartError> for Failure {
    fn from(error: StartError) -> Self {
        Self::refused(error)
    }
}

pub(super) type Outcome<T = ()> = Result<T, Failure>;
