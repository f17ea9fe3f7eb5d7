//! Finds out whether a stdio server answers, and of which era it is, with a child that then ends.

use std::sync::Arc;
use std::time::Duration;

use super::connection::{Connection, Launcher};
use super::eras::{self, Era};
use super::message::Fields;
use super::process::Process;
use super::routes::Audience;
use crate::protocol::error::{Code, Result};

/// How much later than its answer to `initialize` a server of both eras may answer the probe.
const DISCOVERY_DELAY: Duration = Duration::from_millis(250);

/// Stops a child when it is dropped, unless [`Unfinished::keep`] is called first.
pub(super) struct Unfinished(Option<Arc<Process>>);

impl Unfinished {
    pub(super) fn new(connection: &Connection) -> Self {
        Self(Some(Arc::clone(&connection.process)))
    }

    pub(super) fn keep(mut self) {
        self.0 = None;
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some(process) = &self.0 {
            process.stop("its handshake did not finish");
        }
    }
}

pub(super) async fn era_of(launcher: &Launcher) -> Result<Era> {
    // Some legacy servers exit on a method that they do not know.
    match probe(launcher, true).await {
        Ok(era) => Ok(era),
        Err(_) => probe(launcher, false).await,
    }
}

async fn probe(launcher: &Launcher, tries_discovery: bool) -> Result<Era> {
    let connection = launcher.launch(Audience::Shared)?;
    let _unfinished = Unfinished::new(&connection);
    let capabilities = Fields::default();
    let client = eras::own_info();
    let is_modern = async {
        let discover = eras::discover(&eras::envelope(&capabilities, &client));
        tries_discovery
            && connection
                .ask(discover)
                .await
                .is_ok_and(|it| eras::is_modern(&it))
    };
    // Others ignore such a method, so the handshake does not wait for it.
    let handshake = async {
        let answer = connection
            .ask(eras::initialize(&capabilities, &client))
            .await?;
        if tries_discovery {
            tokio::time::sleep(DISCOVERY_DELAY).await;
        }
        match answer.error().get::<String>("message") {
            Some(why) => {
                Err(Code::BadGateway.because(format!("The server refused to start: {why}")))
            }
            None => Ok(Era::Legacy),
        }
    };
    let era = tokio::select! {
        biased;
        true = is_modern => Ok(Era::Modern),
        era = handshake => era,
    };
    connection.process.stop("it was started only as a check");
    connection.process.gone().await;
    era
}
