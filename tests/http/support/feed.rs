//! Reads the revocation stream as it is on the wire.

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use sse_stream::{Sse, SseByteStream};

use super::*;

pub struct Feed(BoxStream<'static, Result<Sse, sse_stream::Error>>);

#[derive(Debug)]
pub struct FeedEvent {
    pub name: String,
    pub id: Option<i64>,
    pub data: Value,
}

impl World {
    pub async fn subscribe(&self, resource: &Value, last_event_id: Option<i64>) -> Feed {
        let request = self.as_resource(resource, "GET", "/revocations/stream");
        let response = last_event_id
            .into_iter()
            .fold(request, |request, id| request.header("last-event-id", id))
            .send()
            .await
            .unwrap();
        assert_eq!(
            (
                response.status().as_u16(),
                response.headers()["content-type"].to_str().unwrap()
            ),
            (200, "text/event-stream")
        );
        Feed(SseByteStream::new(response.bytes_stream()).boxed())
    }

    /// A stream of the usual resource that is past its `ready`.
    pub async fn feed(&self) -> Feed {
        let mut feed = self.subscribe(&self.resource, None).await;
        feed.until_ready().await;
        feed
    }

    pub async fn acknowledge(&self, instance: &str, seq: i64) -> Reply {
        send(
            self.as_resource(&self.resource, "POST", "/revocations/ack")
                .json(&json!({"instance": instance, "seq": seq})),
        )
        .await
    }
}

impl Feed {
    /// `None` when the stream has ended.
    pub async fn any(&mut self) -> Option<FeedEvent> {
        let event = soon(self.0.next()).await?.ok()?;
        let data = serde_json::from_str(&event.data.unwrap()).unwrap();
        Some(FeedEvent {
            name: event.event.unwrap(),
            id: event.id.map(|id| id.parse().unwrap()),
            data,
        })
    }

    /// Passes over heartbeats.
    pub async fn next(&mut self) -> Option<FeedEvent> {
        soon(async {
            loop {
                let event = self.any().await?;
                if event.name != "heartbeat" {
                    return Some(event);
                }
            }
        })
        .await
    }

    pub async fn entry(&mut self) -> Value {
        let event = self.next().await.expect("the stream ended");
        assert_eq!(
            (event.name.as_str(), event.id),
            ("revoked", event.data["seq"].as_i64())
        );
        event.data
    }

    /// The events up to and with `ready`.
    pub async fn until_ready(&mut self) -> Vec<FeedEvent> {
        let mut events: Vec<FeedEvent> = Vec::new();
        while events.last().is_none_or(|event| event.name != "ready") {
            events.push(self.next().await.expect("the stream ended"));
        }
        events
    }
}
