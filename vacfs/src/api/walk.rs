//! Iterators over one directory, and over a whole tree.

use std::io;

use super::{FileType, Node, io_error};
use crate::error::Error;
use crate::format::Record;
use crate::host::MAX_DEPTH;

/// How many records are read at once.
const PAGE: usize = 128;

/// The files in one directory, in no particular order.
///
/// A file that cannot be loaded is an error item, and the other files follow. If the directory itself
/// cannot be read in full, the last item is an error.
#[derive(Debug)]
pub struct Children {
    dir: Node,
    page: std::vec::IntoIter<Record>,
    /// The slot at which the next page starts. `None` after the last page.
    next_slot: Option<u64>,
}

impl Children {
    pub(super) fn new(dir: Node) -> Children {
        Children { dir, page: Vec::new().into_iter(), next_slot: Some(0) }
    }
}

impl Iterator for Children {
    type Item = io::Result<Node>;

    fn next(&mut self) -> Option<io::Result<Node>> {
        if self.page.len() == 0 {
            let page = match self.dir.records(self.next_slot.take()?, PAGE) {
                Ok(page) => page,
                Err(error) => return Some(Err(io_error(error))),
            };
            self.next_slot = page.last().map(|record| u64::from(record.slot()) + 1);
            self.page = page.into_iter();
        }
        Some(self.dir.load(self.page.next()?).map_err(io_error))
    }
}

/// All files below a directory, depth first. A directory comes before the files in it.
///
/// What cannot be read is an error item, and the walk goes on with the rest. That includes a directory
/// more than 10,000 levels down. A hostile archive can hold vastly more names than it has blocks, so
/// limit a walk over one that you do not trust, as with [`Iterator::take`].
#[derive(Debug)]
pub struct Walk {
    stack: Vec<Children>,
}

impl Walk {
    pub(super) fn new(start: Option<Children>) -> Walk {
        Walk { stack: start.into_iter().collect() }
    }
}

impl Iterator for Walk {
    type Item = io::Result<Node>;

    fn next(&mut self) -> Option<io::Result<Node>> {
        loop {
            match self.stack.last_mut()?.next() {
                None => drop(self.stack.pop()),
                Some(Ok(node)) if node.file_type() == FileType::Directory => {
                    if self.stack.len() > MAX_DEPTH {
                        let why = format!("more than {MAX_DEPTH} directories deep");
                        return Some(Err(io_error(Error::damaged(why))));
                    }
                    self.stack.push(Children::new(node.clone()));
                    return Some(Ok(node));
                }
                other => return other,
            }
        }
    }
}
