//! Creates the objects of a remote in a directory, also on file systems without hard links.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use object_store::PutPayload;

use crate::store::arena;

/// Durably makes the file `name` below `top`, unless it exists. Returns whether it did.
pub(super) fn create(top: &Path, name: &str, payload: &PutPayload) -> io::Result<bool> {
    let path = top.join(name);
    let mut dir = top.to_path_buf();
    for part in Path::new(name).parent().into_iter().flatten() {
        match fs::create_dir(dir.join(part)) {
            Err(cause) if cause.kind() == ErrorKind::AlreadyExists => {}
            outcome => outcome.and_then(|()| File::open(&dir)?.sync_all())?,
        }
        dir.push(part);
    }
    // Listings leave out the names that end in `#` and digits.
    let draft = top.join(format!("{name}#{}", fastrand::u64(..)));
    let mut file = File::create_new(&draft)?;
    let written = payload.iter().try_for_each(|part| file.write_all(part));
    let written = written.and_then(|()| file.sync_all());
    drop(file);
    let made = written.and_then(|()| publish(&dir, &draft, &path));
    let _ = fs::remove_file(&draft);
    let made = made?;
    File::open(&dir)?.sync_all().map(|()| made)
}

fn publish(dir: &Path, draft: &Path, path: &Path) -> io::Result<bool> {
    match fs::hard_link(draft, path) {
        Ok(()) => Ok(true),
        Err(cause) if cause.kind() == ErrorKind::AlreadyExists => Ok(false),
        Err(cause)
            if matches!(
                cause.raw_os_error(),
                Some(libc::EPERM | libc::ENOSYS | libc::EOPNOTSUPP)
            ) =>
        {
            // A drive without hard links is mounted on one machine, so a lock keeps rivals out.
            let lock = File::open(dir)?;
            lock.lock()?;
            if path.try_exists()? { Ok(false) } else { fs::rename(draft, path).map(|()| true) }
        }
        Err(cause) => Err(cause),
    }
}

/// Removes the files that interrupted uploads of an arena have left.
pub(super) fn remove_drafts(top: &Path, number: u32) -> io::Result<()> {
    let draft = format!("{}#", arena::name(number));
    for entry in fs::read_dir(top.join("arenas"))? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with(&draft) {
            fs::remove_file(entry.path())?;
        }
    }
    match fs::remove_dir_all(top.join(super::tail_dir(number))) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}
