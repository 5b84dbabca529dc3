//! Runs a random simulation for the seeds from FIRST up to, but without, END.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::time::Duration;

use hpim_sim::{demand, random, transient};

fn main() -> ExitCode {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let numbers: Result<Vec<u64>, _> = words.iter().take(2).map(|word| word.parse()).collect();
    let (Ok(&[first, end]), kind @ (None | Some("settled" | "transient" | "demand"))) =
        (numbers.as_deref(), words.get(2).map(String::as_str))
    else {
        eprintln!("usage: seeds FIRST END [settled|transient|demand]");
        return ExitCode::FAILURE;
    };
    // For each event, the longest loss and the longest doubling.
    let mut worst = BTreeMap::<transient::Event, [Duration; 2]>::new();
    let mut run = |seed: u64| -> Result<(), String> {
        let is_wanted = |name: &str| kind.is_none_or(|kind| kind == name);
        if is_wanted("demand") {
            demand::run(seed)?;
        }
        if is_wanted("settled") {
            random::run(seed)?;
        }
        if is_wanted("transient") {
            let (event, tally) = transient::run(seed)?;
            for (worst, times) in
                worst.entry(event).or_default().iter_mut().zip([tally.lost, tally.doubled])
            {
                *worst = times.into_values().fold(*worst, Duration::max);
            }
        }
        Ok(())
    };
    let failed =
        (first..end).filter_map(|seed| run(seed).err()).inspect(|why| println!("{why}")).count();
    for (event, [lost, doubled]) in worst {
        println!("{event:?}: at worst {lost:?} lost, {doubled:?} doubled");
    }
    println!("{} passed, {failed} failed", (first..end).count() - failed);
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
