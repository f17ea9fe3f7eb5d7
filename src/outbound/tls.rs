//! Extra root certificates, trusted in addition to the system's.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::startup::StartError;
use crate::text_file;

#[derive(Clone, Default)]
pub(crate) struct Roots(Vec<CertificateDer<'static>>);

impl Roots {
    pub(crate) fn load(ca_file: Option<&Path>) -> Result<Self, StartError> {
        let Some(path) = ca_file else {
            return Ok(Self::default());
        };
        let pem = text_file::read(path, 4 << 20).map_err(StartError::new)?;
        match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
            Ok(roots) if !roots.is_empty() => Ok(Self(roots)),
            _ => Err(StartError::new(format!(
                "{} holds no certificate in PEM form",
                path.display()
            ))),
        }
    }

    /// Returns a builder for a client that trusts these roots and follows no redirects.
    pub(crate) fn client(&self) -> reqwest::ClientBuilder {
        reqwest::Client::builder()
            .user_agent(concat!("hallpass/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .tls_certs_merge(
                self.0
                    .iter()
                    .filter_map(|der| reqwest::Certificate::from_der(der).ok()),
            )
    }

    /// Builds a TLS configuration. Unless `needed` is true it trusts no roots, which avoids loading
    /// the system's.
    pub(crate) fn rustls_config(
        &self,
        needed: bool,
    ) -> Result<rustls::ClientConfig, rustls::Error> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = rustls::ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_safe_default_protocol_versions()?;
        if !needed {
            return Ok(builder
                .with_root_certificates(rustls::RootCertStore::empty())
                .with_no_client_auth());
        }
        let verifier =
            rustls_platform_verifier::Verifier::new_with_extra_roots(self.0.clone(), provider)?;
        // rustls puts every verifier but its own under "dangerous", including the platform
        // verifier.
        Ok(builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth())
    }
}
