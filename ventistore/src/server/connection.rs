//! One client's connection: requests are taken in batches, and syncs are answered on the side.
//!
//! A connection always has room for one message each way. More room comes from a pool that all
//! share, and is given up when the client pauses.

use std::time::Duration;

use tokio::task::{JoinSet, block_in_place};
use tokio::time::timeout;

use super::Visit;
use super::session::Session;
use crate::proto::{self, Inbox, MAX_FRAME, Reply, Request, SERVER_NAME, Stream, Version};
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

/// `greeting` yields the stream, and whether the client may only read.
pub(super) async fn serve(
    visit: &Visit,
    greeting: impl Future<Output = Result<(Box<dyn Stream>, bool)>>,
) -> Result<()> {
    let server = &visit.server;
    let mut inbox = Inbox::default();
    let handshake = async {
        let (mut stream, read_only) = greeting.await?;
        let version = hello(&mut stream, &mut inbox).await?;
        Ok((stream, version, read_only))
    };
    let (mut stream, version, read_only) = within(HANDSHAKE, handshake).await?;
    let (late, mut late_replies) = tokio::sync::mpsc::unbounded_channel();
    let mut session = Session::new(visit, version, read_only, late);
    let mut out = Vec::new();
    let mut large = None;
    let mut syncing = JoinSet::new();
    loop {
        let limits = if large.is_some() { LARGE } else { SMALL };
        let ready = proto::split_frame(version, inbox.rest())?.is_some();
        if ready {
            let _turn = server.turns.acquire().await;
            block_in_place(|| session.answer(&mut inbox, &mut out, limits.output))?;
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
            inbox.keep(0);
            continue;
        }
        if ready {
            large = large.or_else(|| server.large_buffers.try_acquire().ok());
            out.extend(
                syncing.try_join_next().transpose().map_err(Error::damaged)?.unwrap_or_default(),
            );
            continue;
        }

        let partial = !inbox.rest().is_empty();
        let resting = large.is_none() && out.capacity() == 0;
        let room = if resting && !partial { 4096 } else { limits.input };
        tokio::select! {
                    filled = inbox.fill(&mut stream, room) => filled?,
                    Some(reply) = late_replies.recv() => out.extend(reply),
                    Some(done) = syncing.join_next() => out.extend(done.map_err(Error::damaged)?),
                    () = tokio::time::sleep(if resting { STALL } else { PAUSE }), if partial || !resting => {
                        if resting {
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

async fn hello(stream: &mut Box<dyn Stream>, inbox: &mut Inbox) -> Result<Version> {
    let version = inbox.greet(stream).await?;
    let mut out = Vec::new();
    inbox.await_frame(stream, version).await?;
    let (tag, request) = Request::decode(inbox.frame(version)?.unwrap_or_default())?;
    if request != Request::Hello {
        return Err(Error::damaged("the client did not start with a hello"));
    }
    Reply::Hello(SERVER_NAME.into()).encode(version, tag, &mut out);
    proto::send(stream, &out).await?;
    Ok(version)
}
