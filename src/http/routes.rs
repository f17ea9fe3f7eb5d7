//! The route table. Routing, authentication of admins, CORS and `/openapi.json` all come from it.

use std::rc::Rc;

use actix_web::HttpResponse;
use actix_web::http::Method;
use futures_util::future::LocalBoxFuture;

use super::call::Call;
use super::openapi::Description;
use crate::admin::Admin;
use crate::protocol::error::Result;

type Handler = Rc<dyn Fn(Call) -> LocalBoxFuture<'static, Result<HttpResponse>>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Audience {
    /// JSON that a page of any origin may request, without credentials.
    Anyone,
    /// JSON, with no CORS.
    Servers,
    /// JSON, with an admin token.
    Admins,
    /// HTML pages, whose errors are also pages.
    People,
}

#[derive(Clone)]
pub(super) struct Route {
    pub(super) method: Method,
    /// The route's paths. The first is the documented one.
    pub(super) paths: Vec<String>,
    pub(super) audience: Audience,
    pub(super) description: Option<Description>,
    /// Whether `paths` are also served outside the issuer's path.
    pub(super) at_root: bool,
    pub(super) handler: Handler,
}

#[derive(Default)]
pub(super) struct Routes(pub(super) Vec<Route>);

impl Routes {
    pub(super) fn add(
        &mut self,
        audience: Audience,
        method: Method,
        path: &str,
        handler: impl AsyncFn(Call) -> Result<HttpResponse> + Copy + 'static,
    ) -> &mut Route {
        let handler: Handler = Rc::new(move |call| Box::pin(async move { handler(call).await }));
        self.0.push_mut(Route {
            method,
            paths: vec![path.to_owned()],
            audience,
            description: None,
            at_root: false,
            handler,
        })
    }

    /// Adds an admin route. The token is checked before the path or the body is read.
    pub(super) fn admin(
        &mut self,
        method: Method,
        path: &str,
        handler: impl AsyncFn(Admin, Call) -> Result<HttpResponse> + Copy + 'static,
    ) -> &mut Route {
        self.add(
            Audience::Admins,
            method,
            &format!("/admin{path}"),
            async move |call: Call| {
                let admin = call.admin().await?;
                if call.request.method().is_safe() {
                    return handler(admin, call).await;
                }
                let operation = format!(
                    "{} {}",
                    call.request.method(),
                    call.request.match_pattern().unwrap_or_default()
                );
                let answer = async {
                    admin
                        .require_write()
                        .map(|()| handler(admin.clone(), call))?
                        .await
                }
                .await;
                if let Err(error) = &answer {
                    admin.note_refusal(operation, error).await;
                }
                answer
            },
        )
    }
}

impl Route {
    pub(super) fn also_at(&mut self, paths: &[&str]) -> &mut Self {
        let others: Vec<String> = paths
            .iter()
            .map(|path| (*path).to_owned())
            .filter(|path| !self.paths.contains(path))
            .collect();
        self.paths.extend(others);
        self
    }

    pub(super) fn also_at_root(&mut self) -> &mut Self {
        self.at_root = true;
        self
    }

    /// Adds the route to the OpenAPI document.
    pub(super) fn describe(&mut self, summary: impl Into<String>) -> &mut Description {
        let security: &[&str] = if self.audience == Audience::Admins {
            &["admin_token"]
        } else {
            &[]
        };
        self.description
            .insert(Description::new(summary.into(), security))
    }
}
