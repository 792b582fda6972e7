//! Gives a store a remote that it did not have, or brings a lost store back from its remote.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use super::bucket::{Kind, wait};
use super::cipher::Secret;
use super::{LABEL, Remote, arena_object, compare_keys};
use crate::dirs::make_private_dir;
use crate::store::arena::{self, Position};
use crate::store::folder::Folders;
use crate::store::index;
use crate::store::mark::{Mark, Marker};
use crate::store::settings::Settings;
use crate::{Error, Result};

/// Makes the remote named in `settings` the store's own. A `new` store takes on the identity of
/// a copy that is already there. The caller saves the settings afterwards.
pub(crate) fn attach(
    folders: &Folders,
    settings: &mut Settings,
    new: bool,
    had_one: bool,
) -> Result<()> {
    let url = settings.remote.clone().unwrap_or_default();
    if let Kind::File(dir) = Kind::of(&url)? {
        if Path::new(dir).starts_with(folders.top.path()) {
            return Err(Error::Invalid(format!("the remote {url} lies inside the store")));
        }
        make_private_dir(Path::new(dir))?;
    }
    let open = |settings: &mut Settings| {
        let secret = settings.key_file.as_deref().map(Secret::load).transpose()?;
        settings.key_check = secret.map(|key| key.for_store(settings.id).check()).transpose()?;
        Remote::of(settings)?.ok_or_else(|| Error::Invalid("no remote was given".into()))
    };
    let probe = open(settings)?;
    let found = wait(async move { probe.stored_label().await })?;
    if let (Some(label), true) = (&found, new) {
        settings.id = label.id;
    }
    let remote = open(settings)?;
    let mut mark = Mark::load(&*folders.top, settings.id)?;
    match &found {
        Some(label) if label.id != settings.id => {
            return Err(Error::Refused(format!(
                "the remote {url} is the copy of another store: give another prefix, or an empty \
                 directory to bring that store back"
            )));
        }
        Some(label) => compare_keys(&url, &label.key_check, &settings.key_check)?,
        None => {}
    }
    if arena::absent(&*folders.arenas)?.next().is_some() {
        strands_nothing(folders, &remote)?;
        if !had_one {
            // It may have been made while those arenas were out of reach.
            index::discard(&*folders.index)?;
            folders.index.flush().map_err(folders.index.blame(""))?;
        }
    }
    wait(claim(remote.clone(), found.is_none()))?;
    if new && found.is_some() {
        mark = Some(restore(folders, &remote)?);
    } else if let Some(mark) = &mut mark {
        mark.uploaded = Position::default();
        mark.waiting_since = crate::store::now();
    }
    // The old mark speaks of another remote, and must not outlive a power cut.
    mark.map_or(Ok(()), |mark| Marker::replace(&*folders.top, settings.id, mark))
}

/// Fails unless `remote` has every arena that is not here.
fn strands_nothing(folders: &Folders, remote: &Arc<Remote>) -> Result<()> {
    let bucket = remote.bucket()?;
    let listed = wait(async move { bucket.list("arenas").await })?;
    let there: HashSet<_> = listed.iter().filter_map(|(name, _)| arena::number(name)).collect();
    let Some(stranded) = arena::absent(&*folders.arenas)?.find(|number| !there.contains(number))
    else {
        return Ok(());
    };
    Err(Error::Refused(format!(
        "{} is neither here nor in {}: if the store's last remote has it, copy its objects there \
         first; if it is lost for good, make an empty file of that name",
        folders.arenas.path().join(arena::name(stranded)).display(),
        remote.url
    )))
}

async fn claim(remote: Arc<Remote>, empty: bool) -> Result<()> {
    if !empty {
        return Ok(());
    }
    let bucket = remote.bucket()?;
    if !bucket.list("arenas").await?.is_empty() {
        return Err(Error::Damaged(format!(
            "the remote {} has lost its `store` object",
            remote.url
        )));
    }
    bucket.create(LABEL, vec![remote.label.encode()]).await?;
    remote.confirm().await?;
    if bucket.create(LABEL, vec![remote.label.encode()]).await? {
        bucket.delete(LABEL).await?;
        return Err(Error::Refused(format!(
            "the server of {} ignores If-None-Match, so two stores could overwrite each other \
             there: use a newer release of it",
            remote.url
        )));
    }
    Ok(())
}

/// Downloads the open arena. The sealed ones stay where they are.
fn restore(folders: &Folders, remote: &Arc<Remote>) -> Result<Mark> {
    let (number, tail, dropped_bytes) = wait(open_arena(remote.clone()))?;
    let name = arena::name(number);
    let header = arena::header(remote.label.id, number);
    let bytes = if tail.is_empty() { &header } else { &tail };
    folders
        .arenas
        .publish(&name, |file| file.write(0, &[bytes]).map_err(folders.arenas.blame(&name)))?;
    tracing::info!(
        "found {number} sealed arena(s) and {} more bytes in {}",
        tail.len(),
        remote.url
    );
    let end = Position::start_of(number).plus(tail.len());
    Ok(Mark { synced: end, uploaded: end, dropped_bytes, ..Mark::default() })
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
    let mut before =
        sealed.iter().map(|(_, size)| remote.clear_len(*size)).fold(0, u64::saturating_add);
    loop {
        let tail = remote.tail(number).await;
        // Its server may be alive, and have sealed the arena and deleted the pieces meanwhile.
        match (remote.len(&arena_object(number)).await?, number.checked_add(1)) {
            (Some(len), Some(next)) => (number, before) = (next, before.saturating_add(len)),
            _ => return Ok((number, tail?, before)),
        }
    }
}
