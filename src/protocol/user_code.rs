//! The code that a person copies from a device (RFC 8628 §6.1).

use std::fmt;

use rand::seq::IndexedRandom;
use serde::{Deserialize, Serialize};

/// Has no vowels, so that no words form, and no digits, so that no characters look alike. Eight
/// characters give 34 bits.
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

    /// Parses a typed code, ignoring case, spaces and dashes.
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
