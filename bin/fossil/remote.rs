//! The flags that name a remote and what opens it, setting one up for `fossil mount`, and `fossil passphrase`.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use fossil::Status;
use fossil::control::{Call, call};
use ventistore::Addr;
use ventistore::admin::SettingsChange;
use ventistore::backup::{self, Destination, Protection, Secret};
use ventistore::text::read_text;

use super::paths;
use crate::common::Usage;

/// A shorter passphrase gets a warning.
const SHORT: usize = 12;

/// How to reach a remote, and what opens it.
#[derive(clap::Args)]
pub struct Access {
    /// Read the passphrase from this file, and do not ask
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
    /// Use this key, from `venti keygen`, in place of a passphrase
    #[arg(long, value_name = "FILE", conflicts_with = "passphrase_file")]
    key_file: Option<PathBuf>,
    /// The S3 server [default: $AWS_ENDPOINT_URL, else Amazon]
    #[arg(long, value_name = "URL")]
    endpoint: Option<String>,
    /// The profile in ~/.aws that has the credentials [default: $AWS_PROFILE]
    #[arg(long, value_name = "NAME")]
    profile: Option<String>,
    /// The bucket's region [default: $AWS_REGION, else the profile's]
    #[arg(long, value_name = "NAME")]
    region: Option<String>,
    /// Promise that no other machine writes there, for a provider that lacks If-None-Match
    #[arg(long)]
    single_writer: bool,
}

/// The flags of `fossil mount` for a second copy.
#[derive(clap::Args)]
#[group(id = "second_copy")]
#[command(next_help_heading = "A second copy")]
pub struct Flags {
    /// Keep an encrypted copy of the archives in s3://BUCKET/PREFIX or file:///PATH. It is remembered
    #[arg(long, value_name = "URL")]
    remote: Option<String>,
    #[command(flatten)]
    access: Access,
    /// Do not encrypt the copy
    #[arg(long, requires = "remote", conflicts_with_all = ["passphrase_file", "key_file"])]
    no_encryption: bool,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fossil passphrase
  fossil passphrase --passphrase-file new.txt ~/fs

The old passphrase is not needed, and nothing is uploaded again. Whoever has had the old one and the remote may still have the key.")]
pub struct PassphraseArgs {
    /// Any path inside the mount
    #[arg(value_name = "MNT")]
    path: Option<PathBuf>,
    /// Read the new passphrase from this file, and do not ask
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Passphrase {
    /// It is asked for twice.
    New,
    Existing,
}

fn ask(prompt: &str) -> Result<String> {
    rpassword::prompt_password(prompt).context("no passphrase was given; nothing was changed")
}

fn passphrase(file: Option<&Path>, url: &str, which: Passphrase) -> Result<String> {
    let text = match file {
        Some(file) => {
            let text = read_text(file)?;
            let line = text.trim_end_matches('\n');
            if line.contains('\n') {
                bail!("{} has several lines, and a passphrase is one", file.display());
            }
            line.to_string()
        }
        None if !std::io::stdin().is_terminal() => {
            let or = if which == Passphrase::New {
                ", --key-file or --no-encryption"
            } else {
                " or --key-file"
            };
            bail!(
                "{url} needs a passphrase, and there is no terminal to ask on; give --passphrase-file{or}"
            );
        }
        None if which == Passphrase::Existing => ask(&format!("Passphrase of {url}: "))?,
        None => {
            eprintln!(
                "Choose a passphrase, and keep it somewhere else. Without it, nobody can read the copy."
            );
            let first = ask(&format!("New passphrase for {url}: "))?;
            if !first.is_empty() && ask("Once more: ")? != first {
                bail!("the two passphrases differ; nothing was changed");
            }
            first
        }
    };
    if text.is_empty() {
        bail!("the passphrase is empty; nothing was changed");
    }
    if which == Passphrase::New && text.chars().count() < SHORT {
        eprintln!(
            "fossil: warning: whoever gets the copy can guess so short a passphrase; `fossil passphrase` changes it"
        );
    }
    Ok(text)
}

impl Access {
    pub fn is_given(&self) -> bool {
        self.passphrase_file.is_some() || self.key_file.is_some() || self.changes_the_way()
    }

    fn changes_the_way(&self) -> bool {
        self.endpoint.is_some()
            || self.profile.is_some()
            || self.region.is_some()
            || self.single_writer
    }

    /// Looks at the remote at `url`.
    pub fn look(&self, url: &str) -> Result<Destination> {
        Ok(Destination::look(SettingsChange {
            remote: Some(url.into()),
            endpoint: self.endpoint.clone(),
            profile: self.profile.clone(),
            region: self.region.clone(),
            single_writer: self.single_writer.then_some(true),
            ..SettingsChange::default()
        })?)
    }

    /// What opens the copy at `url`, which has that `protection`.
    pub fn secret(&self, url: &str, protection: Protection) -> Result<Secret> {
        Ok(match (&self.key_file, protection) {
            (Some(_), Protection::None) => bail!("{url} is not encrypted; leave out --key-file"),
            (None, Protection::None) if self.passphrase_file.is_some() => {
                bail!("{url} is not encrypted; leave out --passphrase-file")
            }
            (None, Protection::None) => Secret::None,
            (Some(file), _) => Secret::KeyFile(file.clone()),
            (None, Protection::KeyFile) => {
                bail!("{url} has no passphrase; give its key with --key-file")
            }
            (None, Protection::Passphrase) => Secret::Passphrase(passphrase(
                self.passphrase_file.as_deref(),
                url,
                Passphrase::Existing,
            )?),
        })
    }
}

impl Flags {
    pub fn is_given(&self) -> bool {
        self.remote.is_some() || self.access.is_given()
    }

