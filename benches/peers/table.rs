//! Samples, and the table of their medians and ratios.

use std::cell::{Cell, RefCell};
use std::time::Instant;

use crate::harness::{Sandbox, env_count};
use crate::workday::{JOBS, UNPRIVILEGED, WRITEBACK};

pub const US: &str = "ours";

const BACKUP: &[&str] = &["restic", "rustic", "borg", "plan9"];

/// Each target has four parts: our row, the row of the peers (empty if it is the same), the peers whose
/// best result counts, and the highest ratio that meets the target.
const TARGETS: &[(&str, &str, &[&str], f64)] = &[
    (crate::costs::COPY, "", &[crate::costs::BY_HAND], 0.1),
    ("vac -q of the unchanged tree", "", &["restic"], 0.2),
    ("snap", "", &["btrfs"], 1.0),
    ("snap, a million files", "snap", &["btrfs"], 1.0),
    ("snap, 1,000 snapshots", "snap", &["btrfs"], 1.0),
    ("first snap -a, the tree", "first vac, the tree", BACKUP, 0.4),
    ("first vac, the tree", "", BACKUP, 0.4),
    ("first snap -a, 1 GiB of binaries", "first vac, 1 GiB of binaries", BACKUP, 0.6),
    ("first vac, 1 GiB of binaries", "", BACKUP, 0.6),
    ("snap -a after one change", "", &["restic"], 0.05),
    ("snap -a after one change, a million files", "snap -a after one change", &["restic"], 0.05),
    (crate::search::ROW, "", &[crate::search::WALK], 2.0),
    ("unvac the tree", "", BACKUP, 0.4),
    ("store size for the tree, MB", "", &["restic"], 1.0),
];

/// The targets against btrfs: for each job of a working day, and for their geometric mean.
const JOB_TARGET: f64 = 3.0;
const MEAN_TARGET: f64 = 1.1;

struct Sample {
    row: String,
    who: String,
    run: u64,
    value: f64,
    cpu: Option<f64>,
}

#[derive(Default)]
pub struct Table {
    samples: RefCell<Vec<Sample>>,
    /// The run that new samples belong to.
    pub run: Cell<u64>,
}

pub fn runs() -> std::ops::Range<u64> {
    0..env_count("FOSSIL_BENCH_RUNS", 3)
}

/// Whether this run measures the system named `who`.
pub fn is_selected(who: &str) -> bool {
    let chosen = std::env::var("FOSSIL_BENCH_ONLY")
        .map_or(true, |only| only.split(',').any(|name| name == who));
    chosen && (who != "plan9" || std::env::var_os("PLAN9").is_some())
}

pub fn drop_caches() {
    nix::unistd::sync();
    std::fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
}

/// The seconds that all processors have been busy, so that daemons and kernel threads count too.
fn busy() -> f64 {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).take(7).map(|field| field.parse().unwrap()).collect();
    (ticks.iter().sum::<f64>() - ticks[3] - ticks[4]) / 100.0
}

fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

fn short(value: f64) -> String {
    format!("{value:.*}", (2.0 - value.log10().floor()).clamp(0.0, 4.0) as usize)
}

impl Table {
    fn add(&self, row: &str, who: &str, value: f64, cpu: Option<f64>) {
        eprintln!(
            "{row}: {who} {}{}",
            short(value),
            cpu.map_or(String::new(), |cpu| format!(" ({cpu:.2})"))
        );
        self.samples.borrow_mut().push(Sample {
            row: row.into(),
            who: who.into(),
            run: self.run.get(),
            value,
            cpu,
        });
    }

    pub fn note(&self, row: &str, who: &str, value: f64) {
        self.add(row, who, value, None);
    }

    pub fn time<T>(&self, row: &str, who: &str, work: impl FnOnce() -> T) -> T {
        let cpu = busy();
        let start = Instant::now();
        let result = work();
        self.add(row, who, start.elapsed().as_secs_f64(), Some(busy() - cpu));
        result
    }

