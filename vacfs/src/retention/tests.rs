use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;

const ANY_TIME: NaiveDateTime = NaiveDateTime::MAX;

fn at(text: &str) -> NaiveDateTime {
    NaiveDateTime::parse_from_str(text, "%F %R").unwrap()
}

fn kept(policy: Policy, times: &[NaiveDateTime], trusted: NaiveDateTime) -> Vec<NaiveDateTime> {
    let keep = policy.keep(times, trusted);
    times.iter().zip(keep).filter(|(_, keep)| *keep).map(|(time, _)| *time).collect()
}

fn policies() -> impl Strategy<Value = Policy> {
    let policy = |[hours, days, weeks, months, years]: [u32; 5]| Policy {
        hours,
        days,
        weeks,
        months,
        years,
    };
    prop::array::uniform5(0..5u32).prop_map(policy)
}

/// Times from a clock that is right, over at most four years.
fn histories() -> impl Strategy<Value = Vec<NaiveDateTime>> {
    let minutes = prop_oneof![1..90i64, 90..3000i64, 3000..50_000i64];
    prop::collection::vec(minutes, 1..40).prop_map(|steps| {
        let mut time = at("2025-11-20 00:00");
        let advance = |step| {
            time += TimeDelta::minutes(step);
            time
        };
        steps.into_iter().map(advance).collect()
    })
}

#[test]
fn a_policy_is_read_in_any_order_and_shown_in_one() {
    let policy: Policy = "10y, 14D,48h".parse().unwrap();
    assert_eq!(policy, Policy { hours: 48, days: 14, years: 10, ..Policy::default() });
    assert_eq!(policy.to_string(), "48h,14d,10y");
    for (text, complaint) in [
        ("", "not a count"),
        ("14", "\"14\" is not"),
        ("14d,8x", "\"8x\" is not"),
        ("-1d", "not a count"),
        ("14d8w", "not a count"),
        ("1d,2d", "twice"),
        ("0d,0w", "no history"),
    ] {
        assert!(text.parse::<Policy>().unwrap_err().contains(complaint), "{text}");
    }
}

#[test]
fn nightly_entries_are_thinned() {
    let nights: Vec<_> = (0..70).map(|n| at("2025-12-01 03:00") + TimeDelta::days(n)).collect();
    let kept = kept("2d,2w,3m".parse().unwrap(), &nights, ANY_TIME);
    let days: Vec<_> = kept.iter().map(|time| time.format("%m%d").to_string()).collect();
    assert_eq!(days, ["1231", "0131", "0201", "0207", "0208"]);
}

#[test]
fn the_end_of_summer_time_is_no_wrong_clock() {
    let times = ["02:10", "02:50", "02:10", "02:50", "03:10", "04:10"]
        .map(|time| at(&format!("2026-10-25 {time}")));
    let keep = "3h".parse::<Policy>().unwrap().keep(&times, ANY_TIME);
    assert_eq!(keep, [false, false, false, true, true, true]);
}

#[test]
fn thinning_goes_on_after_a_clock_was_reset() {
    let days = ["2026-01-01", "2026-01-02", "1970-01-01", "1970-01-01", "2026-01-05", "2026-01-06"];
    let times = days.map(|day| at(&format!("{day} 03:00")));
    let keep = "2d".parse::<Policy>().unwrap().keep(&times, ANY_TIME);
    assert_eq!(keep, [false, false, true, true, true, true]);
}

proptest! {
    #[test]
    fn the_last_of_each_of_the_latest_periods_is_kept(policy in policies(), times in histories()) {
        let mut expected = vec![times[times.len() - 1]];
        let formats = ["%F %H", "%F", "%G %V", "%Y %m", "%Y"];
        for (count, format) in policy.counts().into_iter().zip(formats) {
            let last_of: BTreeMap<_, _> =
                times.iter().map(|time| (time.format(format).to_string(), *time)).collect();
            expected.extend(last_of.values().rev().take(count as usize));
        }
        expected.sort();
        expected.dedup();
        prop_assert_eq!(kept(policy, &times, ANY_TIME), expected);
    }

    #[test]
    fn thinning_each_time_equals_thinning_once(policy in policies(), times in histories()) {
        let mut thinned = Vec::new();
        for &time in &times {
            thinned.push(time);
            thinned = kept(policy, &thinned, time);
        }
        prop_assert_eq!(thinned, kept(policy, &times, ANY_TIME));
    }

    #[test]
    fn a_run_of_wrong_times_takes_no_place(
        policy in policies(),
        right in histories(),
        run in histories(),
        position in any::<prop::sample::Index>(),
        years in prop_oneof![-60..-10i64, 10..90i64],
        knows_the_time in any::<bool>(),
    ) {
        let position = position.index(right.len() + 1);
        let wrong = run.iter().map(|&time| time + TimeDelta::days(365 * years));
        let mut times = right.clone();
        times.splice(position..position, wrong);
        let trusted = if knows_the_time { right[right.len() - 1] } else { ANY_TIME };
        let with_run = kept(policy, &times, trusted);
        let mut without = kept(policy, &right, trusted);
        if policy == Policy::default() {
            // Only being last kept it.
            without.pop();
        }
        prop_assert!(without.iter().all(|time| with_run.contains(time)));
    }

    #[test]
    fn untrusted_entries_and_the_last_are_kept(
        policy in policies(),
        times in histories().prop_shuffle(),
        trusted in any::<prop::sample::Index>(),
    ) {
        let trusted = *trusted.get(&times);
        let keep = policy.keep(&times, trusted);
        prop_assert!(keep[times.len() - 1]);
        prop_assert!(times.iter().zip(keep).all(|(time, keep)| keep || *time <= trusted));
    }

    #[test]
    fn what_is_shown_is_read_back(policy in policies()) {
        prop_assume!(policy != Policy::default());
        prop_assert_eq!(policy.to_string().parse(), Ok(policy));
    }
}