    /// The store's directory and the remote, if those have yet to be joined.
    pub fn pending<'a>(&'a self, venti: Option<&'a Addr>) -> Result<Option<(&'a Path, &'a str)>> {
        let Some(url) = self.remote.as_deref().map(|url| url.trim_end_matches('/')) else {
            return Err(Usage("the flags for a second copy need --remote URL".into()).into());
        };
        let Some(dir) = venti.and_then(Addr::store_dir) else {
            let venti = venti.map_or("none".into(), Addr::to_string);
            bail!(
                "--remote needs a store on this machine, and the Venti is {venti}; its server takes `venti serve --remote`"
            );
        };
        if url == "none" {
            bail!(
                "to end the copy, unmount and run `venti serve {} --remote none` once",
                dir.display()
            );
        }
        let known = backup::remembered(dir)?.filter(|known| known.url == url);
        match known {
            Some(known) if known.encrypted && self.no_encryption => {
                bail!("{url} is encrypted already; leave out --no-encryption")
            }
            Some(known)
                if !known.encrypted
                    && (self.access.passphrase_file.is_some()
                        || self.access.key_file.is_some()) =>
            {
                bail!("{url} is not encrypted, and cannot become so; give a new, empty remote")
            }
            // Nothing is asked of a remote that the store has, so that a mount works without the network.
            Some(_) if !self.access.changes_the_way() && self.access.key_file.is_none() => Ok(None),
            _ => Ok(Some((dir, url))),
        }
    }

    /// Makes `url` the remote of the store in `dir`. A store that has been lost comes back from it only if the disk
    /// `needs_venti`.
    pub fn set_up(&self, dir: &Path, url: &str, needs_venti: bool) -> Result<()> {
        let destination = self.access.look(url)?;
        let had = backup::remembered(dir)?;
        let is_ours = destination.is_copy_of(dir)?;
        let has_key = is_ours && had.as_ref().is_some_and(|had| had.encrypted);
        let secret = match (destination.protection(), &self.access.key_file) {
            (Some(_), _) if !is_ours && (backup::is_store(dir) || !needs_venti) => bail!(
                "{url} holds the copy of another store; `fossil recover {url} MNT` brings that back, and a new copy needs another prefix"
            ),
            (Some(_), None) if has_key => Secret::None,
            // Setting it up was interrupted before its key was stored.
            (Some(Protection::KeyFile), None) if is_ours && backup::has_own_key(dir) => {
                self.new_secret(url)?
            }
            (Some(protection), _) => self.access.secret(url, protection)?,
            (None, _) if self.no_encryption && had.as_ref().is_some_and(|had| had.encrypted) => {
                bail!(
                    "the store's copy is encrypted, and so must its new one be; leave out --no-encryption"
                )
            }
            (None, _) => self.new_secret(url)?,
        };
        let is_new = destination.protection().is_none();
        let how = if matches!(secret, Secret::None) { "an unencrypted" } else { "an encrypted" };
        destination.attach(dir, secret).with_context(|| format!("cannot use {url}"))?;
        if let Some(old) = had.filter(|old| old.url != url) {
            eprintln!(
                "fossil: warning: nothing more goes to {}, from any disk of this store; --remote {0} goes back to it",
                old.url
            );
        }
        if is_new {
            eprintln!(
                "Made {how} remote at {url}. Archives are uploaded there; `fossil status` shows how far."
            );
            if ventistore::dirs::is_on_the_same_device(url, dir) {
                eprintln!(
                    "fossil: warning: {url} is on the same device as the store, so it is no backup. Is a drive not mounted?"
                );
            }
        }
        Ok(())
    }

    fn new_secret(&self, url: &str) -> Result<Secret> {
        Ok(match &self.access.key_file {
            _ if self.no_encryption => Secret::None,
            Some(file) => Secret::KeyFile(file.clone()),
            None => Secret::Passphrase(passphrase(
                self.access.passphrase_file.as_deref(),
                url,
                Passphrase::New,
            )?),
        })
    }
}

pub fn change_passphrase(args: PassphraseArgs) -> Result<()> {
    let status: Status = call(&paths::mount(args.path.as_deref())?, &Call::Status)?;
    let venti = status.venti.as_deref().map(str::parse::<Addr>).transpose()?;
    let dir = venti
        .as_ref()
        .and_then(Addr::store_dir)
        .context("the file system has no store on this machine")?;
    let remote = backup::remembered(dir)?
        .context("the store has no remote; `fossil mount --remote URL` gives it one")?;
    anyhow::ensure!(
        remote.encrypted,
        "{} is not encrypted, so it can have no passphrase",
        remote.url
    );
    backup::set_passphrase(
        dir,
        &passphrase(args.passphrase_file.as_deref(), &remote.url, Passphrase::New)?,
    )?;
    eprintln!("{} has the new passphrase.", remote.url);
    Ok(())
}