    /// Times a script with nothing in the kernel's caches but the programs that it names.
    pub fn cold(&self, row: &str, who: &str, sandbox: &Sandbox, script: &str) -> String {
        drop_caches();
        sandbox.sh(&format!(
            "for word in {}; do if p=$(type -P $word); then cat $p; fi; done > /dev/null",
            words(script)
        ));
        self.time(row, who, || sandbox.sh(script))
    }

    fn median(&self, row: &str, who: &str, of: impl Fn(&Sample) -> Option<f64>) -> Option<f64> {
        median(
            self.samples
                .borrow()
                .iter()
                .filter(|sample| sample.row == row && sample.who == who)
                .filter_map(of)
                .collect(),
        )
    }

    fn cell(&self, row: &str, who: &str) -> Option<String> {
        let value = self.median(row, who, |s| Some(s.value))?;
        let cpu = self.median(row, who, |s| s.cpu);
        Some(
            short(value)
                + &cpu.filter(|_| value > 0.1).map_or(String::new(), |cpu| format!(" ({cpu:.1})")),
        )
    }

    /// The median of the ratios to btrfs within each run. The machine's speed drifts, and not every system is in every run.
    fn job_ratio(&self, job: &str, who: &str) -> Option<f64> {
        let value = |who, run| self.median(job, who, |s| (s.run == run).then_some(s.value));
        median(runs().filter_map(|run| Some(value(who, run)? / value("btrfs", run)?)).collect())
    }

    fn mean_ratio(&self, who: &str) -> Option<f64> {
        let logs = JOBS.iter().map(|job| Some(self.job_ratio(job, who)?.ln()));
        Some((logs.sum::<Option<f64>>()? / JOBS.len() as f64).exp())
    }

    pub fn print(&self) {
        println!(
            "| work | ours: seconds (CPU) | peers | ratio | target |\n| --- | --- | --- | --- | --- |"
        );
        let samples = self.samples.borrow();
        let first =
            |at: usize, same: &dyn Fn(&Sample) -> bool| samples.iter().position(same) == Some(at);
        for (_, Sample { row, .. }) in
            samples.iter().enumerate().filter(|(at, one)| first(*at, &|s| s.row == one.row))
        {
            let peers = samples.iter().enumerate().filter(|(at, one)| {
                one.who != US && first(*at, &|s| s.row == *row && s.who == one.who)
            });
            let peers: Vec<_> = peers
                .filter_map(|(_, one)| Some(format!("{} {}", one.who, self.cell(row, &one.who)?)))
                .collect();
            let jobs = JOBS.map(|job| (job, "", &["btrfs"][..], JOB_TARGET));
            let compared = TARGETS.iter().chain(&jobs).filter(|target| target.0 == row).filter_map(
                |&(_, other, against, most)| {
                    let value = |row, who| self.median(row, who, |s| Some(s.value));
                    let best = against
                        .iter()
                        .filter_map(|who| value(if other.is_empty() { row } else { other }, who))
                        .reduce(f64::min)?;
                    let ratio = if JOBS.contains(&&row[..]) {
                        self.job_ratio(row, US)?
                    } else {
                        value(row, US)? / best
                    };
                    Some((
                        format!("{ratio:.2}"),
                        format!("{most:.2}{}", if ratio > most { " **missed**" } else { "" }),
                    ))
                },
            );
            let (ratios, targets): (Vec<_>, Vec<_>) = compared.unzip();
            let ours = self.cell(row, US).unwrap_or_default();
            println!(
                "| {row} | {ours} | {} | {} | {} |",
                peers.join(", "),
                ratios.join("; "),
                targets.join("; ")
            );
        }
        for who in [US, UNPRIVILEGED, WRITEBACK, "bindfs", "juicefs"] {
            if let Some(mean) = self.mean_ratio(who) {
                println!(
                    "| geometric mean against btrfs | | {who} | {mean:.2} | {MEAN_TARGET:.2} |"
                );
            }
        }
    }
}

fn words(script: &str) -> String {
    script
        .split_whitespace()
        .filter(|word| word.bytes().all(|b| b.is_ascii_lowercase()))
        .collect::<Vec<_>>()
        .join(" ")
}
