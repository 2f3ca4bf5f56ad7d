//! HTTPS from a certificate and a key in PEM files, which a reload reads again.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};

use super::Settings;
use crate::outputs::Context;
use crate::runtime::Config;
use crate::settings::Problem;

/// The setting at fault, and what is wrong with it.
type Fault = (&'static str, String);

struct Files {
    certificate: PathBuf,
    key: PathBuf,
}

impl Files {
    fn of(settings: &Settings, config: &Config) -> Result<Option<Self>, Fault> {
        match (&settings.certificate, &settings.key) {
            (Some(certificate), Some(key)) => {
                Ok(Some(Self { certificate: config.resolve(certificate), key: config.resolve(key) }))
            }
            (None, None) => Ok(None),
            (Some(_), None) => Err(("certificate", "`certificate` needs a `key`".to_owned())),
            (None, Some(_)) => Err(("key", "`key` needs a `certificate`".to_owned())),
        }
    }

    fn load(&self) -> Result<TlsAcceptor, Fault> {
        let chain = read_pem("certificate", &self.certificate, |text| {
            let chain = CertificateDer::pem_slice_iter(text).collect::<Result<Vec<_>, _>>()?;
            if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) }
        })?;
        let key = read_pem("key", &self.key, PrivateKeyDer::from_pem_slice)?;
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, which docs/http.md names as a limit")]
        let provider = crypto::ring::default_provider();
        let server = ServerConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
        let certificate = self.certificate.display();
        let key = self.key.display();
        let server = server.map_err(|error| ("key", format!("{key} cannot be used with {certificate}: {error}")))?;
        Ok(TlsAcceptor::from(Arc::new(server)))
    }
}

fn read_pem<T>(setting: &'static str, path: &Path, parse: fn(&[u8]) -> Result<T, pem::Error>) -> Result<T, Fault> {
    let text = packgate_protocols::text::read(path).map_err(|error| (setting, error.to_string()))?;
    parse(text.as_bytes())
        .map_err(|error| (setting, format!("{} holds no unencrypted PEM {setting}: {error}", path.display())))
}

/// Whether the port is to speak HTTPS. The key is left unread: `packgate report` and others load the
/// configuration too, and their users need no right to it.
pub(super) fn check(settings: &Settings, config: &Config) -> Result<bool, Problem> {
    let problem = |(key, message): Fault| Problem::at(&["http", key], message);
    let Some(files) = Files::of(settings, config).map_err(problem)? else { return Ok(false) };
    for (setting, path) in [("certificate", &files.certificate), ("key", &files.key)] {
        if matches!(path.try_exists(), Ok(false)) {
            return Err(problem((setting, format!("there is no file {}", path.display()))));
        }
    }
    Ok(true)
}

/// The certificate and key that new connections get.
#[derive(Clone)]
pub(super) struct Identity(Arc<RwLock<TlsAcceptor>>);

impl Identity {
    /// Loads the files now and after each reload. `None` if the port speaks plain HTTP.
    pub(super) fn follow(settings: &Settings, context: &Context) -> anyhow::Result<Option<Self>> {
        let error = |(key, message): Fault| anyhow::anyhow!("{message} (http.{key})");
        let plant = context.plant.clone();
        let Some(files) = Files::of(settings, &plant.config()).map_err(error)? else { return Ok(None) };
        let current = Arc::new(RwLock::new(files.load().map_err(error)?));
        let identity = Self(current.clone());
        let mut reloads = plant.watch_machines();
        context.spawn(async move {
            while reloads.changed().await.is_ok() {
                let renewed = files.load().map(|acceptor| *current.write() = acceptor);
                plant.health.set("https", renewed.err().map(|(_, why)| format!("the old certificate stays: {why}")));
            }
        });
        Ok(Some(identity))
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        self.0.read().clone()
    }
}
