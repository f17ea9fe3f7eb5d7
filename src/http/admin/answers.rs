//! The two response shapes that the admin API shares: a list, and a change with its receipt.

use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use serde::Serialize;
use serde_json::json;
use utoipa::ToSchema;
use utoipa::openapi::{AllOfBuilder, ArrayBuilder, RefOr, Schema, Type};

use crate::actors::revocation_broadcaster::AwaitReceipt;
use crate::api::common::MAX_WAIT_SECONDS;
use crate::api::subscribers::Receipt;
use crate::http::call::Call;
use crate::http::openapi::{Components, of_type, schema_of};
use crate::protocol::error::{Code, Result};
use crate::protocol::json::without_blanks;
use crate::revocation::Revoked;
use crate::store::Paged;

pub(super) fn list(plural: &str, Paged { items, next }: Paged<impl Serialize>) -> HttpResponse {
    HttpResponse::Ok().json(without_blanks(
        json!({plural: items, "count": items.len(), "next": next}),
    ))
}

pub(super) fn list_schema<T: ToSchema>(plural: &str, components: &mut Components) -> RefOr<Schema> {
    of_type(Type::Object)
        .property(
            plural,
            ArrayBuilder::new().items(schema_of::<T>(components)),
        )
        .property(
            "count",
            of_type(Type::Integer).description(Some("How many this page holds")),
        )
        .property(
            "next",
            of_type(Type::String)
                .description(Some("The `cursor` of the next page, if there is one")),
        )
        .required(plural)
        .required("count")
        .into()
}

#[derive(Serialize)]
struct WithReceipt<T> {
    #[serde(flatten)]
    answer: T,
    #[serde(skip_serializing_if = "Option::is_none")]
    revocation: Option<Receipt>,
}

/// Validates `?wait=`, then runs `change`, and adds the receipt if it revoked anything.
pub(super) async fn with_receipt(
    call: &Call,
    status: StatusCode,
    change: impl Future<Output = Result<(impl Serialize, Revoked)>>,
) -> Result<HttpResponse> {
    let seconds = call
        .query()?
        .get("wait")?
        .map_or(Some(0.0), |text| text.parse::<f64>().ok());
    let wait = seconds
        .filter(|seconds| *seconds <= MAX_WAIT_SECONDS)
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let wait = wait.ok_or_else(|| {
        Code::InvalidRequest.because(format!("`wait` must be 0 to {MAX_WAIT_SECONDS} seconds."))
    })?;
    let (answer, revoked) = change.await?;
    let revocation = call
        .actors
        .broadcaster
        .ask(AwaitReceipt { revoked, wait })
        .await?;
    Ok(HttpResponse::build(status).json(WithReceipt { answer, revocation }))
}

pub(super) fn receipt_schema<T: ToSchema>(components: &mut Components) -> RefOr<Schema> {
    let receipt = of_type(Type::Object).property("revocation", schema_of::<Receipt>(components));
    AllOfBuilder::new()
        .item(schema_of::<T>(components))
        .item(receipt)
        .into()
}
