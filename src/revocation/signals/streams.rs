//! Stream configuration, status and verification (SSF §8.1).

use reqwest::header::HeaderValue;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::{Receiver, authorization_owner};
use crate::api::signal_streams::SignalStreamView;
use crate::crypto::secret::{Secret, uuid};
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::json;
use crate::protocol::network::ChosenBy;
use crate::protocol::signals::{
    self, DeliveryMethod, MIN_VERIFICATION_INTERVAL, Signal, StreamStatus,
};
use crate::protocol::text::optional_label;
use crate::protocol::time::{Seconds, Timestamp};
use crate::store::audit::Author;
use crate::store::signals::SignalStream;
use crate::store::{Db, Json};

const MAX_STREAMS: usize = 10;

/// The stream configuration fields that a receiver supplies.
#[derive(Deserialize, ToSchema)]
pub(crate) struct StreamRequest {
    stream_id: Option<String>,
    delivery: Option<Delivery>,
    events_requested: Option<Vec<String>>,
    description: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Delivery {
    method: DeliveryMethod,
    endpoint_url: Option<String>,
    /// Sent with every push, and never shown again.
    #[serde(skip_serializing)]
    authorization_header: Option<Secret>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct StreamConfiguration {
    stream_id: String,
    iss: String,
    aud: String,
    delivery: Delivery,
    events_supported: Vec<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    events_requested: Option<Vec<String>>,
    events_delivered: Vec<&'static str>,
    #[schema(value_type = i64)]
    min_verification_interval: Seconds,
    #[serde(skip_serializing_if = "Option::is_none")]
    description: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Status {
    stream_id: String,
    status: StreamStatus,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
}

#[derive(Deserialize, ToSchema)]
pub(crate) struct VerificationRequest {
    stream_id: String,
    state: Option<String>,
}

impl SignalStreamView {
    pub(crate) fn of(stream: &SignalStream) -> Self {
        let push_url = stream
            .push_url
            .as_deref()
            .and_then(|url| url::Url::parse(url).ok());
        Self {
            id: stream.id.clone(),
            resource_id: stream.resource_id.clone(),
            resource: stream.audience.clone(),
            description: stream.description.clone(),
            push_url: push_url
                .map(|url| format!("{}{}", url.origin().ascii_serialization(), url.path())),
            events: signals::events_delivered(stream.events_requested.as_deref()),
            status: *stream.status,
            created_at: stream.created_at,
        }
    }
}

pub(crate) async fn delete(db: &mut Db, by: &Author, stream: &SignalStream) -> Result<()> {
    db.delete_signal_stream(&stream.id).await?;
    db.audit(
        by.audit_event("signal_stream.delete", &stream.id)
            .deleting(&SignalStreamView::of(stream)),
    )
    .await
}

impl Receiver {
    pub(crate) async fn create_stream(self, request: StreamRequest) -> Result<StreamConfiguration> {
        let mut stream = SignalStream {
            id: uuid(),
            resource_id: self.resource_id.clone(),
            audience: self.audience.clone(),
            description: None,
            events_requested: Json(None),
            push_url: None,
            sealed_authorization: None,
            status: Json(StreamStatus::Enabled),
            status_reason: None,
            verified_at: Timestamp::EPOCH,
            failures: 0,
            next_push_at: Timestamp::EPOCH,
            created_at: self.app.now(),
        };
        self.apply(&mut stream, request, true)?;
        self.change(async move |receiver, db| {
            receiver.check_not_revoked(db).await?;
            let existing = db
                .signal_streams(Some(std::slice::from_ref(&receiver.audience)))
                .await?
                .len();
            require!(
                existing < MAX_STREAMS,
                Conflict,
                "A resource may have {MAX_STREAMS} streams. Delete one first."
            );
            db.put_signal_stream(&stream).await?;
            let event = receiver.by.audit_event("signal_stream.create", &stream.id);
            db.audit(event.creating(&SignalStreamView::of(&stream)))
                .await?;
            Ok(receiver.configuration(stream))
        })
        .await
    }

    pub(crate) async fn streams(self) -> Result<Vec<StreamConfiguration>> {
        let audiences = [self.audience.clone()];
        let streams = self
            .app
            .store
            .read(async move |db| db.signal_streams(Some(&audiences)).await)
            .await?;
        Ok(streams
            .into_iter()
            .map(|stream| self.configuration(stream))
            .collect())
    }

    pub(crate) async fn stream(self, id: String) -> Result<StreamConfiguration> {
        Ok(self.configuration(self.read_stream(id).await?))
    }

    /// Updates a stream, as PATCH does, or as PUT does if `replace` is true.
    pub(crate) async fn update_stream(
        self,
        body: Value,
        replace: bool,
    ) -> Result<StreamConfiguration> {
        let request: StreamRequest = json::convert(body.clone())?;
        let id = request
            .stream_id
            .clone()
            .ok_or_else(|| Code::InvalidRequest.because("`stream_id` is missing. Add it."))?;
        self.change(async move |receiver, db| {
            let mut stream = receiver.own_stream(db, &id).await?;
            let current = json!(receiver.configuration(stream.clone()));
            for field in [
                "iss",
                "aud",
                "events_supported",
                "events_delivered",
                "min_verification_interval",
            ] {
                require!(
                    body.get(field)
                        .is_none_or(|given| Some(given) == current.get(field)),
                    InvalidRequest,
                    "`{field}` is set by the transmitter. Leave it out, or send it unchanged."
                );
            }
            let before = SignalStreamView::of(&stream);
            receiver.apply(&mut stream, request, replace)?;
            receiver.save_changed(db, &before, &stream).await?;
            Ok(receiver.configuration(stream))
        })
        .await
    }

    pub(crate) async fn delete_stream(self, id: String) -> Result<()> {
        self.change(async move |receiver, db| {
            let stream = receiver.own_stream(db, &id).await?;
            delete(db, &receiver.by, &stream).await
        })
        .await
    }

    pub(crate) async fn status(self, id: String) -> Result<Status> {
        let stream = self.read_stream(id).await?;
        Ok(Status {
            stream_id: stream.id,
            status: *stream.status,
            reason: stream.status_reason,
        })
    }

    pub(crate) async fn set_status(self, mut status: Status) -> Result<Status> {
        status.reason = optional_label("reason", status.reason.as_deref(), 500)?;
        self.change(async move |receiver, db| {
            let mut stream = receiver.own_stream(db, &status.stream_id).await?;
            let before = SignalStreamView::of(&stream);
            stream.status = Json(status.status);
            stream.status_reason = status.reason.clone();
            if status.status == StreamStatus::Disabled {
                db.dequeue_signals(&stream.id, None).await?;
            }
            receiver.save_changed(db, &before, &stream).await?;
            Ok(status)
        })
        .await
    }

    pub(crate) async fn request_verification(self, request: VerificationRequest) -> Result<()> {
        require!(
            request
                .state
                .as_ref()
                .is_none_or(|state| state.len() <= 1024),
            InvalidRequest,
            "`state` may have 1024 bytes."
        );
        self.change(async move |receiver, db| {
            let mut stream = receiver.own_stream(db, &request.stream_id).await?;
            let now = receiver.app.now();
            require!(
                now >= stream.verified_at + MIN_VERIFICATION_INTERVAL,
                RateLimited,
                "Wait `min_verification_interval` seconds between verification requests."
            );
            stream.verified_at = now;
            db.put_signal_stream(&stream).await?;
            if *stream.status == StreamStatus::Disabled {
                return Ok(());
            }
            receiver
                .app
                .enqueue_signal(
                    db,
                    &stream,
                    &Signal::verification(&stream.id, request.state.as_deref()),
                )
                .await
        })
        .await
    }

    async fn save_changed(
        &self,
        db: &mut Db,
        before: &SignalStreamView,
        stream: &SignalStream,
    ) -> Result<()> {
        db.put_signal_stream(stream).await?;
        let event = self.by.audit_event("signal_stream.update", &stream.id);
        db.audit(event.changing(before, &SignalStreamView::of(stream)))
            .await
    }

    async fn read_stream(&self, id: String) -> Result<SignalStream> {
        let receiver = self.clone();
        self.app
            .store
            .read(async move |db| receiver.own_stream(db, &id).await)
            .await
    }

    /// Runs `work` in a transaction that locks the resource, which serializes changes to its
    /// streams.
    async fn change<T: Send + 'static>(
        self,
        work: impl crate::store::DbClosureWith<Self, T>,
    ) -> Result<T> {
        let app = std::sync::Arc::clone(&self.app);
        let locked = async move |db: &mut Db| {
            db.lock_resource(&self.resource_id).await?;
            work.start((self, db)).await
        };
        app.store.write(locked).await
    }

    /// Applies a request to a stream. With `replace`, a field that the request omits is removed.
    fn apply(
        &self,
        stream: &mut SignalStream,
        request: StreamRequest,
        replace: bool,
    ) -> Result<()> {
        if replace || request.description.is_some() {
            stream.description =
                optional_label("description", request.description.as_deref(), 500)?;
        }
        if replace || request.events_requested.is_some() {
            let events = request.events_requested.as_deref().unwrap_or_default();
            let bounded = events.len() <= 50 && events.iter().all(|event| event.len() <= 200);
            require!(
                bounded,
                InvalidRequest,
                "`events_requested` may list 50 URIs of 200 bytes."
            );
            stream.events_requested = Json(request.events_requested);
        }
        match request.delivery {
            Some(delivery) if delivery.method == DeliveryMethod::Push => {
                self.push_to(stream, delivery)?
            }
            None if !replace => {}
            _ => (stream.push_url, stream.sealed_authorization) = (None, None),
        }
        Ok(())
    }

    fn push_to(&self, stream: &mut SignalStream, delivery: Delivery) -> Result<()> {
        let url = delivery
            .endpoint_url
            .filter(|url| url.len() <= 2000)
            .unwrap_or_default();
        let refused =
            |why| Code::InvalidRequest.because(format!("`endpoint_url` cannot be used: {why}."));
        self.app
            .outbound
            .check(&url, ChosenBy::Untrusted)
            .map_err(refused)?;
        // Reading a stream does not show the header, so writing back what was read must not lose
        // it.
        if delivery.authorization_header.is_some() || stream.push_url.as_ref() != Some(&url) {
            let seal = |header: Secret| -> Result<_, Error> {
                let is_header =
                    header.expose().len() <= 4096 && HeaderValue::from_str(header.expose()).is_ok();
                require!(
                    is_header,
                    InvalidRequest,
                    "`authorization_header` must be one line of at most 4096 bytes."
                );
                self.app
                    .vault
                    .seal(&authorization_owner(&stream.id), header.expose().as_bytes())
            };
            stream.sealed_authorization = delivery
                .authorization_header
                .filter(|h| !h.expose().is_empty())
                .map(seal)
                .transpose()?;
        }
        stream.push_url = Some(url);
        stream.failures = 0;
        stream.next_push_at = Timestamp::EPOCH;
        Ok(())
    }

    fn configuration(&self, stream: SignalStream) -> StreamConfiguration {
        let (method, url) = match stream.push_url {
            Some(url) => (DeliveryMethod::Push, url),
            None => (
                DeliveryMethod::Poll,
                self.app.issuer.url(&format!("/ssf/poll/{}", stream.id)),
            ),
        };
        StreamConfiguration {
            stream_id: stream.id,
            iss: self.app.issuer.to_string(),
            aud: stream.audience,
            delivery: Delivery {
                method,
                endpoint_url: Some(url),
                authorization_header: None,
            },
            events_supported: signals::EVENTS_SUPPORTED.into(),
            events_delivered: signals::events_delivered(stream.events_requested.as_deref()),
            events_requested: stream.events_requested.0,
            min_verification_interval: MIN_VERIFICATION_INTERVAL,
            description: stream.description,
        }
    }
}
