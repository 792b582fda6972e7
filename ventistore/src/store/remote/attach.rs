//! Gives a store a remote that it did not have, or brings a lost store back from its remote.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use super::bucket::wait;
use super::cipher::MasterKey;
use super::fetch::OnDamage;
use super::layout::MANIFEST_LEN;
use super::location::RemoteUrl;
use super::{Remote, RemoteIdentity, arena_object, compare_keys, identity, trouble};
use crate::dirs::make_private_dir;
use crate::store::arena::{self, Position};
use crate::store::dir::StoreDirs;
use crate::store::index;
use crate::store::settings::{Origin, Settings};
use crate::store::watermarks::{WatermarkFile, Watermarks};
use crate::{Error, Result};

/// Makes the remote named in `settings` the store's own. If the store is new and the remote already
/// holds a copy, the store takes that copy's identity and is restored from it. The caller saves the
/// settings afterwards.
pub(crate) fn attach(
    dirs: &StoreDirs,
    settings: &mut Settings,
    origin: Origin,
    previous_remote: Option<&str>,
) -> Result<()> {
    let new = origin == Origin::New;
    let url = settings.remote.clone().unwrap_or_default();
    if let RemoteUrl::File(dir) = RemoteUrl::of(&url)? {
        if Path::new(dir).starts_with(dirs.top.path()) {
            return Err(Error::Invalid(format!("the remote {url} lies inside the store")));
        }
        make_private_dir(Path::new(dir))?;
    }
    let open = |settings: &mut Settings| {
        let secret = settings.key_file.as_deref().map(MasterKey::load).transpose()?;
        settings.key_check = secret.map(|key| key.for_store(settings.id).check()).transpose()?;
        Remote::of(settings)?.ok_or_else(|| Error::Invalid("no remote was given".into()))
    };
    let probe = open(settings)?;
    let found = wait(async move { probe.stored_identity().await })?;
    if let (Some(identity), true) = (&found, new) {
        settings.id = identity.id;
        settings.single_writer |= identity.single_writer && url.starts_with("s3:");
        settings.format = Some(identity.format).filter(|&format| format > 1);
        if settings.format.is_some() && settings.auto_gc.is_none() {
            // The original may still be in use, and rely on the arenas that a collection would erase.
            tracing::info!("this store collects by itself only once it is given --auto-gc on");
            settings.auto_gc = Some(false);
        }
    }
    let remote = open(settings)?;
    let mut watermarks = Watermarks::load(&*dirs.top, settings.id)?;
    match &found {
        Some(identity) if identity.id != settings.id => {
            return Err(Error::Refused(format!(
                "the remote {url} is the copy of another store: give another prefix, or an empty \
                 directory to bring that store back"
            )));
        }
        Some(identity) => compare_keys(&url, &identity.key_check, &settings.key_check)?,
        None => {}
    }
    let mut absent = arena::absent(&*dirs.arenas)?.peekable();
    if absent.peek().is_some() {
        require_absent_arenas(dirs, &remote, absent)?;
        if previous_remote.is_none() {
            // The index may have been built while those arenas were out of reach, and so lack their
            // blocks.
            index::discard(&*dirs.index)?;
            dirs.index.flush().map_err(dirs.index.error_for(""))?;
        }
    }
    if found.is_none() {
        wait(claim(remote.clone()))?;
        announce(dirs, &url);
    } else {
        match wait(settle_writers(remote.clone())) {
            // Credentials that may only read are enough for a recovery.
            Err(error @ (Error::Unreachable(_) | Error::Io { .. })) if new => {
                tracing::warn!("cannot write to the remote: {error}");
            }
            outcome => outcome?,
        }
    }
    trouble::save(&*dirs.top, None)?;
    if new && found.is_some() {
        watermarks = Some(restore(dirs, &remote)?);
    } else if let Some(watermarks) = &mut watermarks {
        watermarks.uploaded = Position::default();
        watermarks.waiting_since = crate::store::now();
    }
    // The old watermarks describe uploads to another remote. Replace them durably, so that a power
    // cut cannot bring them back.
    watermarks
        .map_or(Ok(()), |watermarks| WatermarkFile::replace(&*dirs.top, settings.id, watermarks))
}

/// Fails unless `remote` has each of the `absent` arenas, which are not in the store's directory.
fn require_absent_arenas(
    dirs: &StoreDirs,
    remote: &Arc<Remote>,
    mut absent: impl Iterator<Item = u32>,
) -> Result<()> {
    let bucket = remote.bucket()?;
    let listed = wait(async move { bucket.list("arenas").await })?;
    let there: HashSet<_> = listed.iter().filter_map(|(name, _)| arena::number(name)).collect();
    let Some(lost) = absent.find(|number| !there.contains(number)) else {
        return Ok(());
    };
    Err(Error::Refused(format!(
        "{} is neither here nor in {}: if the store's last remote has it, copy its objects there \
         first; if it is lost for good, make an empty file of that name",
        dirs.arenas.path().join(arena::name(lost)).display(),
        remote.url
    )))
}

