//! `venti keygen` and `venti certs`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{ArgGroup, Args};
use ventistore::admin::{Access, add_client, create_key_file};

/// Make a key for `venti serve --key-file`.
#[derive(Args)]
#[command(after_help = "\
Examples:
  venti keygen ~/venti.key")]
pub(super) struct Keygen {
    /// The file to create
    file: PathBuf,
}

impl Keygen {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        create_key_file(&self.file)?;
        let file = self.file.display();
        eprintln!("Keep a copy of {file} away from this machine: without it the remote is lost.");
        Ok(ExitCode::SUCCESS)
    }
}

/// Make the certificates for tls! addresses, and print the file that each client needs.
///
/// A client looks for its file at $VENTI_TLS, else at tls/HOST.pem in its state directory.
/// Run this again to add clients. Delete one from DIR/writers or DIR/readers to shut it out.
#[derive(Args)]
#[command(group(ArgGroup::new("clients").required(true).multiple(true)), after_help = "\
Examples:
  venti certs /etc/venti --writer laptop --writer desktop --reader kiosk
  venti serve /srv/venti -a 'tls!*!17035' --certs /etc/venti")]
pub(super) struct Certs {
    /// The server's directory of certificates, which is created if it is missing
    dir: PathBuf,
    /// Add a client that may read and write; may be repeated
    #[arg(long, value_name = "NAME", group = "clients", value_parser = name)]
    writer: Vec<String>,
    /// Add a client that may only read; may be repeated
    #[arg(long, value_name = "NAME", group = "clients", value_parser = name)]
    reader: Vec<String>,
}

fn name(text: &str) -> Result<String, &'static str> {
    let plain = text.chars().all(|c| c.is_alphanumeric() || "-_.@".contains(c));
    let fits = plain && (1..=64).contains(&text.len()) && !text.starts_with('.');
    if fits { Ok(text.into()) } else { Err("use up to 64 letters, digits and -_.@") }
}

impl Certs {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        for (names, access) in [(self.writer, Access::ReadWrite), (self.reader, Access::ReadOnly)] {
            for name in names {
                println!("{}", add_client(&self.dir, &name, access)?.display());
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
