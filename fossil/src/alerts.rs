//! Deciding when to tell the user, unasked, that something needs attention or has been mended.

use std::collections::BTreeSet;
use std::time::Duration;

/// A problem must last this long before the user is told. So a server's restart goes unreported.
const SETTLE: Duration = Duration::from_secs(4);
/// The user is reminded of a problem that lasts this long.
const REMIND: Duration = Duration::from_secs(24 * 3600);
/// The least time between two alerts about different problems.
const SPACING: Duration = Duration::from_secs(60);

/// What the user is told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Alert {
    /// These things need attention.
    Attention(Vec<String>),
    /// Nothing does any more.
    Mended,
}

/// Times are by [`crate::Clock::running`].
#[derive(Default)]
pub struct Alerts {
    /// Since when something has needed attention without a break.
    since: Option<Duration>,
    /// The kinds of problem that the user knows of, and when they were last told.
    told: Option<(BTreeSet<String>, Duration)>,
}

/// A message without its counts, times and details, which change while the problem stays.
fn kind(message: &str) -> String {
    message
        .split([':', ';'])
        .next()
        .unwrap_or_default()
        .chars()
        .filter(|c| c.is_alphabetic())
        .collect()
}

impl Alerts {
    /// Takes what needs attention at `now`, and returns what to tell the user.
    pub fn update(&mut self, attention: &[String], now: Duration) -> Option<Alert> {
        if attention.is_empty() {
            self.since = None;
            return self.told.take().map(|_| Alert::Mended);
        }
        let kinds: BTreeSet<String> = attention.iter().map(|message| kind(message)).collect();
        let settled = now >= *self.since.get_or_insert(now) + SETTLE;
        let due = self.told.as_ref().is_none_or(|(known, then)| {
            now >= *then + if kinds.is_subset(known) { REMIND } else { SPACING }
        });
        if !settled || !due {
            return None;
        }
        let known = self.told.take().map(|(known, _)| known).unwrap_or_default();
        self.told = Some((&known | &kinds, now));
        Some(Alert::Attention(attention.to_vec()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_user_is_told_once_of_what_lasts() {
        let mut alerts = Alerts::default();
        let mut at = |secs, attention: &[&str]| {
            let attention: Vec<String> = attention.iter().map(|text| text.to_string()).collect();
            alerts.update(&attention, Duration::from_secs(secs)).map(|alert| alert == Alert::Mended)
        };
        assert_eq!([at(0, &["away"]), at(2, &[])], [None, None], "a blip");
        assert_eq!(
            [at(10, &["1 waits: a"]), at(15, &["2 waits: b"]), at(500, &["3 waits: c"])],
            [None, Some(false), None]
        );
        assert_eq!(
            [at(600, &["full"]), at(700, &["1 waits"]), at(90_000, &["full"])],
            [Some(false), None, Some(false)]
        );
        assert_eq!([at(90_001, &[]), at(90_002, &[])], [Some(true), None]);
    }
}
