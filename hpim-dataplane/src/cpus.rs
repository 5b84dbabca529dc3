//! The machine's CPUs.

use std::fmt;

/// A CPU's number, as `/proc/interrupts` and `taskset` have it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cpu(pub u16);

impl Cpu {
    /// No higher one can copy.
    pub const HIGHEST: Self = Self(hpim_ebpf_common::MAX_CPUS as u16 - 1);
    /// How many can copy for one input.
    pub const MOST_PER_INPUT: usize = hpim_ebpf_common::RelayRecord::MOST_CPUS;
}

impl fmt::Display for Cpu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// How many the machine can ever have.
pub fn possible() -> u32 {
    aya::util::nr_cpus().map_or(1, |count| count as u32)
}

/// Those of `wanted` that can work now, and a sentence about the others.
pub fn usable(wanted: &[Cpu]) -> (Vec<Cpu>, Option<String>) {
    if wanted.is_empty() {
        return (Vec::new(), None);
    }
    sort_out(wanted, &aya::util::online_cpus().unwrap_or_default(), possible())
}

fn sort_out(wanted: &[Cpu], online: &[u32], possible: u32) -> (Vec<Cpu>, Option<String>) {
    let can_work = |cpu: &Cpu| *cpu <= Cpu::HIGHEST && online.contains(&cpu.0.into());
    let (mut usable, others): (Vec<_>, Vec<_>) = wanted.iter().copied().partition(can_work);
    usable.sort_unstable();
    usable.dedup();
    let surplus = usable.get(Cpu::MOST_PER_INPUT).map(|first| {
        format!(
            "at most {} can copy for one input, which leaves out those from CPU {first} on",
            Cpu::MOST_PER_INPUT
        )
    });
    usable.truncate(Cpu::MOST_PER_INPUT);
    let state = |cpu: &Cpu| match u32::from(cpu.0) < possible {
        true => format!("CPU {cpu} is offline"),
        false => format!("this machine has no CPU {cpu}"),
    };
    let outcome = match Vec::from_iter(usable.iter().map(Cpu::to_string)).as_slice() {
        [] => "the CPU that receives a packet makes its copies".into(),
        [one] => format!("CPU {one} copies alone"),
        several => format!("CPUs {} share the copying", several.join(", ")),
    };
    let states = Vec::from_iter(others.iter().map(state).chain(surplus)).join(" and ");
    (usable, (!states.is_empty()).then(|| format!("{states}, so {outcome}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offline_cpu_is_told_from_an_absent_one_and_the_others_go_on() {
        let (usable, why) = sort_out(&[3, 2, 0, 9, 0].map(Cpu), &[0, 1, 3], 4);
        assert_eq!(usable, [Cpu(0), Cpu(3)]);
        let expected =
            "CPU 2 is offline and this machine has no CPU 9, so CPUs 0, 3 share the copying";
        assert_eq!(why.as_deref(), Some(expected));
        assert_eq!(sort_out(&[Cpu(1)], &[0, 1], 2), (vec![Cpu(1)], None));
    }

    #[test]
    fn cpus_beyond_the_most_for_one_input_are_named() {
        let (wanted, online) = (Vec::from_iter((0..300).map(Cpu)), Vec::from_iter(0..300));
        let (usable, why) = sort_out(&wanted, &online, 300);
        assert_eq!(usable, wanted[..256]);
        assert!(why.unwrap().contains("leaves out those from CPU 256 on"));
    }
}
