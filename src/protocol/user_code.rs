//! The code that a person copies from a device (RFC 8628 §6.1).

use std::fmt;

use rand::seq::IndexedRandom;
use serde::{Deserialize, Serialize};

/// Without vowels no word forms, and without digits nothing looks alike. Eight give 34 bits.
const ALPHABET: &[u8] = b"BCDFGHJKLMNPQRSTVWXZ";
const LENGTH: usize = 8;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct UserCode(String);

impl UserCode {
    pub(crate) fn generate() -> Self {
        Self(
            (0..LENGTH)
                .filter_map(|_| ALPHABET.choose(&mut rand::rng()))
                .map(|&letter| char::from(letter))
                .collect(),
        )
    }

    /// Case, spaces and dashes do not matter.
    pub(crate) fn parse(typed: &str) -> Option<Self> {
        let letters: String = typed
            .chars()
            .filter(|c| c.is_alphanumeric())
            .map(|c| c.to_ascii_uppercase())
            .collect();
        (letters.len() == LENGTH && letters.bytes().all(|letter| ALPHABET.contains(&letter)))
            .then_some(Self(letters))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for UserCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (left, right) = self.0.split_at_checked(LENGTH / 2).unwrap_or_default();
        write!(f, "{left}-{right}")
    }
}
