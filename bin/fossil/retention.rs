//! The flags of `mount` and `snaptime` that say what archives take, and which archives and snapshots stay.

use anyhow::Result;
use fossil::control::{Call, Reschedule, call};
use fossil::{ForgetPreview, ForgetTarget, Schedule};
use vacfs::mount::table::Mounted;
use vacfs::retention::Policy;

use super::values::OrNone;

#[derive(clap::Args)]
pub struct Flags {
    /// Which automatic archives stay, such as 14d,8w,24m,10y: that many dailies, weeklies, monthlies and yearlies [at first: forever]
    #[arg(long, value_name = "POLICY|forever", value_parser = policy)]
    retain: Option<OrNone<Policy>>,
    /// Which automatic snapshots stay, such as 48h,14d, in place of --keep
    #[arg(long, value_name = "POLICY|none", value_parser = policy)]
    retain_snapshots: Option<OrNone<Policy>>,
    /// Whether archives leave out the directories that have a CACHEDIR.TAG [at first: no]
    #[arg(long, value_name = "yes|no", num_args = 0..=1, require_equals = true, default_missing_value = "yes", hide_possible_values = true, value_parser = clap::builder::BoolishValueParser::new())]
    exclude_caches: Option<bool>,
}

fn policy(text: &str) -> Result<OrNone<Policy>, String> {
    match text {
        "none" | "forever" => Ok(OrNone(None)),
        // In /etc/fstab, commas separate the options.
        _ => text.replace('+', ",").parse().map(|policy| OrNone(Some(policy))),
    }
}

impl Flags {
    /// `change`, with these flags added.
    pub fn add_to(&self, change: Reschedule) -> Reschedule {
        Reschedule {
            retain: self.retain.map(|policy| policy.0),
            retain_snapshots: self.retain_snapshots.map(|policy| policy.0),
            exclude_caches: self.exclude_caches,
            ..change
        }
    }

    /// Says what a policy that has just been set will remove.
    pub fn warn(&self, mount: &Mounted) -> Result<()> {
        if let Some(OrNone(Some(_))) = self.retain {
            let preview: ForgetPreview = call(mount, &Call::PreviewForget(ForgetTarget::Expired))?;
            if let count @ 1.. = preview.dropped.len() {
                eprintln!(
                    "fossil: warning: the next daily run will forget {count} archive(s); `fossil forget --expired -n` lists them, and --retain forever keeps them"
                );
            }
        }
        Ok(())
    }
}

/// The flags that give `schedule`, where it is not as at first.
pub fn show(schedule: &Schedule) -> String {
    let policies = [("retain", schedule.retain), ("retain-snapshots", schedule.retain_snapshots)];
    let set =
        policies.iter().filter_map(|(flag, policy)| Some(format!(" --{flag} {}", (*policy)?)));
    set.chain(schedule.exclude_caches.then(|| " --exclude-caches".into())).collect()
}
