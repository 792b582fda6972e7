//! Writes man pages and shell completions from the command definitions:
//! `cargo run --example manuals DIR` fills `DIR` as `/usr/share` is laid out.

use std::fs;
use std::io::{Result, Write};
use std::path::{Path, PathBuf};

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

fn main() -> Result<()> {
    let share = std::env::args_os().nth(1).map(PathBuf::from);
    let share = share.ok_or_else(|| std::io::Error::other("usage: manuals DIR"))?;
    let mut programs = fossilfs::fossil::commands();
    programs.extend(fossilfs::archive::commands());
    programs.push(fossilfs::venti::command());
    let names: Vec<String> = programs.iter().map(|program| program.get_name().into()).collect();
    for (program, name) in programs.into_iter().zip(&names) {
        let mut program = program.version(env!("CARGO_PKG_VERSION")).disable_help_subcommand(true);
        // `fossilfs` is the name that stays ours beside the Fossil version-control system.
        for name in [name.as_str()].into_iter().chain((name == "fossil").then_some("fossilfs")) {
            for (shell, path) in [
                (Shell::Bash, format!("bash-completion/completions/{name}")),
                (Shell::Zsh, format!("zsh/vendor-completions/_{name}")),
                (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
            ] {
                let mut file = create(&share.join(path))?;
                clap_complete::generate(shell, &mut program.clone(), name, &mut file);
            }
        }
        program.build();
        pages(&share, &program, &names)?;
    }
    Ok(())
}

fn create(path: &Path) -> Result<fs::File> {
    path.parent().map(fs::create_dir_all).transpose()?;
    fs::File::create(path)
}

/// Section 1 of `fossil` belongs to the version-control system.
fn section(name: &str) -> &'static str {
    if matches!(name, "vac" | "unvac" | "vacfs") { "1" } else { "8" }
}

fn pages(share: &Path, command: &Command, programs: &[String]) -> Result<()> {
    let name = command.get_display_name().unwrap_or(command.get_name());
    let mut out = create(&share.join(format!("man/man{0}/{name}.{0}", section(name))))?;
    let source = concat!(env!("CARGO_PKG_NAME"), " ", env!("CARGO_PKG_VERSION"));
    let man = Man::new(command.clone()).section(section(name)).source(source);
    man.render_title(&mut out)?;
    man.render_name_section(&mut out)?;
    man.render_synopsis_section(&mut out)?;
    man.render_description_section(&mut out)?;
    man.render_options_section(&mut out)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut out)?;
    }
    if let Some(text) = command.get_after_long_help().or(command.get_after_help()) {
        // Indented lines are examples, which must not be filled.
        writeln!(out, ".SH NOTES")?;
        for line in text.to_string().replace('\\', r"\e").replace('-', r"\-").lines() {
            match line {
                "" => writeln!(out, ".PP")?,
                _ if line.starts_with(' ') => writeln!(out, ".EX\n{line}\n.EE")?,
                _ => writeln!(out, "\\&{line}")?,
            }
        }
    }
    let others = programs.iter().filter(|other| *other != name);
    let others: Vec<_> = others.map(|other| format!("{other}({})", section(other))).collect();
    writeln!(out, ".SH EXIT STATUS\n0 for success, 1 for any failure, 2 for wrong usage.")?;
    writeln!(out, ".SH SEE ALSO\n{}", others.join(", "))?;
    let mut subcommands = command.get_subcommands().filter(|sub| !sub.is_hide_set());
    subcommands.try_for_each(|subcommand| pages(share, subcommand, programs))
}
