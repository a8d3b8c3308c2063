//! Carries sqlx's connections over Aspect's own TLS, so that both drivers trust exactly the same servers.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use rustls::ClientConfig;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixListener, UnixStream};
use tokio::task::JoinHandle;

use super::Route;

const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];

/// A socket in a folder that only this user can enter.
pub struct Tunnel {
    folder: TempDir,
    listening: JoinHandle<()>,
}

impl Tunnel {
    pub(super) fn open(route: Route, tls: ClientConfig) -> Result<Tunnel> {
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let folder = tempfile::Builder::new().prefix("aspect").permissions(private).tempdir()?;
        let listener = UnixListener::bind(folder.path().join(format!(".s.PGSQL.{}", route.port)))?;
        let tls = Arc::new(tls);
        let listening = tokio::spawn(async move {
            while let Ok((inner, _)) = listener.accept().await {
                tokio::spawn(carry(inner, route.clone(), tls.clone()));
            }
        });
        Ok(Tunnel { folder, listening })
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.listening.abort();
    }
}

async fn carry(mut inner: UnixStream, route: Route, tls: Arc<ClientConfig>) -> Result<()> {
    let address = route.address.map_or(route.host.clone(), |address| address.to_string());
    let mut outer = TcpStream::connect((address, route.port)).await?;
    outer.set_nodelay(true)?;
    outer.write_all(&SSL_REQUEST).await?;
    ensure!(outer.read_u8().await? == b'S', "the server refused TLS");
    let mut outer = tokio_rustls::TlsConnector::from(tls).connect(route.host.try_into()?, outer).await?;
    tokio::io::copy_bidirectional(&mut inner, &mut outer).await?;
    Ok(())
}
