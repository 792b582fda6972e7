//! The status listener: `/`, `/health` and `/metrics`. It answers one request a connection.

use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use super::{Server, metrics, page};
use crate::proto::{ReadBuffer, send};
use crate::{Error, Result};

const MAX_REQUEST: usize = 16 << 10;
const MAX_CONNECTIONS: usize = 32;
const LIMIT: Duration = Duration::from_secs(5);
const TEXT: &str = "text/plain; charset=utf-8";

pub(super) async fn run(listener: TcpListener, server: Arc<Server>) {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(250)).await;
            continue;
        };
        let server = server.clone();
        tokio::spawn(async move {
            let _ = tokio::time::timeout(LIMIT, exchange(stream, &server)).await;
            drop(permit);
        });
    }
}

/// The method and the path of a request. `None` until all of its head is there.
pub(crate) fn parse(bytes: &[u8]) -> Result<Option<(&str, &str)>> {
    let mut headers = [httparse::EMPTY_HEADER; 100];
    let mut request = httparse::Request::new(&mut headers);
    if request.parse(bytes).map_err(Error::damaged)?.is_partial() {
        let too_long = Error::damaged("the request is too long");
        return if bytes.len() < MAX_REQUEST { Ok(None) } else { Err(too_long) };
    }
    Ok(request.method.zip(request.path.and_then(|path| path.split('?').next())))
}

async fn exchange(mut stream: TcpStream, server: &Server) -> Result<()> {
    let mut input = ReadBuffer::default();
    while matches!(parse(input.rest()), Ok(None)) {
        input.fill(&mut stream, 4096).await?;
    }
    let request = parse(input.rest()).ok().flatten();
    let (status, kind, body) = match request {
        Some(("GET" | "HEAD", path)) => tokio::task::block_in_place(|| get(server, path))
            .unwrap_or_else(|error| ("500 Internal Server Error", TEXT, format!("{error}\n"))),
        Some(_) => ("405 Method Not Allowed", TEXT, "only GET and HEAD\n".into()),
        None => ("400 Bad Request", TEXT, "bad request\n".into()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\n\
         Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'\r\n\
         X-Content-Type-Options: nosniff\r\nCache-Control: no-store\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if matches!(request, Some(("HEAD", _))) { "" } else { &body }
    );
    send(&mut stream, response.as_bytes()).await
}

fn get(server: &Server, path: &str) -> Result<(&'static str, &'static str, String)> {
    Ok(match (path, server.trouble()) {
        ("/", _) => ("200 OK", "text/html; charset=utf-8", page::render(server)?),
        ("/metrics", _) => ("200 OK", "text/plain; version=0.0.4", metrics::render(server)?),
        ("/health", None) => ("200 OK", TEXT, "ok\n".into()),
        ("/health", Some(trouble)) => ("503 Service Unavailable", TEXT, format!("{trouble}\n")),
        _ => ("404 Not Found", TEXT, "there are /, /health and /metrics\n".into()),
    })
}
