//! The Venti protocol, versions 02 and 04: banners, frames and messages.

use std::borrow::Cow;
use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::codec::{Fields, Put};
use crate::{Error, Result, Score};

const BANNER: &[u8] = b"venti-04:02-libventi\n";
const MAX_BANNER: usize = 1024;
const MAX_STRING: usize = 1024;
/// The longest message, in either version.
pub(crate) const MAX_FRAME: usize = 65_535;
/// The name in our Rhello. It tells a client that [`Request::SyncRemote`] is understood.
pub(crate) const SERVER_NAME: &str = "ventistore";
/// How an Rerror for a collision starts, here and in Plan 9.
pub(crate) const COLLISION: &str = "score collision";

const RERROR: u8 = 1;
const TPING: u8 = 2;
const THELLO: u8 = 4;
const TGOODBYE: u8 = 6;
const TREAD: u8 = 12;
const TWRITE: u8 = 14;
const TSYNC: u8 = 16;
const TSYNC_REMOTE: u8 = 128;
const TCONTROL: u8 = 130;

/// How far blocks must get before a sync is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncTarget {
    /// The server's disk.
    Disk,
    /// The server's disk and the store's remote copy. Only this crate's server understands it.
    Remote,
}

/// What a client may do. Of two values, the lesser allows less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// Writes are refused.
    ReadOnly,
    /// Reads and writes.
    ReadWrite,
}

/// A connection of any kind.
pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Version {
    V02,
    V04,
}

impl Version {
    /// The first version in the other side's banner that we know.
    pub fn from_banner(line: &[u8]) -> Result<Version> {
        let list = line.strip_prefix(b"venti-").and_then(|rest| rest.split(|&b| b == b'-').next());
        let list = list.ok_or_else(|| Error::damaged("the other side does not speak Venti"))?;
        let known = |name: &[u8]| match name.trim_ascii() {
            b"02" => Some(Version::V02),
            b"04" => Some(Version::V04),
            _ => None,
        };
        let version = list.split(|&b| b == b':').find_map(known);
        version.ok_or_else(|| Error::damaged("the other side speaks neither Venti 02 nor 04"))
    }

    fn size_len(self) -> usize {
        if self == Version::V02 { 2 } else { 4 }
    }

    fn frame(self, out: &mut Vec<u8>, code: u8, tag: u8, body: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        let width = self.size_len();
        out.resize(start + width, 0);
        out.put(&[code, tag]);
        body(out);
        let size = ((out.len() - start - width) as u32).to_be_bytes();
        out[start..start + width].copy_from_slice(&size[4 - width..]);
    }
}

/// A message from a client. Block types stay as the protocol's numbers here, so that the server can
/// answer an unknown one with an Rerror.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Request<'a> {
    Hello,
    Ping,
    Goodbye,
    Read {
        score: Score,
        kind: u8,
        count: u32,
    },
    Write {
        kind: u8,
        data: &'a [u8],
    },
    Sync,
    /// Our extension: a sync that also waits for the server's remote copy.
    SyncRemote,
    /// Our extension: a part of a [`crate::control::Command`].
    Control(&'a [u8]),
    Unknown(u8),
}

impl<'a> Request<'a> {
    pub fn decode(frame: &'a [u8]) -> Result<(u8, Request<'a>)> {
        let mut fields = Fields::new(frame, "a request");
        let code = fields.u8()?;
        let tag = fields.u8()?;
        let request = match code {
            THELLO => Request::Hello,
            TPING => Request::Ping,
            TGOODBYE => Request::Goodbye,
            TREAD => {
                let score = fields.score()?;
                let [kind, _] = fields.array()?;
                let wide = fields.rest().len() == 4;
                let count = if wide { fields.u32()? } else { fields.u16()?.into() };
                Request::Read { score, kind, count }
            }
            TWRITE => {
                let [kind, _, _, _] = fields.array()?;
                Request::Write { kind, data: fields.rest() }
            }
            TSYNC => Request::Sync,
            TSYNC_REMOTE => Request::SyncRemote,
            TCONTROL => Request::Control(fields.rest()),
            other => Request::Unknown(other),
        };
        Ok((tag, request))
    }

