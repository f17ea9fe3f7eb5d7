//! What a resource server tells clients about itself (RFC 9728).

use std::sync::Arc;

use serde_json::{Value, json};
use url::{Position, Url};

use super::Refusal;
use crate::crypto::dpop;
use crate::protocol::feed::ResourceProfile;

pub(crate) const METADATA_PATH: &str = "/.well-known/oauth-protected-resource";

/// A protected resource, under one of its URIs.
#[derive(Clone, Debug)]
pub struct Resource {
    profile: Arc<ResourceProfile>,
    /// The index of the alias in use, or `None` for the resource's `uri`.
    alias: Option<usize>,
    /// Whether the request being answered used the `DPoP` scheme.
    asked_with_dpop: bool,
}

impl Resource {
    pub(super) fn new(profile: ResourceProfile) -> Self {
        Self {
            profile: Arc::new(profile),
            alias: None,
            asked_with_dpop: false,
        }
    }

    /// Returns the resource with its challenges in the scheme of this `Authorization` header
    /// (RFC 9449 §7.2).
    #[must_use]
    pub fn answering(self, authorization: Option<&str>) -> Self {
        Self {
            asked_with_dpop: dpop::token_in("DPoP", authorization).is_some(),
            ..self
        }
    }

    pub(crate) fn profile(&self) -> &ResourceProfile {
        &self.profile
    }

    /// The URI as it is registered, which is the audience of its tokens.
    pub fn uri(&self) -> &str {
        &self.profile.uri
    }

    /// The resource under the URI that matches a request for `path` at `host`. Clients check that
    /// the metadata names the URL that they called, so a request to an alias must be answered under
    /// that alias.
    #[must_use]
    pub fn as_called(&self, host: &str, path: &str) -> Self {
        let fit = |candidate: &Self| {
            let url = Url::parse(candidate.public_uri()).ok()?;
            let own_path = url.path().trim_end_matches('/');
            let covers = path
                .strip_prefix(own_path)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
            let same_host =
                url[Position::BeforeHost..Position::AfterPort].eq_ignore_ascii_case(host);
            Some((same_host, covers.then_some(own_path.len())))
        };
        let aliases = (0..self.profile.aliases.len()).rev().map(Some);
        let candidates = aliases.chain([None]).map(|alias| Self {
            alias,
            ..self.clone()
        });
        candidates.max_by_key(fit).unwrap_or_else(|| self.clone())
    }

    pub(crate) fn public_uri(&self) -> &str {
        self.alias
            .and_then(|alias| self.profile.aliases.get(alias))
            .unwrap_or(&self.profile.uri)
    }

    /// Where clients look for [`Resource::metadata`] (RFC 9728 §3.1). Serve it there.
    pub fn metadata_url(&self) -> String {
        let url = |url: Url| {
            format!(
                "{}{METADATA_PATH}{}",
                &url[..Position::BeforePath],
                url.path().trim_end_matches('/')
            )
        };
        Url::parse(self.public_uri()).map(url).unwrap_or_default()
    }

    /// The protected resource metadata (RFC 9728 §2).
    pub fn metadata(&self) -> Value {
        json!({
            "resource": self.public_uri(),
            "resource_name": self.profile.name,
            "authorization_servers": [self.profile.issuer],
            "scopes_supported": self.profile.scopes,
            "bearer_methods_supported": ["header"],
            "dpop_signing_alg_values_supported": dpop::ALGORITHMS,
            "dpop_bound_access_tokens_required": self.profile.require_dpop,
        })
    }

    /// The `WWW-Authenticate` header for a refusal, if it calls for one (RFC 6750 §3,
    /// RFC 9728 §5.1).
    pub fn challenge(&self, refusal: Refusal) -> Option<String> {
        match refusal {
            Refusal::RateLimited | Refusal::Unavailable => None,
            Refusal::InsufficientScope(scope) => {
                Some(self.challenge_for(Some(refusal.code()), scope))
            }
            _ => Some(self.challenge_for(
                (refusal != Refusal::Missing).then(|| refusal.code()),
                &self.profile.default_scopes.join(" "),
            )),
        }
    }

    pub(crate) fn challenge_for(&self, error: Option<&str>, scope: &str) -> String {
        let error = error
            .map(|code| format!(r#"error="{code}", "#))
            .unwrap_or_default();
        let start = match self.asked_with_dpop || self.profile.require_dpop {
            true => format!(r#"DPoP {error}algs="{}", "#, dpop::ALGORITHMS.join(" ")),
            false => format!("Bearer {error}"),
        };
        format!(
            r#"{start}resource_metadata="{}", scope="{scope}""#,
            self.metadata_url()
        )
    }
}
