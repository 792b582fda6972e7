//! TLS in the manner of SSH: each side has a certificate of its own, and a copy of the other's.
//!
//! The server's directory holds `server.pem`, and a certificate for each client in `writers/` or
//! `readers/`. Deleting one shuts that client out. A client's file holds its key, its certificate
//! and then the server's.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::dirs::{home, make_private_dir};
use crate::proto::{Access, Stream, connection_error};
use crate::text::read_text;
use crate::{Error, Result};

const SERVER_FILE: &str = "server.pem";
/// Clients recognise the server by its certificate, not by its host name. So every certificate has
/// this name.
const SERVER_NAME: &str = "venti";
/// The list of clients is read again when it is this old.
const RELOAD_AFTER: Duration = Duration::from_secs(1);

type Certificate = CertificateDer<'static>;

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds much faster")]
pub(crate) fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

fn unusable(path: &Path, why: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("cannot use {} for TLS ({why}): see `venti certs`", path.display()))
}

/// The certificates in a file, and its key if it has one.
fn load(path: &Path) -> Result<(Vec<Certificate>, Result<PrivateKeyDer<'static>>)> {
    let text = read_text(path).map_err(|why| unusable(path, why))?;
    let text = text.lines().map(str::trim).collect::<Vec<_>>().join("\n");
    let certificates: Result<_, _> = Certificate::pem_slice_iter(text.as_bytes()).collect();
    let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| unusable(path, "no key"));
    Ok((certificates.map_err(|why| unusable(path, why))?, key))
}

/// Opens a session with the file in `$VENTI_TLS`, else with `tls/HOST.pem` in the state directory.
pub(crate) async fn connect(host: &str, stream: TcpStream) -> Result<Box<dyn Stream>> {
    let path = match std::env::var_os("VENTI_TLS").filter(|path| !path.is_empty()) {
        Some(path) => PathBuf::from(path),
        None => home()?.join("tls").join(format!("{host}.pem")),
    };
    let (certificates, key) = load(&path)?;
    let [own, server] =
        <[_; 2]>::try_from(certificates).map_err(|_| unusable(&path, "it is no client's file"))?;
    let key = key?;
    let mut roots = RootCertStore::empty();
    let config = roots.add(server).and_then(|()| {
        let config = ClientConfig::builder_with_provider(provider().into())
            .with_protocol_versions(&[&TLS13])?;
        config.with_root_certificates(roots).with_client_auth_cert(vec![own], key)
    });
    let connector = TlsConnector::from(Arc::new(config.map_err(|why| unusable(&path, why))?));
    let name = ServerName::try_from(SERVER_NAME).map_err(Error::damaged)?;
    Ok(Box::new(connector.connect(name, stream).await.map_err(connection_error)?))
}

struct KnownClients {
    acceptor: TlsAcceptor,
    /// Each client's certificate, and what that client may do.
    known: Vec<(Certificate, Access)>,
    loaded: Instant,
}

/// The server's side of TLS. It accepts only the clients in a directory of certificates.
pub(crate) struct ClientAcceptor {
    dir: PathBuf,
    clients: Mutex<Arc<KnownClients>>,
}

impl ClientAcceptor {
    pub fn open(dir: &Path) -> Result<ClientAcceptor> {
        Ok(ClientAcceptor {
            dir: dir.into(),
            clients: Mutex::new(Arc::new(KnownClients::load(dir)?)),
        })
    }

    /// Does the handshake. Returns the encrypted stream, what the client may do, and the hash of its
    /// certificate.
    pub async fn admit(
        &self,
        stream: Box<dyn Stream>,
    ) -> Result<(Box<dyn Stream>, Access, String)> {
        let clients = {
            let mut clients = self.clients.lock();
            if clients.loaded.elapsed() > RELOAD_AFTER {
                *clients = Arc::new(KnownClients::load(&self.dir)?);
            }
            clients.clone()
        };
        let stream = clients.acceptor.accept(stream).await.map_err(connection_error)?;
        // The client must show a listed certificate itself. One that was merely signed with a
        // listed one is refused.
        let shown = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let client = clients.known.iter().find(|(certificate, _)| Some(certificate) == shown);
        let (certificate, access) =
            client.ok_or_else(|| Error::Refused("an unknown certificate".into()))?;
        let hash = ring::digest::digest(&ring::digest::SHA256, certificate);
        Ok((Box::new(stream), *access, hex::encode(&hash.as_ref()[..16])))
    }
}

