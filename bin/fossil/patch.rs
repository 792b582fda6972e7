//! `fossil diff -p`: differences as a patch in git's format, which GNU patch reads too.
//!
//! The files are read through the mount, and so with the rights of the user.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::Result;
use fossil::{ChangeKind, Difference};
use vacfs::text::escape;

use super::lines::{self, Side};

/// A larger file is not compared by lines.
const MAX_TEXT: u64 = 64 << 20;
const SYMLINK: u32 = 0o120000;

/// A file or a symbolic link.
#[derive(PartialEq, Eq)]
struct Blob {
    /// As git has it.
    mode: u32,
    /// `None` if it is not text.
    text: Option<Vec<u8>>,
}

/// `None` for what a patch cannot hold: nothing, a directory, or a special file.
fn read(path: &Path) -> io::Result<Option<Blob>> {
    let about = match path.symlink_metadata() {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(None);
        }
        other => other?,
    };
    if about.is_symlink() {
        let target = path.read_link()?.into_os_string().into_vec();
        return Ok(Some(Blob { mode: SYMLINK, text: Some(target) }));
    } else if !about.is_file() {
        return Ok(None);
    }
    let mode = if about.mode() & 0o100 == 0 { 0o100644 } else { 0o100755 };
    let mut content = Vec::new();
    let file =
        File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
    let is_text = about.len() <= MAX_TEXT && {
        file.take(MAX_TEXT).read_to_end(&mut content)?;
        lines::is_text(&content)
    };
    Ok(Some(Blob { mode, text: is_text.then_some(content) }))
}

/// `a/NAME` or `b/NAME`, quoted as in C if it must be.
fn label(side: char, name: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"\\".contains(byte);
    let spell = |byte: &u8| match is_plain(byte) || *byte == b' ' {
        true => char::from(*byte).to_string(),
        false => format!("\\{byte:03o}"),
    };
    let quote = if name.iter().all(is_plain) { "" } else { "\"" };
    format!("{quote}{side}/{}{quote}", name.iter().map(spell).collect::<String>())
}

fn position(lines: &Range<usize>) -> String {
    match lines.len() {
        0 => format!("{},0", lines.start),
        1 => lines.end.to_string(),
        count => format!("{},{count}", lines.start + 1),
    }
}

/// The part of a patch for one file. The two sides are of one type, if both exist.
fn file_patch(name: &[u8], old: Option<&Blob>, new: Option<&Blob>) -> Vec<u8> {
    let mut labels = [label('a', name), label('b', name)];
    let mut head = format!("diff --git {} {}\n", labels[0], labels[1]);
    let [before, after] =
        [old, new].map(|blob| blob.and_then(|blob| blob.text.as_deref()).unwrap_or_default());
    let hunks = lines::hunks(before, after);
    // GNU patch knows an empty file only by its hash.
    match (old.map(|blob| blob.mode), new.map(|blob| blob.mode)) {
        (None, Some(mode)) => {
            head += &format!("new file mode {mode:o}\n");
            head += if after.is_empty() { "index 0000000..e69de29\n" } else { "" };
            labels[0] = "/dev/null".into();
        }
        (Some(mode), None) => {
            head += &format!("deleted file mode {mode:o}\n");
            head += if before.is_empty() { "index e69de29..0000000\n" } else { "" };
            labels[1] = "/dev/null".into();
        }
        (Some(old), Some(new)) if old != new => {
            head += &format!("old mode {old:o}\nnew mode {new:o}\n")
        }
        _ if hunks.is_empty() => return Vec::new(),
        _ => {}
    }
    if !hunks.is_empty() {
        head += &format!("--- {}\n+++ {}\n", labels[0], labels[1]);
    }
    let mut out = head.into_bytes();
    for hunk in hunks {
        out.extend(format!("@@ -{} +{} @@\n", position(&hunk.old), position(&hunk.new)).bytes());
        for (side, line) in hunk.lines {
            out.push(match side {
                Side::Both => b' ',
                Side::Old => b'-',
                Side::New => b'+',
            });
            out.extend(line);
            if !line.ends_with(b"\n") {
                out.extend(b"\n\\ No newline at end of file\n");
            }
        }
    }
    out
}

/// Prints `text`: byte for byte, except what a terminal would obey or garble.
fn write(text: &[u8]) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if !out.is_terminal() {
        return out.write_all(text);
    }
    let harmless = |c: char| if c.is_control() && !"\n\t".contains(c) { '\u{fffd}' } else { c };
    out.write_all(
        String::from_utf8_lossy(text)
            .replace("\r\n", "\n")
            .chars()
            .map(harmless)
            .collect::<String>()
            .as_bytes(),
    )
}

/// Prints the patch that turns the first of `sides` into the second. False if a file could not be read.
pub fn print(sides: &[PathBuf; 2], differences: &[Difference]) -> Result<bool> {
    let mut all_read = true;
    let mut changes: Vec<_> =
        differences.iter().filter(|one| !one.is_dir || one.how == ChangeKind::Changed).collect();
    // A file can take the place of a directory only once that is empty.
    changes.sort_by_key(|one| one.how != ChangeKind::Removed);
    for Difference { path, how, .. } in changes {
        let is_top = path == b".";
        let name = if is_top { sides[1].file_name().unwrap_or_default().as_bytes() } else { path };
        let side = |at: usize, absent: ChangeKind| match is_top {
            // The path could lead through what is a symbolic link on this side.
            _ if *how == absent => Ok(None),
            true => read(&sides[at]),
            false => read(&sides[at].join(OsStr::from_bytes(path))),
        };
        let (mut old, mut new) = match (side(0, ChangeKind::Added), side(1, ChangeKind::Removed)) {
            (Ok(old), Ok(new)) => (old, new),
            (Err(error), _) | (_, Err(error)) => {
                eprintln!("fossil: {}: {error}; the patch leaves it out", escape(name));
                all_read = false;
                continue;
            }
        };
        if *how == ChangeKind::Metadata {
            for blob in old.iter_mut().chain(&mut new) {
                blob.text = Some(Vec::new());
            }
        }
        let blobs = || old.iter().chain(&new);
        if blobs().any(|blob| blob.text.is_none())
            || blobs().count() == 0 && *how != ChangeKind::Metadata
        {
            eprintln!("fossil: {} differs, but is not text; the patch leaves it out", escape(name));
        } else if *how == ChangeKind::Changed && blobs().any(|blob| blob.mode == SYMLINK) {
            for (old, new) in [(old.as_ref(), None), (None, new.as_ref())] {
                write(&file_patch(name, old, new))?;
            }
        } else {
            write(&file_patch(name, old.as_ref(), new.as_ref()))?;
        }
    }
    Ok(all_read)
}
