//! The content of files: read for previews, and sent as downloads and as images.
//!
//! Nothing that is stored ever reaches the browser as a type that can run. HTML and SVG are shown as text.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::ffi::OsStringExt;

use anyhow::{Context, Result, ensure};
use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use nix::fcntl::{AT_FDCWD, OFlag, OpenHow, ResolveFlag, openat2};

use super::site::{Request, Site, encode, split};
use crate::fossil::lines::is_text;

/// How much of a download is read at a time.
const PIECE: u64 = 1 << 20;
const INERT: &str = "sandbox; default-src 'none'; frame-ancestors 'none'";

/// What a path holds, as far as a page can show it.
pub enum Content {
    /// The start of a text file.
    Text {
        start: Vec<u8>,
        is_whole: bool,
    },
    Image,
    Binary,
    Symlink(Vec<u8>),
    Directory,
    Special,
}

/// Opens `path` by names alone. A symbolic link on the way could lead out of the mount.
fn open_with(site: &Site, path: &[u8], flags: OFlag) -> Result<File> {
    let host = site.on_host(path);
    let how = OpenHow::new()
        .flags(flags | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC)
        .resolve(ResolveFlag::RESOLVE_NO_SYMLINKS);
    let opened = openat2(AT_FDCWD, &host, how).map_err(io::Error::from);
    Ok(opened.with_context(|| format!("cannot open {}", host.display()))?.into())
}

pub fn metadata(site: &Site, path: &[u8]) -> Result<std::fs::Metadata> {
    Ok(open_with(site, path, OFlag::O_PATH)?.metadata()?)
}

fn open(site: &Site, path: &[u8]) -> Result<File> {
    ensure!(
        metadata(site, path)?.is_file(),
        "{} is not a plain file",
        site.on_host(path).display()
    );
    open_with(site, path, OFlag::O_RDONLY | OFlag::O_NONBLOCK)
}

fn read_some(file: &File, most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.take(most).read_to_end(&mut bytes).map(|_| bytes)
}

/// The type of an image that starts with these bytes, if it is one that cannot hold a script.
fn image_type(start: &[u8]) -> Option<&'static str> {
    match start {
        [0x89, b'P', b'N', b'G', ..] => Some("image/png"),
        [0xff, 0xd8, 0xff, ..] => Some("image/jpeg"),
        [b'G', b'I', b'F', b'8', b'7' | b'9', b'a', ..] => Some("image/gif"),
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => Some("image/webp"),
        _ => None,
    }
}

/// Reads at most `most` bytes of `path`.
pub fn read(site: &Site, path: &[u8], most: u64) -> Result<Content> {
    let about = metadata(site, path)?;
    if about.is_symlink() {
        return Ok(Content::Symlink(site.on_host(path).read_link()?.into_os_string().into_vec()));
    } else if !about.is_file() {
        return Ok(if about.is_dir() { Content::Directory } else { Content::Special });
    }
    let start = read_some(&open(site, path)?, most)
        .with_context(|| format!("cannot read {}", site.on_host(path).display()))?;
    Ok(match image_type(&start) {
        Some(_) => Content::Image,
        None if is_text(&start) => Content::Text { start, is_whole: about.len() <= most },
        None => Content::Binary,
    })
}

/// A failure to read ends the answer short of its length, so the browser reports it.
fn send(file: File, kind: &str, disposition: String) -> Result<Response> {
    let len = file.metadata()?.len();
    let next = async |(file, left): (File, u64)| {
        let read = move || {
            let piece = read_some(&file, left.min(PIECE))?;
            let left = left - piece.len() as u64;
            Ok((!piece.is_empty()).then_some((piece, (file, left))))
        };
        tokio::task::spawn_blocking(read).await.unwrap_or_else(|error| Err(io::Error::other(error)))
    };
    let headers = [
        (header::CONTENT_TYPE, kind.into()),
        (header::CONTENT_LENGTH, len.to_string()),
        (header::CONTENT_DISPOSITION, disposition),
        (header::CONTENT_SECURITY_POLICY, INERT.into()),
    ];
    Ok((headers, Body::from_stream(futures_util::stream::try_unfold((file, len), next)))
        .into_response())
}

pub fn download(site: &Site, request: &Request) -> Result<Response> {
    let name = encode(String::from_utf8_lossy(split(&request.path).1).as_bytes());
    let disposition = format!("attachment; filename*=UTF-8''{name}");
    send(open(site, &request.path)?, "application/octet-stream", disposition)
}

pub fn image(site: &Site, request: &Request) -> Result<Response> {
    let mut file = open(site, &request.path)?;
    let kind =
        image_type(&read_some(&file, 12)?).context("that is no PNG, JPEG, GIF or WebP image")?;
    file.rewind()?;
    send(file, kind, "inline".into())
}
