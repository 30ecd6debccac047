//! How a client reaches a server: on a Unix socket, or on TCP with or without TLS.

use std::io;
use std::path::{Path, PathBuf};

use tonic::transport::{self, Certificate, ClientTlsConfig, Endpoint, Identity};

/// PEM files.
pub struct TlsFiles {
    /// That of the other side's certificate.
    pub authority: PathBuf,
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Debug, thiserror::Error)]
pub enum EndpointError {
    #[error("{0:?} is neither unix:PATH nor HOST:PORT")]
    Address(String),
    #[error("cannot read {}", .0.display())]
    File(PathBuf, #[source] io::Error),
    #[error("the TLS files cannot be used")]
    Tls(#[from] transport::Error),
}

impl TlsFiles {
    pub fn read(&self) -> Result<(Certificate, Identity), EndpointError> {
        let read =
            |path: &Path| std::fs::read(path).map_err(|e| EndpointError::File(path.to_owned(), e));
        let identity = Identity::from_pem(read(&self.certificate)?, read(&self.key)?);
        Ok((Certificate::from_pem(read(&self.authority)?), identity))
    }
}

/// `address` is `unix:PATH`, which needs no TLS, or `HOST:PORT`.
pub fn endpoint(address: &str, tls: Option<&TlsFiles>) -> Result<Endpoint, EndpointError> {
    let wrong = || EndpointError::Address(address.to_owned());
    let at = |uri: String| Endpoint::from_shared(uri).map_err(|_| wrong());
    if address.starts_with("unix:") {
        return at(address.to_owned());
    }
    let (host, _) = address
        .rsplit_once(':')
        .filter(|(_, port)| port.parse::<u16>().is_ok() && !address.contains('/'))
        .ok_or_else(wrong)?;
    let Some(files) = tls else { return at(format!("http://{address}")) };
    let (endpoint, (authority, identity)) = (at(format!("https://{address}"))?, files.read()?);
    let tls = ClientTlsConfig::new().ca_certificate(authority).identity(identity);
    Ok(endpoint.tls_config(tls.domain_name(host.trim_matches(['[', ']'])))?)
}