/// Writes the store's identity to an empty remote.
async fn claim(remote: Arc<Remote>) -> Result<()> {
    let bucket = remote.bucket()?;
    if !bucket.list("arenas").await?.is_empty() {
        return Err(Error::Damaged(format!(
            "the remote {} has lost its `store` object",
            remote.url
        )));
    }
    let identity = RemoteIdentity {
        id: remote.id,
        key_check: remote.key_check.clone(),
        format: 1,
        single_writer: remote.location.single_writer,
    };
    bucket.create(identity::NAME, vec![identity.encode()]).await?;
    let settled = settle_writers(remote).await;
    if let Err(Error::Refused(_)) = settled {
        let _ = bucket.delete(identity::NAME).await;
    }
    settled
}

/// Tests that the server refuses to overwrite an object, unless the store is the single writer, and
/// notes in the remote which it is.
async fn settle_writers(remote: Arc<Remote>) -> Result<()> {
    let bucket = remote.bucket()?;
    let found = remote.confirm().await?;
    let single_writer = remote.location.single_writer;
    if !single_writer && bucket.create(identity::NAME, vec![found.encode()]).await? {
        return Err(bucket.no_conditions("ignores"));
    }
    if found.single_writer != single_writer {
        bucket
            .overwrite(identity::NAME, RemoteIdentity { single_writer, ..found }.encode())
            .await?;
    }
    Ok(())
}

/// Makes sure that the store's remote can still be used after a change of how it is reached.
pub(crate) fn reattach(settings: &Settings) -> Result<()> {
    Remote::of(settings)?.map_or(Ok(()), |remote| wait(settle_writers(remote)))
}

fn announce(dirs: &StoreDirs, url: &str) {
    tracing::info!("made a new remote in {url}");
    let device = |path: &Path| path.metadata().map(|about| about.dev()).ok();
    if let Ok(RemoteUrl::File(dir)) = RemoteUrl::of(url)
        && device(Path::new(dir)) == device(dirs.arenas.path())
    {
        tracing::warn!(
            "{url} is on the same device as the store, and would be lost with it: is the other \
             disk mounted?"
        );
    }
}

/// Downloads the open arena. The sealed ones stay where they are.
fn restore(dirs: &StoreDirs, remote: &Arc<Remote>) -> Result<Watermarks> {
    let (number, tail, dropped_bytes) = wait(open_arena(remote.clone()))?;
    let name = arena::name(number);
    let header = arena::header(remote.id, number);
    let bytes = if tail.is_empty() { &header } else { &tail };
    dirs.arenas
        .publish(&name, |file| file.write(0, &[bytes]).map_err(dirs.arenas.error_for(&name)))?;
    tracing::info!(
        "found {number} sealed arena(s) and {} more bytes in {}",
        tail.len(),
        remote.url
    );
    let end = Position::start_of(number).plus(tail.len());
    Ok(Watermarks { synced: end, uploaded: end, dropped_bytes, ..Watermarks::default() })
}

/// The open arena's number and bytes, and the length of all before it.
async fn open_arena(remote: Arc<Remote>) -> Result<(u32, Vec<u8>, u64)> {
    let bucket = remote.bucket()?;
    let mut sealed = bucket.list("arenas").await?;
    sealed.retain(|(name, _)| arena::number(name).is_some());
    let numbers = sealed.iter().filter_map(|(name, _)| arena::number(name));
    let mut number = numbers.max().map_or(0, |last| last.saturating_add(1));
    if sealed.len() != number as usize {
        tracing::error!("{} lacks some arenas: run `venti check`", remote.url);
    }
    let mut before = 0u64;
    for (name, size) in &sealed {
        let mut len = remote.clear_len(*size);
        if let (MANIFEST_LEN, Some(split)) = (len, arena::number(name)) {
            len = remote.layout(split).await?.map_or(len, |layout| layout.len);
        }
        before = before.saturating_add(len);
    }
    loop {
        let tail = remote.tail(number, OnDamage::Salvage).await;
        // The original server may still be running, and may have sealed the arena and deleted its
        // pieces meanwhile.
        match (remote.len(&arena_object(number)).await?, number.checked_add(1)) {
            (Some(len), Some(next)) => {
                number = next;
                before = before.saturating_add(len);
            }
            _ => return Ok((number, tail?, before)),
        }
    }
}
