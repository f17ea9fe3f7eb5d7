//! The actix-web extractor.

use actix_web::dev::Payload;
use actix_web::error::{ErrorInternalServerError, InternalError};
use actix_web::http::{StatusCode, header};
use actix_web::{FromRequest, HttpRequest, HttpResponse};
use futures_util::future::LocalBoxFuture;

use super::{Caller, Refusal, Resource, Verifier};

/// Checks the request's credential with the [`Verifier`] in the app's data. A refusal becomes a
/// complete error response.
///
/// ```no_run
/// use actix_web::{App, HttpRequest, HttpServer, web};
/// use hallpass::verifier::{Caller, Verifier};
///
/// async fn whoami(caller: Caller) -> String {
///     caller.subject().to_owned()
/// }
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let verifier = Verifier::builder("https://auth.example.com", "CLIENT_ID", "CLIENT_SECRET").start()?;
/// let app = move || {
///     App::new()
///         .app_data(verifier.clone())
///         .route("/.well-known/oauth-protected-resource{path:.*}", web::get().to(Verifier::serve_metadata))
///         .route("/whoami", web::get().to(whoami))
/// };
/// HttpServer::new(app).bind("127.0.0.1:8401")?.run().await?;
/// # Ok(()) }
/// ```
impl FromRequest for Caller {
    type Error = actix_web::Error;
    type Future = LocalBoxFuture<'static, actix_web::Result<Self>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let request = request.clone();
        Box::pin(async move {
            let verifier = verifier_of(&request)?;
            let checked = verifier.verify_actix_request(&request).await;
            checked.map_err(|refusal| {
                InternalError::from_response(refusal, verifier.refuse(&request, refusal)).into()
            })
        })
    }
}

fn verifier_of(request: &HttpRequest) -> actix_web::Result<&Verifier> {
    request.app_data().ok_or_else(|| {
        ErrorInternalServerError("the app has no Verifier; add one with App::app_data")
    })
}

impl Verifier {
    /// The response to a refused request: its status, its challenge and a JSON body.
    pub fn refuse(&self, request: &HttpRequest, refusal: Refusal) -> HttpResponse {
        let mut response = HttpResponse::build(
            StatusCode::from_u16(refusal.status()).unwrap_or(StatusCode::UNAUTHORIZED),
        );
        match self
            .resource_at(request, request.path())
            .and_then(|resource| resource.challenge(refusal))
        {
            Some(challenge) => response.insert_header((header::WWW_AUTHENTICATE, challenge)),
            None => response.insert_header((header::RETRY_AFTER, 1)),
        };
        response
            .insert_header((header::CACHE_CONTROL, "no-store"))
            .json(refusal.body())
    }

    /// A handler for `/.well-known/oauth-protected-resource`, and for the same followed by the
    /// resource's path.
    ///
    /// # Errors
    ///
    /// If the app has no `Verifier` in its data.
    pub async fn serve_metadata(request: HttpRequest) -> actix_web::Result<HttpResponse> {
        Ok(verifier_of(&request)?.metadata_for(&request))
    }

    pub(crate) fn metadata_for(&self, request: &HttpRequest) -> HttpResponse {
        let called = request.path().trim_end_matches('/');
        let path = called
            .strip_prefix(super::resource::METADATA_PATH)
            .unwrap_or_default();
        let Some(resource) = self.resource_at(request, path) else {
            return self.refuse(request, Refusal::Unavailable);
        };
        let url = resource.metadata_url();
        if path.is_empty() || url.ends_with(called) {
            return HttpResponse::Ok().json(resource.metadata());
        }
        // After a 404, clients fall back to the metadata URL without a path.
        let description = format!("See {url}.");
        HttpResponse::NotFound()
            .json(serde_json::json!({"error": "not_found", "error_description": description}))
    }

    pub(crate) async fn verify_actix_request(
        &self,
        request: &HttpRequest,
    ) -> Result<Caller, Refusal> {
        let headers = request
            .headers()
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_bytes()));
        self.verify_request(request.method().as_str(), request.path(), headers)
            .await
    }

    /// The resource as addressed by this request. The host only selects among the registered URIs,
    /// so a forged one is harmless.
    pub(crate) fn resource_at(&self, request: &HttpRequest, path: &str) -> Option<Resource> {
        let authorization = request
            .headers()
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok());
        Some(
            self.resource()?
                .as_called(request.connection_info().host(), path)
                .answering(authorization),
        )
    }
}
