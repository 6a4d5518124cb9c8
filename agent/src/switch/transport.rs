//! The gRPC channel, plain or over TLS.

use std::path::Path;

use p4runtime_proto::v1::p4_runtime_client::P4RuntimeClient;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

use super::Error;
use crate::config;

pub type Stub = P4RuntimeClient<Channel>;

/// A failed Write has a detail for each of its updates in one trailer.
const MAX_HEADERS: u32 = 16 << 20;
/// BMv2 answers a Read in one message, however much it holds.
const MAX_MESSAGE: usize = 1 << 30;

pub async fn open(config: &config::Switch) -> Result<Stub, Error> {
    let scheme = if config.tls.is_some() {
        "https"
    } else {
        "http"
    };
    let mut endpoint = Endpoint::from_shared(format!("{scheme}://{}", config.address))
        .map_err(|error| Error::transport(&error, Error::Connect))?
        .tcp_nodelay(true)
        .http2_max_header_list_size(MAX_HEADERS);
    if let Some(tls) = &config.tls {
        endpoint = (endpoint.tls_config(tls_config(tls)?))
            .map_err(|error| Error::transport(&error, Error::Tls))?;
    }
    let (call, limit) = ("the connection attempt", config.timeout);
    let channel = (tokio::time::timeout(limit, endpoint.connect()).await)
        .map_err(|_| Error::Timeout { call, limit })?
        .map_err(|error| Error::transport(&error, Error::Connect))?;
    Ok(Stub::new(channel).max_decoding_message_size(MAX_MESSAGE))
}

/// Read at each attempt, so that renewed certificates need no restart.
fn tls_config(tls: &config::Tls) -> Result<ClientTlsConfig, Error> {
    let ca = pem::<CertificateDer>(&tls.ca, "certificate")?;
    let config = ClientTlsConfig::new()
        .ca_certificate(Certificate::from_pem(ca))
        .domain_name(&tls.server_name);
    let (Some(certificate), Some(key)) = (&tls.certificate, &tls.key) else {
        return Ok(config);
    };
    Ok(config.identity(Identity::from_pem(
        pem::<CertificateDer>(certificate, "certificate")?,
        pem::<PrivateKeyDer>(key, "unencrypted private key")?,
    )))
}

/// A file that holds a `T`. The parser's own error is dropped, as it may quote a key.
fn pem<T: PemObject>(path: &Path, what: &str) -> Result<String, Error> {
    let text = crate::text::read(path).map_err(|cause| Error::file(path, cause))?;
    match T::from_pem_slice(text.as_bytes()) {
        Ok(_) => Ok(text),
        Err(_) => Err(Error::file(path, format!("holds no {what} in PEM form"))),
    }
}
