//! Runs a random simulation for the seeds from FIRST up to, but without, END.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::time::Duration;

use hpim_sim::transient::{Case, Event};
use hpim_sim::{demand, random, transient};

const KINDS: [&str; 4] = ["settled", "everyday", "transient", "demand"];

fn main() -> ExitCode {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let numbers: Result<Vec<u64>, _> = words.iter().take(2).map(|word| word.parse()).collect();
    let kinds =
        Vec::from_iter(KINDS.into_iter().filter(|kind| words.get(2).is_none_or(|it| it == kind)));
    let (Ok(&[first, end]), false) = (numbers.as_deref(), kinds.is_empty()) else {
        eprintln!("usage: seeds FIRST END [{}]", KINDS.join("|"));
        return ExitCode::FAILURE;
    };
    // For each event, the longest loss and the longest doubling.
    let mut worst = BTreeMap::<Event, [Duration; 2]>::new();
    let mut run = |seed: u64, kind: &str| match kind {
        "settled" => random::run(seed),
        "demand" => demand::run(seed),
        "transient" => transient::run(seed).map(drop),
        _ => {
            let played = transient::play(&Case::everyday(seed));
            let (event, tally) = played.map_err(|why| format!("seed {seed}: {why}"))?;
            for (worst, times) in
                worst.entry(event).or_default().iter_mut().zip([tally.lost, tally.doubled])
            {
                *worst = times.into_values().fold(*worst, Duration::max);
            }
            Ok(())
        }
    };
    let failures =
        (first..end).filter_map(|seed| kinds.iter().try_for_each(|kind| run(seed, kind)).err());
    let failed = failures.inspect(|why| println!("{why}")).count();
    for (event, [lost, doubled]) in worst {
        println!("{event:?}: at worst {lost:?} lost, {doubled:?} doubled");
    }
    println!("{} passed, {failed} failed", (first..end).count() - failed);
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
