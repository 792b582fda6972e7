//! The listings of `-t`.

use std::io::Write;

use chrono::{DateTime, Local};

use super::walk::Found;
use super::{Context, output_failed};
use crate::error::Result;
use crate::format::{Kind, Record};
use crate::tools::report::shown;
use crate::volume::{Ino, Stat};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    /// Paths as they are, for programs.
    Names,
    /// Paths that are safe on a terminal.
    Escaped,
    Long,
    Json,
}

pub(super) struct Listing<'a> {
    context: Context<'a>,
    style: Style,
    out: &'a mut dyn Write,
    started: bool,
}

impl<'a> Listing<'a> {
    pub fn new(context: Context<'a>, style: Style, out: &'a mut dyn Write) -> Listing<'a> {
        Listing { context, style, out, started: false }
    }

    pub fn add(&mut self, Found { path, item, .. }: &Found) -> Result<()> {
        let record = &item.record;
        let slash = if record.is_dir() { "/" } else { "" };
        let mut target = None;
        if record.kind == Kind::Symlink && matches!(self.style, Style::Long | Style::Json) {
            let read = item.target(self.context.reader.blocks());
            target = self.context.attempt(path, read)?.as_deref().map(shown);
        }
        let size = if record.is_dir() { 0 } else { Stat::of(Ino::ROOT, item).size };
        let owner = shown(&record.owner);
        let group = shown(&record.group);
        let written = match self.style {
            Style::Names => self.out.write_all(&[path, slash.as_bytes(), b"\n"].concat()),
            Style::Escaped => writeln!(self.out, "{}{slash}", shown(path)),
            Style::Long => {
                let time = DateTime::from_timestamp(record.mtime.secs, 0).map_or_else(
                    || format!("@{}", record.mtime.secs),
                    |time| time.with_timezone(&Local).format("%Y-%m-%d %H:%M").to_string(),
                );
                let arrow = target.map(|target| format!(" -> {target}")).unwrap_or_default();
                let mode = mode_text(record);
                let path = shown(path);
                writeln!(self.out, "{mode} {owner:10} {group:10} {size:11} {time} {path}{arrow}")
            }
            Style::Json => {
                let row = serde_json::json!({
                    "path": shown(path), "kind": names(record.kind).1, "mode": record.perm,
                    "uid": record.uid, "gid": record.gid, "owner": owner, "group": group,
                    "links": record.nlink, "size": size, "target": target,
                    "mtime": record.mtime.secs, "mtime_nanos": record.mtime.nanos,
                    "device": record.kind.is_device().then_some(record.device),
                });
                write!(self.out, "{}\n{row}", if self.started { ',' } else { '[' })
            }
        };
        self.started = true;
        written.map_err(output_failed)
    }

    pub fn finish(self) -> Result<()> {
        match self.style {
            Style::Json => writeln!(self.out, "{}]", if self.started { '\n' } else { '[' }),
            _ => Ok(()),
        }
        .map_err(output_failed)
    }
}

fn names(kind: Kind) -> (char, &'static str) {
    match kind {
        Kind::File => ('-', "file"),
        Kind::Directory => ('d', "directory"),
        Kind::Symlink => ('l', "symlink"),
        Kind::Fifo => ('p', "fifo"),
        Kind::Socket => ('s', "socket"),
        Kind::CharDevice => ('c', "char-device"),
        Kind::BlockDevice => ('b', "block-device"),
    }
}

/// As `ls -l` has it.
fn mode_text(record: &Record) -> String {
    let mut text = String::from(names(record.kind).0);
    for (shift, special, letters) in [(6, 0o4000, "-xSs"), (3, 0o2000, "-xSs"), (0, 0o1000, "-xTt")]
    {
        let bits = record.perm >> shift;
        text.push(if bits & 4 != 0 { 'r' } else { '-' });
        text.push(if bits & 2 != 0 { 'w' } else { '-' });
        let last = usize::from(bits & 1) + 2 * usize::from(record.perm & special != 0);
        text.push(letters.as_bytes()[last].into());
    }
    text
}
