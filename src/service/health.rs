//! A health check over HTTP: 200 while the worker is in touch with its queue, else 503.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const SILENCE: Duration = Duration::from_secs(10);
const PATIENCE: Duration = Duration::from_secs(2);

/// When the worker last heard from the queue.
#[derive(Clone, Default)]
pub struct Health(Arc<Mutex<Option<Instant>>>);

impl Health {
    pub fn set(&self, is_well: bool) {
        *self.0.lock().expect("no holder panics") = is_well.then(Instant::now);
    }

    pub async fn serve(&self, address: SocketAddr) -> Result<()> {
        let listener = TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address}; choose another with --health"))?;
        let health = self.clone();
        tokio::spawn(async move {
            while let Ok((mut stream, _)) = listener.accept().await {
                let is_well =
                    health.0.lock().expect("no holder panics").is_some_and(|heard| heard.elapsed() < SILENCE);
                let status = if is_well { "200 OK" } else { "503 Service Unavailable" };
                tokio::spawn(async move {
                    _ = tokio::time::timeout(PATIENCE, stream.read(&mut [0; 4096])).await;
                    _ = stream
                        .write_all(
                            format!("HTTP/1.1 {status}\r\ncontent-length: 0\r\nconnection: close\r\n\r\n")
                                .as_bytes(),
                        )
                        .await;
                });
            }
        });
        Ok(())
    }
}

/// Asks a worker, for images that have no HTTP client.
pub async fn probe(address: SocketAddr) -> Result<()> {
    let ask = async {
        let (mut stream, mut answer) = (TcpStream::connect(address).await?, String::new());
        stream.write_all(b"GET / HTTP/1.0\r\n\r\n").await?;
        stream.read_to_string(&mut answer).await?;
        anyhow::Ok(answer)
    };
    let answer = tokio::time::timeout(PATIENCE, ask)
        .await?
        .with_context(|| format!("no worker answers at {address}"))?;
    ensure!(answer.starts_with("HTTP/1.1 200"), "the worker cannot reach its queue; see its log");
    Ok(())
}
