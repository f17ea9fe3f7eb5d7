//! Maps paths between the URL that clients call and the upstream's own.

use url::{Position, Url};

use super::normalize::segments;
use super::spec::HttpSpec;
use crate::protocol::error::Result;

/// One of a resource's URIs, and where its path is at the upstream.
pub(super) struct Site {
    pub(super) scheme: String,
    pub(super) host: String,
    /// Without a last slash.
    pub(super) path: String,
    /// The path that replaces it, if any.
    upstream: Option<String>,
}

/// Returns what follows `prefix` in `path`, if that is nothing or starts with a slash.
pub(super) fn below<'a>(prefix: &str, path: &'a str) -> Option<&'a str> {
    let rest = path.strip_prefix(prefix.trim_end_matches('/'))?;
    (rest.is_empty() || rest.starts_with('/')).then_some(rest)
}

impl Site {
    pub(super) fn new(uri: &str, upstream: Option<&HttpSpec>) -> Option<Self> {
        let url = Url::parse(uri).ok()?;
        let upstream = upstream.filter(|spec| spec.replaces_path);
        Some(Self {
            scheme: url.scheme().to_owned(),
            host: url[Position::BeforeHost..Position::AfterPort].to_owned(),
            path: url.path().trim_end_matches('/').to_owned(),
            upstream: upstream.map(|spec| spec.url.path().to_owned()),
        })
    }

    pub(super) fn is_endpoint(&self, path: &str) -> bool {
        matches!(below(&self.path, path), Some("" | "/"))
    }

    pub(super) fn mapped_subpath<'a>(&self, path: &'a str) -> Option<&'a str> {
        self.upstream.as_ref().and(below(&self.path, path))
    }

    /// Returns `None` for a path outside the resource, which has no place at the upstream.
    pub(super) fn to_upstream(&self, path: &str) -> Result<Option<String>> {
        let Some(upstream) = &self.upstream else {
            return Ok(Some(path.to_owned()));
        };
        Ok(match below(&self.path, path) {
            None => None,
            Some("") => Some(upstream.clone()),
            Some("/") if self.path.is_empty() => Some(upstream.clone()),
            Some(rest) => {
                // With `..`, it could reach what lies beside the upstream's path.
                segments(rest)?;
                Some(format!("{}{rest}", upstream.trim_end_matches('/')))
            }
        })
    }

    /// Returns `None` for a path that no public one is mapped to.
    pub(super) fn to_public(&self, upstream_path: &str) -> Option<String> {
        let Some(upstream) = &self.upstream else {
            return Some(upstream_path.to_owned());
        };
        Some(
            match format!("{}{}", self.path, below(upstream, upstream_path)?) {
                path if path.is_empty() => "/".to_owned(),
                path => path,
            },
        )
    }

    /// Like [`Site::to_public`], but puts any other path under the resource's. Only a path that the
    /// guard knows is mapped back.
    pub(super) fn make_public(&self, upstream_path: &str) -> String {
        self.to_public(upstream_path)
            .unwrap_or_else(|| format!("{}{upstream_path}", self.path))
    }

    /// What `X-Forwarded-Prefix` says. It is empty if nothing was taken off the path.
    pub(super) fn prefix(&self) -> &str {
        match &self.upstream {
            Some(upstream) => self
                .path
                .strip_suffix(upstream.trim_end_matches('/'))
                .unwrap_or(&self.path),
            None => "",
        }
    }

    /// Takes the prefix off a path that the upstream has built with it.
    pub(super) fn without_prefix<'a>(&self, path: &'a str) -> &'a str {
        below(self.prefix(), path)
            .filter(|rest| !rest.is_empty())
            .unwrap_or(path)
    }

    /// Returns the upstream's path for a request to one of the public paths. Each is written as the
    /// upstream knows it, or as clients call it.
    pub(super) fn public_target(&self, public_paths: &[String], path: &str) -> Option<String> {
        public_paths
            .iter()
            .find_map(|listed| match below(&self.path, listed) {
                Some(_) if !self.path.is_empty() => {
                    self.to_upstream(listed).ok()?.filter(|_| listed == path)
                }
                _ => (listed == path || self.make_public(listed) == path).then(|| listed.clone()),
            })
    }

    /// Rewrites a redirect to the upstream's own address, which clients cannot reach.
    pub(super) fn location(&self, upstream_origin: &str, location: &str) -> Option<String> {
        let public_origin = format!("{}://{}", self.scheme, self.host);
        let origin = if location.starts_with(&public_origin) {
            &*public_origin
        } else {
            ""
        };
        let target = location
            .strip_prefix(upstream_origin)
            .or(location.strip_prefix(origin))?;
        if !target.starts_with('/') || target.starts_with("//") {
            return None;
        }
        let (path, rest) = target.split_at(target.find(['?', '#']).unwrap_or(target.len()));
        let public = self
            .to_public(self.without_prefix(path))
            .filter(|it| !it.starts_with("//"));
        Some(format!(
            "{origin}{}{rest}",
            public.as_deref().unwrap_or(path)
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn site(public: &str, upstream: &str) -> Site {
        Site {
            scheme: "https".to_owned(),
            host: "mcp.example".to_owned(),
            path: public.to_owned(),
            upstream: Some(upstream.to_owned()),
        }
    }

    #[test]
    fn a_path_is_mapped_there_and_back() {
        for (public, upstream, called, mapped) in [
            ("/mcp/a", "/mcp", "/mcp/a", "/mcp"),
            ("/mcp/a", "/mcp", "/mcp/a/", "/mcp/"),
            ("/mcp/a", "/v1/", "/mcp/a/x", "/v1/x"),
            ("/mcp/a", "/", "/mcp/a/x", "/x"),
            ("", "/mcp", "/", "/mcp"),
        ] {
            let site = site(public, upstream);
            assert_eq!(site.to_upstream(called).unwrap().unwrap(), mapped);
            assert_eq!(site.to_public(mapped).unwrap(), called);
        }
        assert_eq!(site("/mcp/a", "/mcp").to_upstream("/mcp/ab").unwrap(), None);
    }

    #[test]
    fn a_redirect_is_made_public() {
        let site = site("/team/mcp", "/mcp");
        for (location, public) in [
            ("http://10.0.0.1/mcp/?a=/mcp", Some("/team/mcp/?a=/mcp")),
            ("/mcp/x", Some("/team/mcp/x")),
            ("/team/mcp/x", Some("/team/mcp/x")),
            (
                "https://mcp.example/mcp/",
                Some("https://mcp.example/team/mcp/"),
            ),
            ("http://10.0.0.1/other", Some("/other")),
            ("http://10.0.0.1//evil.example", None),
            ("https://elsewhere.example/mcp", None),
            ("next", None),
        ] {
            assert_eq!(
                site.location("http://10.0.0.1", location).as_deref(),
                public,
                "{location}"
            );
        }
    }
}
