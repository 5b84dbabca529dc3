//! Which of a flow's outputs are copied together, on one CPU.
//!
//! An output's packets stay in order only while they all wait in one queue. It may leave the CPU that
//! receives the flow at any time, since later packets then take longer. But from then on it keeps its
//! share, for as long as it is an output.

use hpim_ebpf_common::MAX_SHARES;
use smallvec::SmallVec;

/// With fewer, passing a packet to other CPUs costs about what it saves.
const FEWEST_OUTPUTS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShareNumber(pub u8);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Shares {
    /// How many CPUs they were made for.
    pub cpus: usize,
    /// In the order of the outputs.
    pub of_outputs: SmallVec<[ShareNumber; 16]>,
}

impl Shares {
    /// None if the CPU that receives the flow is to make all copies. All outputs are in ascending order.
    pub fn assign<T: Ord>(
        outputs: &[T],
        cpus: usize,
        before: Option<(&[T], &Self)>,
    ) -> Option<Self> {
        let kept = Vec::from_iter(outputs.iter().map(|output| {
            let (old, shares) = before.filter(|(_, shares)| shares.cpus == cpus)?;
            shares.of_outputs.get(old.binary_search(output).ok()?).copied()
        }));
        if cpus == 0 || (outputs.len() < FEWEST_OUTPUTS && kept.iter().all(Option::is_none)) {
            return None;
        }
        // The input makes a copy for each share, and each CPU one for each output of its share. The
        // square root keeps the larger of the two smallest.
        let wanted = outputs.len().isqrt().min(cpus).min(MAX_SHARES);
        let size = |number| kept.iter().filter(|&&it| it == Some(number)).count();
        let mut sizes = Vec::from_iter((0..wanted as u8).map(ShareNumber).map(|it| (size(it), it)));
        let mut smallest = || {
            let (size, number) = sizes.iter_mut().min()?;
            *size += 1;
            Some(*number)
        };
        let of_outputs = kept.iter().map(|it| it.or_else(&mut smallest)).collect::<Option<_>>()?;
        Some(Self { cpus, of_outputs })
    }

    /// Each share that has outputs, with those.
    pub fn split<T: Copy>(&self, outputs: &[T]) -> Vec<(ShareNumber, Vec<T>)> {
        let of = |number| {
            let pairs = outputs.iter().zip(&self.of_outputs);
            (number, Vec::from_iter(pairs.filter(|it| *it.1 == number).map(|it| *it.0)))
        };
        (0..MAX_SHARES as u8).map(ShareNumber).map(of).filter(|it| !it.1.is_empty()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sizes(outputs: u32, cpus: usize) -> Vec<usize> {
        let outputs = Vec::from_iter(0..outputs);
        let shares = Shares::assign(&outputs, cpus, None);
        shares.iter().flat_map(|it| it.split(&outputs)).map(|(_, share)| share.len()).collect()
    }

    #[test]
    fn the_shares_are_even_and_no_more_than_pay() {
        assert_eq!(sizes(15, 64), [0; 0]);
        assert_eq!(sizes(32, 0), [0; 0]);
        assert_eq!(sizes(16, 64), [4; 4]);
        assert_eq!(sizes(33, 2), [17, 16]);
        assert_eq!(sizes(32, 64), [7, 7, 6, 6, 6]);
        assert_eq!(sizes(1024, 64), [64; 16]);
    }

    #[test]
    fn an_output_keeps_its_share_while_others_come_and_go() {
        let (mut rng, mut outputs) = (fastrand::Rng::with_seed(1), Vec::from_iter(0..40));
        let mut shares = Shares::assign(&outputs, 64, None).unwrap();
        for _ in 0..2000 {
            let size = rng.u32(1..100);
            let next = Vec::from_iter((0..size).filter(|&it| it == 0 || rng.bool()));
            let new = Shares::assign(&next, 64, Some((&outputs, &shares))).unwrap();
            for (output, share) in next.iter().zip(&new.of_outputs) {
                let old = outputs.binary_search(output).map(|place| shares.of_outputs[place]);
                assert_eq!(old.unwrap_or(*share), *share);
            }
            (outputs, shares) = (next, new);
        }
    }
}
