//! Built-in TLS, with a certificate that can be read again while the listener runs.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use crate::startup::StartError;
use crate::text_file;

#[derive(Debug)]
pub(crate) struct Certificate(RwLock<Arc<CertifiedKey>>);

impl Certificate {
    /// Returns `None` if neither file is given, for plain HTTP.
    pub(crate) fn read(
        cert: Option<&PathBuf>,
        key: Option<&PathBuf>,
    ) -> Result<Option<Arc<Self>>, StartError> {
        match (cert, key) {
            (None, None) => Ok(None),
            (Some(cert), Some(key)) => Ok(Some(Arc::new(Self(RwLock::new(Arc::new(read_pair(
                cert, key,
            )?)))))),
            _ => Err(StartError::new(
                "set both `server.tls_cert` and `server.tls_key`, or neither",
            )),
        }
    }

    /// Gives new connections the `next` certificate. Open ones are not affected.
    pub(crate) fn replace_by(&self, next: &Self) {
        *self.0.write() = Arc::clone(&next.0.read());
    }

    pub(crate) fn config(self: Arc<Self>) -> Result<ServerConfig, StartError> {
        let builder = ServerConfig::builder_with_provider(Arc::new(default_provider()))
            .with_safe_default_protocol_versions()
            .map_err(StartError::new)?;
        Ok(builder.with_no_client_auth().with_cert_resolver(self))
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(Arc::clone(&self.0.read()))
    }
}

fn read_pair(cert_file: &Path, key_file: &Path) -> Result<CertifiedKey, StartError> {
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
    CertifiedKey::from_der(chain, key, &default_provider()).map_err(|error| {
        StartError::new(format!(
            "{} must hold the certificate of that key, as PEM: {error}",
            cert_file.display()
        ))
    })
}
