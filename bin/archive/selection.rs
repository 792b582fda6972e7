//! The flags by which `vac` leaves files out.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use vacfs::host::import::{Filter, IgnoreFiles, Rules};

use crate::common::Usage;

/// The most bytes of a file of patterns.
const MAX_IGNORE_FILE: u64 = 16 << 20;

#[derive(clap::Args)]
#[command(next_help_heading = "Leaving files out")]
struct Flags {
    /// Leave out what matches PATTERN, in gitignore's syntax
    #[arg(long, value_name = "PATTERN")]
    ignore: Vec<OsString>,
    /// Read such patterns from FILE
    #[arg(long, value_name = "FILE")]
    ignore_file: Vec<PathBuf>,
    /// Obey the .fossilignore files in and below each PATH
    #[arg(long)]
    fossilignore: bool,
    /// Leave out the contents of directories that have a CACHEDIR.TAG
    #[arg(long)]
    exclude_caches: bool,
    /// Leave out the contents of directories on other file systems
    #[arg(long)]
    one_file_system: bool,
    /// Store even what has the attribute user.fossil.noarchive
    #[arg(long)]
    include_noarchive: bool,
    /// Leave out what matches PATTERN, in Plan 9's syntax
    #[arg(short, long, value_name = "PATTERN")]
    exclude: Vec<OsString>,
    /// Read lines of `include PATTERN` and `exclude PATTERN`; the first match decides
    #[arg(short = 'x', long, value_name = "FILE")]
    exclude_file: Vec<OsString>,
}

/// An `-e` or an `-x`.
enum Exclusion {
    Pattern(OsString),
    File(OsString),
}

/// The flags, with the `-e` and `-x` options in the order given. The first match decides.
pub(super) struct Selection(Flags, Vec<Exclusion>);

impl clap::Args for Selection {
    fn augment_args(command: clap::Command) -> clap::Command {
        Flags::augment_args(command)
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Flags::augment_args_for_update(command)
    }
}

impl clap::FromArgMatches for Selection {
    fn from_arg_matches(matches: &clap::ArgMatches) -> Result<Selection, clap::Error> {
        let flags = Flags::from_arg_matches(matches)?;
        let positions = |id| matches.indices_of(id).into_iter().flatten();
        let patterns = flags.exclude.iter().cloned().map(Exclusion::Pattern);
        let files = flags.exclude_file.iter().cloned().map(Exclusion::File);
        let mut by_position: BTreeMap<_, _> = positions("exclude").zip(patterns).collect();
        by_position.extend(positions("exclude_file").zip(files));
        Ok(Selection(flags, by_position.into_values().collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &clap::ArgMatches) -> Result<(), clap::Error> {
        Selection::from_arg_matches(matches).map(|new| *self = new)
    }
}

impl Selection {
    /// The patterns of `-e` and `-x`.
    pub fn rules(&self) -> Result<Rules> {
        let mut rules = Rules::default();
        for exclusion in &self.1 {
            match exclusion {
                Exclusion::Pattern(pattern) => rules.exclude(pattern.as_bytes()).map_err(Usage)?,
                Exclusion::File(path) => {
                    let located = |why| anyhow::anyhow!("{}: {why}", path.display());
                    rules.read(&ventistore::text::read_text(Path::new(path))?).map_err(located)?;
                }
            }
        }
        Ok(rules)
    }

    /// What the other flags leave out.
    pub fn filter(&self) -> Result<Filter> {
        let flags = &self.0;
        let mut filter = Filter {
            ignore_files: if flags.fossilignore {
                IgnoreFiles::Obeyed
            } else {
                IgnoreFiles::Mentioned
            },
            caches: flags.exclude_caches,
            other_file_systems: flags.one_file_system,
            marked: !flags.include_noarchive,
            ..Filter::default()
        };
        for pattern in &flags.ignore {
            filter.globs.add(pattern.as_bytes()).map_err(Usage)?;
        }
        for path in &flags.ignore_file {
            let name = path.display().to_string();
            filter.files.push((name.clone(), read_ignore_file(path).context(name)?));
        }
        Ok(filter)
    }
}

/// A line that cannot be used is an error, since the files that it names would be stored.
fn read_ignore_file(path: &Path) -> Result<vacfs::ignore::Rules> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_IGNORE_FILE + 1).read_to_end(&mut bytes)?;
    anyhow::ensure!(bytes.len() as u64 <= MAX_IGNORE_FILE, "it is too long for a file of patterns");
    let rules = vacfs::ignore::Rules::parse(&bytes);
    if let [problem, ..] = rules.problems() {
        bail!("{problem}");
    }
    Ok(rules)
}
