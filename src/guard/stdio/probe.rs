//! Finds out whether a stdio server answers, and of which era it is, with a child that then ends.

use std::sync::Arc;
use std::time::Duration;

use super::connection::Connection;
use super::eras;
use super::launcher::Launcher;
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

/// Returns the modern versions that the server speaks, which are none if it is a legacy one.
pub(super) async fn modern_versions(launcher: &Launcher) -> Result<Vec<String>> {
    // Some legacy servers exit on a method that they do not know.
    match probe(launcher, true).await {
        Ok(versions) => Ok(versions),
        Err(_) => probe(launcher, false).await,
    }
}

async fn probe(launcher: &Launcher, tries_discovery: bool) -> Result<Vec<String>> {
    let connection = launcher.launch(Audience::Shared)?;
    let _unfinished = Unfinished::new(&connection);
    let capabilities = Fields::default();
    let client = eras::own_info();
    let discovery = async {
        let discover = eras::discover(&eras::envelope(&capabilities, &client));
        let answer = tries_discovery
            .then(|| connection.ask(discover))?
            .await
            .ok()?;
        Some(eras::modern_versions(&answer)).filter(|versions| !versions.is_empty())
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
            None => Ok(Vec::new()),
        }
    };
    let versions = tokio::select! {
        biased;
        Some(versions) = discovery => Ok(versions),
        outcome = handshake => outcome,
    };
    connection.process.stop("it was started only as a check");
    connection.process.gone().await;
    versions
}
