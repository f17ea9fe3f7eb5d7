//! Finds the resource that a `resource` parameter names.

use std::collections::HashMap;

use super::error::{Code, Result};
use super::resource::ResourceSpec;
use super::resource_uri::UriKey;
use super::text::quoted;

/// Maps each URI of a resource to the resource's position in a list.
#[derive(Default)]
pub(crate) struct ResourceIndex {
    /// A fast path that avoids parsing a URI that is written exactly as it was registered.
    by_spelling: HashMap<String, usize>,
    by_uri: HashMap<UriKey, usize>,
    by_origin: HashMap<String, Vec<usize>>,
}

impl ResourceIndex {
    pub(crate) fn new<'a>(resources: impl Iterator<Item = &'a ResourceSpec>) -> Self {
        let mut index = Self::default();
        for (position, resource) in resources.enumerate() {
            for uri in resource.uris() {
                let Ok(key) = UriKey::parse(uri) else {
                    continue;
                };
                index.by_spelling.insert(uri.clone(), position);
                let sharing = index.by_origin.entry(key.origin.clone()).or_default();
                if !sharing.contains(&position) {
                    sharing.push(position);
                }
                index.by_uri.insert(key, position);
            }
        }
        index
    }

    /// Finds the resource that `uri` names. A bare origin matches if exactly one resource at that
    /// origin satisfies `is_candidate`.
    pub(crate) fn find(&self, uri: &str, is_candidate: impl Fn(usize) -> bool) -> Result<usize> {
        if let Some(&position) = self.by_spelling.get(uri) {
            return Ok(position);
        }
        let key = UriKey::parse(uri)?;
        if let Some(&position) = self.by_uri.get(&key) {
            return Ok(position);
        }
        let sharing = self
            .by_origin
            .get(&key.origin)
            .filter(|_| key.rest.is_empty());
        let mut candidates = sharing
            .into_iter()
            .flatten()
            .copied()
            .filter(|&position| is_candidate(position));
        match (candidates.next(), candidates.next()) {
            (Some(only), None) => Ok(only),
            (Some(_), Some(_)) => Err(Code::InvalidTarget.because(format!(
                "Several resources share the origin {}. Send the full URL.",
                quoted(uri)
            ))),
            (None, _) => Err(Code::InvalidTarget.because(format!(
                "No resource is registered as {}. Check the URL, or have an admin run `hallpass \
                 resource add`.",
                quoted(uri)
            ))),
        }
    }
}
