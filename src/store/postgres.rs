//! Connects to PostgreSQL, with TLS as libpq's `sslmode` describes it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use diesel::connection::CacheSize;
use diesel::{ConnectionError, ConnectionResult};
use diesel_async::{AsyncConnection, AsyncPgConnection, SimpleAsyncConnection};
use futures_util::{Stream, stream};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres::config::SslMode;
use tokio_postgres::{AsyncMessage, Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::startup::with_causes;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub(super) struct Connector {
    config: Config,
    tls: MakeRustlsConnect,
    /// Whether a transaction pooler is in use. If so, no state outlasts a transaction, which rules
    /// out prepared statements and LISTEN.
    pub(super) pooled: bool,
}

impl Connector {
    pub(super) fn new(url: &str) -> Result<Self, Fault> {
        // The driver rejects parameters that it does not know, so those are removed.
        let (address, query) = url.split_once('?').unwrap_or((url, ""));
        let (ours, theirs): (Vec<&str>, Vec<&str>) = query.split('&').partition(|pair| {
            ["sslmode=", "sslrootcert=", "pgbouncer="]
                .iter()
                .any(|name| pair.starts_with(name))
        });
        let option = |name: &str| {
            ours.iter().find_map(|pair| {
                crate::protocol::params::decode(pair.strip_prefix(name)?.as_bytes()).ok()
            })
        };
        let mut config: Config = format!("{address}?{}", theirs.join("&"))
            .trim_end_matches('?')
            .parse()
            .map_err(|error| with_causes(&error))?;
        let root = option("sslrootcert=");
        let usual = if root.is_some() {
            Check::Chain
        } else {
            Check::Nothing
        };
        let (mode, check) = match option("sslmode=").as_deref() {
            Some("disable") => (SslMode::Disable, Check::Nothing),
            None | Some("allow" | "prefer") => (SslMode::Prefer, usual),
            Some("require") => (SslMode::Require, usual),
            Some("verify-ca") => (SslMode::Require, Check::Chain),
            Some("verify-full") => (SslMode::Require, Check::ChainAndName),
            Some(_) => {
                return Err(
                    "`sslmode` must be disable, prefer, require, verify-ca or verify-full".into(),
                );
            }
        };
        config
            .ssl_mode(mode)
            .connect_timeout(CONNECT_TIMEOUT)
            .keepalives_idle(Duration::from_secs(10))
            .tcp_user_timeout(Duration::from_secs(15));
        if config.get_application_name().is_none() {
            config.application_name("hallpass");
        }
        let tls = tls_config(
            check,
            root.filter(|root| root != "system").map(PathBuf::from),
        )?;
        Ok(Self {
            config,
            tls: MakeRustlsConnect::new(tls),
            pooled: option("pgbouncer=").is_some_and(|value| value == "true"),
        })
    }

    /// Opens a raw connection. The returned stream must be polled for the client to work.
    pub(super) async fn raw(
        &self,
    ) -> Result<
        (
            Client,
            impl Stream<Item = Result<AsyncMessage, tokio_postgres::Error>> + use<>,
        ),
        Fault,
    > {
        let connecting =
            tokio::time::timeout(CONNECT_TIMEOUT, self.config.connect(self.tls.clone())).await;
        let (client, mut connection) = connecting
            .map_err(|_| "no answer within 3 seconds")?
            .map_err(|error| with_causes(&error))?;
        Ok((
            client,
            stream::poll_fn(move |context| connection.poll_message(context)),
        ))
    }

    pub(super) async fn connect(&self) -> ConnectionResult<AsyncPgConnection> {
        let connect = async {
            let (client, mut messages) = self.raw().await?;
            tokio::spawn(async move {
                while let Some(Ok(_)) = futures_util::StreamExt::next(&mut messages).await {}
            });
            // diesel's own set-up prepares statements, which a pooler allows only within a
            // transaction.
            client.batch_execute("BEGIN").await?;
            let mut conn = AsyncPgConnection::try_from(client).await?;
            conn.batch_execute("COMMIT").await?;
            if self.pooled {
                conn.set_prepared_statement_cache_size(CacheSize::Disabled);
            }
            Ok(conn)
        };
        connect
            .await
            .map_err(|fault: Fault| ConnectionError::BadConnection(fault.to_string()))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Check {
    Nothing,
    Chain,
    ChainAndName,
}

fn tls_config(check: Check, root_file: Option<PathBuf>) -> Result<ClientConfig, Fault> {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
        .with_safe_default_protocol_versions()?;
    let verifier: Arc<dyn ServerCertVerifier> = match (check, root_file) {
        (Check::Nothing, _) => Arc::new(AnyName(provider.signature_verification_algorithms, None)),
        // Anyone can get a certificate from a public CA, so with public roots the host name is
        // always verified.
        (_, None) => Arc::new(rustls_platform_verifier::Verifier::new(provider)?),
        (_, Some(path)) => {
            let mut roots = RootCertStore::empty();
            let pem = crate::text_file::read(&path, 4 << 20)?;
            roots.add_parsable_certificates(
                CertificateDer::pem_slice_iter(pem.as_bytes()).flatten(),
            );
            if check == Check::ChainAndName {
                return Ok(builder.with_root_certificates(roots).with_no_client_auth());
            }
            Arc::new(AnyName(
                provider.signature_verification_algorithms,
                Some(roots),
            ))
        }
    };
    Ok(builder
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_no_client_auth())
}

/// A certificate verifier for modes below `sslmode=verify-full`. It ignores the host name, and only
/// requires a chain to these roots, if there are any.
#[derive(Debug)]
struct AnyName(WebPkiSupportedAlgorithms, Option<RootCertStore>);

type Signed = Result<HandshakeSignatureValid, rustls::Error>;

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        cert: &CertificateDer,
        intermediates: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(roots) = &self.1 {
            rustls::client::verify_server_cert_signed_by_trust_anchor(
                &cert.try_into()?,
                roots,
                intermediates,
                now,
                self.0.all,
            )?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        rustls::crypto::verify_tls12_signature(message, cert, signed, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        rustls::crypto::verify_tls13_signature(message, cert, signed, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}

pub(super) type Fault = Box<dyn std::error::Error + Send + Sync>;
