//! Built-in TLS.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::settings::Settings;
use crate::startup::StartError;
use crate::text_file;

/// The TLS configuration, or `None` if the server uses plain HTTP.
pub(crate) fn config(settings: &Settings) -> Result<Option<ServerConfig>, StartError> {
    let (cert_file, key_file) = match (&settings.server.tls_cert, &settings.server.tls_key) {
        (None, None) => return Ok(None),
        (Some(cert), Some(key)) => (cert, key),
        _ => {
            return Err(StartError::new(
                "set both `server.tls_cert` and `server.tls_key`, or neither",
            ));
        }
    };
    let read = |path| text_file::read(path, 1 << 20).map_err(StartError::new);
    let chain: Vec<_> = CertificateDer::pem_slice_iter(read(cert_file)?.as_bytes())
        .flatten()
        .collect();
    let no_key = |_| {
        StartError::new(format!(
            "{} holds no private key in PEM form",
            key_file.display()
        ))
    };
    let key = PrivateKeyDer::from_pem_slice(read(key_file)?.as_bytes()).map_err(no_key)?;
    let builder = ServerConfig::builder_with_provider(Arc::new(
        rustls::crypto::aws_lc_rs::default_provider(),
    ));
    let config = builder
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    let unfit = |error| {
        StartError::new(format!(
            "{} must hold the certificate of that key, as PEM: {error}",
            cert_file.display()
        ))
    };
    config.map(Some).map_err(unfit)
}
