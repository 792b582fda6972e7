//! Messages on the control socket: a length, then bincode. Nothing that is stored depends on this.

use std::io::{self, Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;

/// The most that a call may take, and the most that an answer may.
pub const MAX_CALL: usize = 1 << 20;
pub const MAX_ANSWER: usize = 1 << 30;

pub fn send(mut to: impl Write, message: &impl Serialize) -> io::Result<()> {
    let body = bincode::serde::encode_to_vec(message, bincode::config::standard())
        .map_err(io::Error::other)?;
    let len = u32::try_from(body.len()).map_err(io::Error::other)?;
    to.write_all(&[&len.to_be_bytes(), &body[..]].concat())
}

pub fn receive<T: DeserializeOwned, const LIMIT: usize>(mut from: impl Read) -> io::Result<T> {
    let mut len = [0; 4];
    let mut body = Vec::new();
    from.read_exact(&mut len)?;
    let len = u32::from_be_bytes(len);
    if len as usize > LIMIT {
        return Err(io::Error::other(format!("a message of {len} bytes is too long")));
    }
    from.take(len.into()).read_to_end(&mut body)?;
    let config = bincode::config::standard().with_limit::<LIMIT>();
    Ok(bincode::serde::decode_from_slice(&body, config).map_err(io::Error::other)?.0)
}