    pub fn encode(&self, version: Version, tag: u8, out: &mut Vec<u8>) {
        match *self {
            Request::Hello => version.frame(out, THELLO, tag, |out| {
                out.put_string(if version == Version::V02 { b"02" } else { b"04" });
                out.put_string(b"anonymous");
                out.put(&[0; 3]);
            }),
            Request::Read { score, kind, count } => version.frame(out, TREAD, tag, |out| {
                out.put(&score.0);
                out.put(&[kind, 0]);
                match u16::try_from(count) {
                    Ok(count) => out.put_u16(count),
                    Err(_) => out.put_u32(count),
                }
            }),
            Request::Write { kind, data } => version.frame(out, TWRITE, tag, |out| {
                out.put(&[kind, 0, 0, 0]);
                out.put(data);
            }),
            Request::Ping => version.frame(out, TPING, tag, |_| ()),
            Request::Goodbye => version.frame(out, TGOODBYE, tag, |_| ()),
            Request::Sync => version.frame(out, TSYNC, tag, |_| ()),
            Request::SyncRemote => version.frame(out, TSYNC_REMOTE, tag, |_| ()),
            Request::Control(part) => version.frame(out, TCONTROL, tag, |out| out.put(part)),
            Request::Unknown(code) => version.frame(out, code, tag, |_| ()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Reply<'a> {
    Error(Cow<'a, str>),
    Hello(Cow<'a, str>),
    Ping,
    Read(&'a [u8]),
    Write(Score),
    Sync,
    SyncRemote,
    Control(&'a [u8]),
}

impl<'a> Reply<'a> {
    pub fn decode(frame: &'a [u8]) -> Result<(u8, Reply<'a>)> {
        let mut fields = Fields::new(frame, "a reply");
        let code = fields.u8()?;
        let tag = fields.u8()?;
        let reply = match code.wrapping_sub(1) {
            _ if code == RERROR => Reply::Error(String::from_utf8_lossy(fields.string()?)),
            THELLO => Reply::Hello(String::from_utf8_lossy(fields.string()?)),
            TPING => Reply::Ping,
            TREAD => Reply::Read(fields.rest()),
            TWRITE => Reply::Write(fields.score()?),
            TSYNC => Reply::Sync,
            TSYNC_REMOTE => Reply::SyncRemote,
            TCONTROL => Reply::Control(fields.rest()),
            _ => return Err(Error::Damaged(format!("a reply has the unknown type {code}"))),
        };
        Ok((tag, reply))
    }

    pub fn encode(&self, version: Version, tag: u8, out: &mut Vec<u8>) {
        let string = |out: &mut Vec<u8>, text: &str| {
            out.put_string(&text.as_bytes()[..text.floor_char_boundary(MAX_STRING)]);
        };
        match self {
            Reply::Error(text) => version.frame(out, RERROR, tag, |out| string(out, text)),
            Reply::Hello(name) => version.frame(out, THELLO + 1, tag, |out| {
                string(out, name);
                out.put(&[0; 2]);
            }),
            Reply::Ping => version.frame(out, TPING + 1, tag, |_| ()),
            Reply::Read(data) => version.frame(out, TREAD + 1, tag, |out| out.put(data)),
            Reply::Write(score) => version.frame(out, TWRITE + 1, tag, |out| out.put(&score.0)),
            Reply::Sync => version.frame(out, TSYNC + 1, tag, |_| ()),
            Reply::SyncRemote => version.frame(out, TSYNC_REMOTE + 1, tag, |_| ()),
            Reply::Control(answer) => version.frame(out, TCONTROL + 1, tag, |out| out.put(answer)),
        }
    }
}

/// Splits the first whole frame, if there is one, off `bytes`.
pub(crate) fn split_frame(version: Version, bytes: &[u8]) -> Result<Option<(&[u8], &[u8])>> {
    let Some((size, rest)) = bytes.split_at_checked(version.size_len()) else { return Ok(None) };
    let size = size.iter().fold(0, |size, &byte| size << 8 | usize::from(byte));
    if size > MAX_FRAME {
        return Err(Error::Damaged(format!("a message claims to have {size} bytes")));
    }
    Ok(rest.split_at_checked(size))
}

/// Bytes received and not yet dealt with.
#[derive(Default)]
pub(crate) struct ReadBuffer {
    bytes: Vec<u8>,
    used: usize,
}

impl ReadBuffer {
    pub fn rest(&self) -> &[u8] {
        &self.bytes[self.used..]
    }

    /// Drops all but the last `len` bytes.
    pub fn keep(&mut self, len: usize) {
        self.used = self.bytes.len() - len;
    }

    pub fn frame(&mut self, version: Version) -> Result<Option<&[u8]>> {
        let Some((frame, rest)) = split_frame(version, &self.bytes[self.used..])? else {
            return Ok(None);
        };
        self.used = self.bytes.len() - rest.len();
        Ok(Some(frame))
    }

    /// Receives more bytes, into a buffer of `capacity` bytes. Cancelling it loses nothing. An end
    /// of file is an error.
    pub async fn fill(
        &mut self,
        from: &mut (impl AsyncRead + Unpin),
        capacity: usize,
    ) -> Result<()> {
        self.bytes.drain(..std::mem::take(&mut self.used));
        let capacity = capacity.max(self.bytes.len() + 1024);
        self.bytes.shrink_to(capacity);
        self.bytes.reserve_exact(capacity - self.bytes.len());
        match from.read_buf(&mut self.bytes).await {
            Ok(0) => Err(Error::Unreachable("the connection was closed".into())),
            Ok(_) => Ok(()),
            Err(cause) => Err(connection_error(cause)),
        }
    }

    /// Waits until a whole frame is here.
    pub async fn await_frame(
        &mut self,
        from: &mut Box<dyn Stream>,
        version: Version,
    ) -> Result<()> {
        while split_frame(version, self.rest())?.is_none() {
            self.fill(from, 4096).await?;
        }
        Ok(())
    }

    /// Exchanges banners.
    pub async fn exchange_banners(&mut self, stream: &mut Box<dyn Stream>) -> Result<Version> {
        send(stream, BANNER).await?;
        loop {
            if let Some(end) = self.rest().iter().position(|&b| b == b'\n') {
                self.used = end + 1;
                return Version::from_banner(&self.bytes[..end]);
            }
            if self.rest().len() > MAX_BANNER {
                return Version::from_banner(b"");
            }
            self.fill(stream, 4096).await?;
        }
    }
}

pub(crate) async fn send(to: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> Result<()> {
    to.write_all(bytes).await.map_err(connection_error)?;
    to.flush().await.map_err(connection_error)
}

pub(crate) fn connection_error(cause: io::Error) -> Error {
    match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(why @ (rustls::Error::AlertReceived(_) | rustls::Error::InvalidCertificate(_))) => {
            Error::Refused(format!("the two sides do not know each other's certificates ({why})"))
        }
        _ => Error::Unreachable(cause.to_string()),
    }
}

/// Turns on keepalives, which detect a dead peer within a minute, and has small messages sent at
/// once.
pub(crate) fn configure_tcp(stream: &tokio::net::TcpStream) {
    use nix::sys::socket::{setsockopt, sockopt};
    // The connection works without any of these.
    let _ = stream.set_nodelay(true);
    let _ = setsockopt(stream, sockopt::KeepAlive, &true);
    let _ = setsockopt(stream, sockopt::TcpKeepIdle, &30);
    let _ = setsockopt(stream, sockopt::TcpKeepInterval, &5);
}

/// Lets large transfers cross a Unix socket with fewer switches between the two processes.
pub(crate) fn enlarge_send_buffer(stream: &tokio::net::UnixStream) {
    let _ = nix::sys::socket::setsockopt(stream, nix::sys::socket::sockopt::SndBuf, &(1 << 20));
}
