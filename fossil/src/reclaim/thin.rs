//! Choosing the snapshots that go when nothing else can make room.

use crate::disk::Epoch;

/// An automatic snapshot.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub time: i64,
    /// `None` if it must stay, or holds nothing.
    pub epoch: Option<Epoch>,
}

/// The positions of the snapshots to drop, so that at least `goal` blocks are freed. It is empty if that cannot
/// be done. `all` is in the order of taking, and `freed` says what dropping some epochs would free.
///
/// Snapshots go where they lie closest together, and the oldest and the newest go last. So those that stay still
/// span the whole time. No snapshot goes that could stay without missing the goal.
pub fn choose(all: &[Candidate], goal: u64, freed: impl Fn(&[Epoch]) -> u64) -> Vec<usize> {
    let frees = |chosen: &[usize]| {
        freed(&chosen.iter().filter_map(|&at| all[at].epoch).collect::<Vec<_>>())
    };
    let mut order = Vec::new();
    let mut left: Vec<usize> = (0..all.len()).collect();
    loop {
        // The gap that dropping it would leave. An end has no neighbour on one side.
        let gap = |&at: &usize| match (at.checked_sub(1), left.get(at + 1)) {
            (Some(before), Some(&after)) => all[after].time.abs_diff(all[left[before]].time),
            _ => u64::MAX,
        };
        let Some(at) = (0..left.len()).filter(|&at| all[left[at]].epoch.is_some()).min_by_key(gap)
        else {
            break;
        };
        order.push(left.remove(at));
    }
    let counts: Vec<usize> = (0..=order.len()).collect();
    let enough = counts.partition_point(|&count| frees(&order[..count]) < goal);
    let Some(mut chosen) = order.get(..enough).map(<[usize]>::to_vec) else { return Vec::new() };
    for at in (0..chosen.len()).rev() {
        let spared = chosen.remove(at);
        if frees(&chosen) < goal {
            chosen.insert(at, spared);
        }
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hourly(count: u32) -> Vec<Candidate> {
        (0..count).map(|n| Candidate { time: i64::from(n) * 3600, epoch: Some(Epoch(n)) }).collect()
    }

    #[test]
    fn those_that_stay_span_the_week_evenly() {
        let gone = choose(&hourly(169), 1470, |epochs| 10 * epochs.len() as u64);
        let kept: Vec<usize> = (0..169).filter(|at| !gone.contains(at)).collect();
        assert_eq!((kept.len(), kept[0], kept[21]), (22, 0, 168));
        assert!(kept.windows(2).all(|pair| pair[1] - pair[0] <= 16), "{kept:?}");
    }

    #[test]
    fn only_those_go_that_hold_the_space() {
        let large_file =
            |epochs: &[Epoch]| 1000 * u64::from((40..43).all(|n| epochs.contains(&Epoch(n))));
        let mut gone = choose(&hourly(100), 500, |epochs| large_file(epochs) + epochs.len() as u64);
        gone.sort_unstable();
        assert_eq!(gone, [40, 41, 42]);

        let mut all = hourly(100);
        all[41].epoch = None;
        assert_eq!(choose(&all, 500, |epochs| large_file(epochs) + epochs.len() as u64), [0; 0]);
    }
}