impl KnownClients {
    fn load(dir: &Path) -> Result<KnownClients> {
        let path = dir.join(SERVER_FILE);
        let (own, key) = load(&path)?;
        let mut known = Vec::new();
        let mut roots = RootCertStore::empty();
        for (list, access) in [("readers", Access::ReadOnly), ("writers", Access::ReadWrite)] {
            for file in std::fs::read_dir(dir.join(list)).into_iter().flatten().flatten() {
                // One bad file shuts out its own client only.
                match load(&file.path()).map(|(certificates, _)| certificates.into_iter().next()) {
                    Ok(Some(first)) if roots.add(first.clone()).is_ok() => {
                        known.push((first, access))
                    }
                    _ => tracing::warn!("{} holds no certificate", file.path().display()),
                }
            }
        }
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider().into());
        let verifier = verifier.clear_root_hint_subjects().build();
        let verifier = verifier.map_err(|_| unusable(dir, "it names no client"))?;
        let key = key?;
        let config = ServerConfig::builder_with_provider(provider().into());
        let config = config.with_protocol_versions(&[&TLS13]).and_then(|config| {
            config.with_client_cert_verifier(verifier).with_single_cert(own, key)
        });
        let mut config = config.map_err(|why| unusable(&path, why))?;
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(KnownClients { acceptor: Arc::new(config).into(), known, loaded: Instant::now() })
    }
}

/// Creates a file that only its owner can read, and never replaces one.
pub(crate) fn write_secret(path: &Path, text: &str) -> Result<()> {
    let write = || {
        let mut file =
            std::fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        std::fs::File::open(std::path::absolute(path)?.parent().unwrap_or(path))?.sync_all()
    };
    write().map_err(|cause| Error::io(format!("cannot create {}", path.display()), cause))
}

/// A new key and its certificate, as PEM.
fn identity(name: &str, purpose: rcgen::ExtendedKeyUsagePurpose) -> Result<(String, String)> {
    let make = || -> Result<_, rcgen::Error> {
        let mut params = rcgen::CertificateParams::new([SERVER_NAME.to_string()])?;
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        params.extended_key_usages.push(purpose);
        let key = rcgen::KeyPair::generate()?;
        Ok((key.serialize_pem(), params.self_signed(&key)?.pem()))
    };
    make().map_err(|why| Error::Refused(format!("cannot make a certificate: {why}")))
}

/// Makes a certificate for a new client in the server's directory `dir`, and one for the server if
/// it has none. Returns the file to hand to the client.
pub fn add_client(dir: &Path, name: &str, access: Access) -> Result<PathBuf> {
    let lists = ["writers", "readers"].map(|list| dir.join(list).join(format!("{name}.crt")));
    if let Some(taken) = lists.iter().find(|path| path.exists()) {
        return Err(Error::Invalid(format!(
            "{name} is known already: delete {} first",
            taken.display()
        )));
    }
    ["writers", "readers", "clients"]
        .iter()
        .try_for_each(|list| make_private_dir(&dir.join(list)))?;
    let server = dir.join(SERVER_FILE);
    if !server.exists() {
        let (key, certificate) =
            identity("Venti server", rcgen::ExtendedKeyUsagePurpose::ServerAuth)?;
        write_secret(&server, &(key + &certificate))?;
    }
    let text = read_text(&server)?;
    let end = "-----END CERTIFICATE-----";
    let found = text.find("-----BEGIN CERTIFICATE-----").zip(text.find(end));
    let theirs = found.and_then(|(first, last)| text.get(first..last + end.len()));
    let theirs = theirs.ok_or_else(|| unusable(&server, "no certificate"))?;
    let (key, own) = identity(name, rcgen::ExtendedKeyUsagePurpose::ClientAuth)?;
    let file = dir.join("clients").join(format!("{name}.pem"));
    // An existing file of this name belongs to a certificate that has been withdrawn.
    let _ = std::fs::remove_file(&file);
    write_secret(&file, &format!("{key}{own}{theirs}\n"))?;
    write_secret(&lists[usize::from(access == Access::ReadOnly)], &own)?;
    Ok(file)
}
