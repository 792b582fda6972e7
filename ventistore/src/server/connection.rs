//! One client's connection. Requests are handled in batches. Syncs run in a task of their own, so
//! they do not hold up other requests.
//!
//! A connection always has buffers for one message each way. A limited number of connections at a
//! time get larger buffers, and give them up when the client pauses.

use std::time::Duration;

use tokio::task::{JoinSet, block_in_place};
use tokio::time::timeout;

use super::ClientGuard;
use super::session::Session;
use crate::proto::{
    self, Access, MAX_FRAME, ReadBuffer, Reply, Request, SERVER_NAME, Stream, Version,
};
use crate::store::ledger::Principal;
use crate::{Error, Result};

const HANDSHAKE: Duration = Duration::from_secs(10);
/// How long a client may take to send the rest of a message, or to take its replies.
const STALL: Duration = Duration::from_secs(60);
/// After this long a silent client's buffers are freed.
const PAUSE: Duration = Duration::from_millis(500);
const SMALL: Limits = Limits { input: MAX_FRAME + 8, output: 8 << 10 };
const LARGE: Limits = Limits { input: 512 << 10, output: 256 << 10 };
/// How many connections at a time get large buffers.
pub(super) const LARGE_BUFFERS: usize = 32;

#[derive(Clone, Copy)]
struct Limits {
    input: usize,
    /// A batch ends once its replies have this many bytes.
    output: usize,
}

/// Serves one client. `authenticate` yields the stream, what the client may do, and who it is.
pub(super) async fn serve(
    client_guard: &ClientGuard,
    authenticate: impl Future<Output = Result<(Box<dyn Stream>, Access, Principal)>>,
) -> Result<()> {
    let server = &client_guard.server;
    let mut input = ReadBuffer::default();
    let handshake = async {
        let (mut stream, access, principal) = authenticate.await?;
        let version = hello(&mut stream, &mut input).await?;
        Ok((stream, version, access, principal))
    };
    let (mut stream, version, access, principal) = within(HANDSHAKE, handshake).await?;
    let (late, mut late_replies) = tokio::sync::mpsc::unbounded_channel();
    let mut session = Session::new(client_guard, version, access, principal, late);
    let mut out = Vec::new();
    let mut large = None;
    let mut syncing = JoinSet::new();
    loop {
        let limits = if large.is_some() { LARGE } else { SMALL };
        let ready = proto::split_frame(version, input.rest())?.is_some();
        if ready {
            let _permit = server.batch_permits.acquire().await;
            block_in_place(|| session.answer(&mut input, &mut out, limits.output))?;
        }
        while let Ok(reply) = late_replies.try_recv() {
            out.extend(reply);
        }
        if syncing.is_empty()
            && let Some(sync) = session.take_sync()
        {
            syncing.spawn(sync);
        }
        if !out.is_empty() {
            within(STALL, proto::send(&mut stream, &out)).await?;
            out.clear();
        }
        if session.is_over() {
            // Syncs that were asked for are still answered.
            let Some(done) = syncing.join_next().await else { return Ok(()) };
            out = done.map_err(Error::damaged)?;
            input.keep(0);
            continue;
        }
        if ready {
            large = large.or_else(|| server.large_buffers.try_acquire().ok());
            out.extend(
                syncing.try_join_next().transpose().map_err(Error::damaged)?.unwrap_or_default(),
            );
            continue;
        }

        let partial = !input.rest().is_empty();
        let idle = large.is_none() && out.capacity() == 0;
        let capacity = if idle && !partial { 4096 } else { limits.input };
        tokio::select! {
            filled = input.fill(&mut stream, capacity) => filled?,
            Some(reply) = late_replies.recv() => out.extend(reply),
            Some(done) = syncing.join_next() => out.extend(done.map_err(Error::damaged)?),
            () = tokio::time::sleep(if idle { STALL } else { PAUSE }), if partial || !idle => {
                if idle {
                    return Err(Error::damaged("the client stopped in the middle of a message"));
                }
                out = Vec::new();
                large = None;
            }
        }
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(limit, work).await.map_err(|_| Error::Unreachable("the client is too slow".into()))?
}

async fn hello(stream: &mut Box<dyn Stream>, input: &mut ReadBuffer) -> Result<Version> {
    let version = input.exchange_banners(stream).await?;
    let mut out = Vec::new();
    input.await_frame(stream, version).await?;
    let (tag, request) = Request::decode(input.frame(version)?.unwrap_or_default())?;
    if request != Request::Hello {
        return Err(Error::damaged("the client did not start with a hello"));
    }
    Reply::Hello(SERVER_NAME.into()).encode(version, tag, &mut out);
    proto::send(stream, &out).await?;
    Ok(version)
}
